# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# Your own spectra. docs/how-to/survey.md is the guide. Copy this file, edit it, and run
#   qmle workflow --cores 8 --configfile my_survey.yaml
# Paths start from the folder in which you run it. The result goes to results/<name>/power.fits.
name: survey

survey:
  # Files, folders or lyspeq file lists.
  files: [deltas]
  # On a cluster, each job uses this many cores of one node.
  cores_per_job: 1

  # DESI's production settings. docs/reference/settings.md lists every key. The name of a settings file or of a
  # lyspeq config may stand here in their place.
  settings:
    k_bins: {linear_count: 60, linear_width: 0.0005, log_count: 25, log_width: 0.01}
    z_bins: {first: 2.0, width: 0.2, count: 14}
    chunks: 2
    noise_smoothing_pixels: 20
    marginalize: {log_wavelength_order: 2}
    iterations: 1
    bootstrap: {realizations: 5000}

  # To subtract the metals' power, give the side band's spectra and the settings that differ.
  # sideband:
  #   files: [deltas_sb1]
  #   settings: {fiducial: none}

  # Each variant is estimated too, and compared with the result. See docs/how-to/survey.md#add-variants.
  # variants:
  #   snr3: {settings: {cuts: {min_snr: 3}}}
