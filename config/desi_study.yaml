# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# 10,000 raw mock quasars through qsonic to the final table, and what each step does to the power:
#   snakemake --cores 2 --configfile config/desi_study.yaml
# docs/desi.md has the results.
name: desi_study

survey:
  raw:
    mocks: {count: 10000, z_qso_min: 2.3, z_qso_max: 3.1, arms: [B], true_deltas: false}
    mean_flux: mean_flux.txt
    dlas: dlas.fits
    bal: true
    sky_mask: sky_mask.txt
    # qsonic's own default, with which the results in the docs were measured. DR1 kept a DLA's metal lines.
    options: {dla-dont-mask-metals: false}

  settings:
    k_bins:
      edges: [0, 0.0005, 0.001, 0.002, 0.003, 0.0045, 0.0065, 0.009, 0.012, 0.016, 0.02, 0.025, 0.031, 0.038, 0.046]
    z_bins: {first: 2.2, width: 0.2, count: 3}
    # The bands are wide. Inside each they then have the true shape, so that the truth needs no window.
    fiducial: lognormal
    chunks: 2
    # The noise follows the flux. Smoothed over 20 pixels it still favours dark stretches, which adds 0.1%.
    noise_smoothing_pixels: 300
    bootstrap: {realizations: 5000}
    # The mocks' noise and resolution are known exactly, so they have no terms.
    systematics:
      correction: {variant: true_continuum, baseline: fitted_continuum}
      continuum: {variant: true_continuum, baseline: fitted_continuum, share: 0.3}
      dla_completeness: {variant: no_dla_mask, baseline: subset, share: 0.15}

  # The same wavelengths lie in the side bands of nearer quasars.
  sideband:
    raw:
      mocks: {count: 3000, z_qso_min: 1.75, z_qso_max: 2.5, seed: 1}

  variants:
    # The continuum's correction comes from other quasars, as it must for real data.
    fitted_continuum:
      raw: {mocks: {count: 8000, seed: 2, true_deltas: true}, dlas: truth/dlas.fits}
      sideband: false
    true_continuum:
      raw: {mocks: {count: 8000, seed: 2, true_deltas: true}, true_continuum: true}
      sideband: false
    # The first 2000 quasars, four times over. Their differences are nearly free of sample variance.
    subset:
      raw: {mocks: {count: 2000}}
      sideband: false
    no_dla_mask:
      raw: {mocks: {count: 2000}, dlas: null}
      sideband: false
    no_bal_or_sky_mask:
      raw: {mocks: {count: 2000}, bal: false, sky_mask: null}
      sideband: false
    all_dlas_masked:
      raw: {mocks: {count: 2000}, dlas: truth/dlas.fits}
      sideband: false
