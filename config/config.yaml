# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# The paper at its own sample sizes. docs/reference/config.md explains each key.
name: paper

paper:
  note: null
  batch_seconds: 60

  # Every run starts from these (paper, section 4).
  settings:
    k_bins: {linear_count: 5, linear_width: 0.001, log_count: 14, log_width: 0.1}
    z_bins: {first: 2.0, width: 0.2, count: 12}
    fiducial: {model: lognormal}
    resolution: {source: header}
    # The paper does not say so, but its Tables 2 and 3 marginalise a constant.
    marginalize: {log_wavelength_order: 0}
    nyquist_fraction: null
    min_pixels: 20
    # No study compares results that share quasars, and this spares the work for each single forest.
    keep_quasar_groups: false

  # Repeat n of a run adds n - 1 to the seed.
  mocks:
    desi_lite: {count: 800000, seed: 100, redshift_step: 0.02}
    # These are estimated 93 times, so they have a fifth of the geometries.
    subsample: {count: 100000, seed: 200, redshift_step: 0.1}
    # 100 catalogues of 1000 spectra at each redshift. The paper gives no noise; ours is small beside the
    # signal up to the Nyquist frequency.
    validation: {kind: validation, count: 100000, seed: 300, noise: 0.01}
    # The continuum limit ignores evolution.
    one_redshift: {kind: validation, count: 100000, seed: 400, noise: 0.01, redshifts: [2.6], evolve: false}
    # Low noise, so that a bias of 1% stands out at 0.7 of the Nyquist frequency.
    desi_like:
      {kind: desi_like, extracted: true, count: 240000, seed: 500, noise: 0.04, geometries: 60, z_qso_max: 3.8}
    # For the target cross_exposure: 16 surveys of 2000 quasars, each with four exposures.
    misreported_noise: &exposures
      {kind: desi_like, extracted: true, count: 32000, geometries: 16, seed: 700, noise: 0.1,
       z_qso_min: 2.75, z_qso_max: 2.85, masks: {probability: 0, bad_pixel_fraction: 0.01},
       exposures: {count: 4}, noise_error: 0.05}
    shared_noise:
      {<<: *exposures, seed: 701, exposures: {count: 4, per_night: 2, shared_noise: 0.1}, noise_error: 0}
    forecast: {count: 800000, redshift_step: 0.02}
    timing: {count: 4, seed: 600, redshift_step: null}

  forecast_noise: {sn1: 1.4, sn2: 0.7, sn4: 0.35}
  fft_chunks: 3

  # These runs, with their repeats, take their first iteration in the same jobs, which make their mocks once.
  together:
    - [bootstrap, tridiagonal, threshold]
    - [continuum, continuum_marginalized]
    - [fiducial_true, fiducial_none]
    - [matrix_cut, matrix_folded]

  runs:
    validation:
      mocks: validation
      settings:
        # The paper gives no bins. These are DESI-lite's, stretched to end at the Nyquist frequency.
        k_bins: {linear_count: 5, linear_width: 0.001, log_count: 15, log_width: 0.098674}
        z_bins: {first: 2.2, width: 0.2, count: 4}
        marginalize: null
        # Without noise, the field's non-Gaussianity sets the errors.
        bootstrap: {realizations: 5000}

    desi_lite: {mocks: desi_lite, repeats: 9}
    bootstrap: {mocks: desi_lite, settings: {bootstrap: {realizations: 5000}}}
    tridiagonal: {mocks: desi_lite, settings: {fisher: tridiagonal}}
    threshold: {mocks: desi_lite, settings: {fisher: tridiagonal, fisher_threshold: 0.01}}

    clean: {mocks: subsample}
    masked: {mocks: subsample, effects: {masks: {probability: 0.15, half_width: 12.5, positions: 8}}}
    gap:
      mocks: subsample
      effects: {masks: {probability: 0.15, half_width: 12.5, positions: 8, zero_ivar: false}}

    continuum:
      mocks: subsample
      repeats: 8
      effects: {continuum: {amplitude_sigma: 0.1, slope_sigma: 0.1}}
      settings: {marginalize: null}
    continuum_marginalized:
      mocks: subsample
      repeats: 8
      effects: {continuum: {amplitude_sigma: 0.1, slope_sigma: 0.1}}
      settings: {marginalize: {log_wavelength_order: 1, variance: 1000}}

    fiducial_true: {mocks: subsample, repeats: 8, settings: {iterations: 3}}
    fiducial_none: {mocks: subsample, repeats: 8, settings: {iterations: 3, fiducial: none}}
    fiducial_refitted: {mocks: subsample, repeats: 8, settings: {iterations: 3}, fiducial_from: fiducial_none}

    wrong_fiducial:
      mocks: one_redshift
      settings:
        # Bands so wide that a weighted mean differs from the value at the centre.
        k_bins: {linear_count: 2, linear_width: 0.0025, log_count: 6, log_width: 0.246685}
        z_bins: {first: 2.6, width: 0.2, count: 1}
        fiducial: {model: pd13}
        marginalize: null
        bootstrap: {realizations: 1000}

    # The paper leaves the rest open.
    matrix_cut:
      mocks: desi_like
      settings: &desi_like
        k_bins: {linear_count: 5, linear_width: 0.002, log_count: 12, log_width: 0.06}
        z_bins: {first: 2.0, width: 0.2, count: 9}
        resolution: {source: matrix, fold_above_nyquist: false}
        marginalize: {log_wavelength_order: 1}
        nyquist_fraction: 0.85
    matrix_folded:
      mocks: desi_like
      settings: {<<: *desi_like, resolution: {source: matrix, fold_above_nyquist: true}}

    wrong_noise: {mocks: subsample, effects: {noise_error: 0.01}}
    wrong_resolution: {mocks: subsample, effects: {resolution_error: 0.01}}
