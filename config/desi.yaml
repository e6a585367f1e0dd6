# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# DESI's DR1 analysis, from raw spectra to the table with its error budget. Copy this file, edit the paths, and run
#   snakemake --cores 8 --configfile my_desi.yaml
# Paths start from the folder in which you run it. docs/desi.md explains every key.
name: desi

survey:
  raw:
    spectra: desi/healpix
    quasars: desi/quasars.fits  # DR1's is qso_cat_dr1_main_dark_healpix_zlya-v0.fits.
    surveys: [main]
    mean_flux: desi/mean_flux.txt
    observed: [3600, 7000]
    rest_frame: [1050, 1180]
    dlas: desi/dlas.fits  # Every row is masked. DR1 kept only those of log N_HI > 20.3.
    bal: true  # From the quasar catalogue's own columns.
    sky_mask: desi/sky_mask.txt
    # A first run on 1600 to 1800 Å. It needs quasars down to z = 1, and the catalogue above ends at 1.6.
    calibration:
      quasars: desi/tile_quasars.fits  # DR1's is QSO_cat_iron_cumulative_v0.fits.

  settings:
    k_bins: {linear_count: 60, linear_width: 0.0005, log_count: 25, log_width: 0.01}
    z_bins: {first: 2.0, width: 0.2, count: 14}
    chunks: 2
    noise_smoothing_pixels: 20
    marginalize: {log_wavelength_order: 2}
    iterations: 1
    bootstrap: {realizations: 200000}
    splits: [snr, z_qso, random]
    # Replace these shares with those that you measure for your own data.
    systematics:
      noise_scale: 0.02
      resolution: 0.015
      dla_completeness: {variant: no_dla_mask, share: 0.15}
      bal_completeness: {variant: no_bal_mask, share: 0.15}

  # The metals' power, from 1268 to 1380 Å.
  sideband: true

  variants:
    no_dla_mask:
      raw: {dlas: null}
    no_bal_mask:
      raw: {bal: false}
    high_snr:
      settings:
        cuts: {min_snr: 3}
    cross_exposure:
      raw: {exposures: true}
      settings:
        cross_exposure: {differ_in: [night, petal]}

  # On a cluster, qsonic runs on this many cores of one node. DR1 used 128.
  cores_per_job: 16
  # The most memory that a job may ask for on such a node. qsonic starts no more processes than fit in it.
  node_memory_mb: null
