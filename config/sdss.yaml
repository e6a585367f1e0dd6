# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# SDSS's spec files, with continua that qmle fits. See docs/tutorials/sdss.md.
# Copy this file, edit it, and run
#   qmle workflow --cores 8 --configfile my_spectra.yaml
# Paths start from the folder in which you run it. The result goes to results/<name>/power.fits.
name: sdss

survey:
  # Files spec-PLATE-MJD-FIBER.fits. Subfolders are not searched, so name each plate's folder, or a file list.
  files: [spectra]

  settings:
    # eBOSS's measurement reaches 0.02 s/km, which is about half the Nyquist frequency. The two bands beyond
    # it only keep the power there out of the others.
    k_bins: [0, 0.001, 0.002, 0.004, 0.006, 0.008, 0.010, 0.012, 0.014, 0.017, 0.020, 0.026, 0.045]
    z_bins: {first: 2.2, width: 0.2, count: 13}
    input:
      continuum: fitted
      # Columns THING_ID, RA, DEC and Z, as in DR16Q. Its redshifts overrule those of SDSS's pipeline.
      # Without a catalogue, remove both keys.
      catalogue: quasars.csv
      catalogue_first: true
    # The cut on outliers removes cosmic rays that SDSS's mask has missed.
    cuts: {rest_frame: [1050, 1180], outlier_sigma: 7}
    masks:
      # Columns THING_ID, Z_DLA and NHI. Without a list of DLAs, remove this key.
      absorbers: absorbers.csv
      # Galactic Ca II H and K, and the sky's lines of Hg, O I and Na.
      observed:
        - [3929, 3941]
        - [3964, 3976]
        - [4043, 4053]
        - [4354, 4366]
        - [5456, 5468]
        - [5570, 5588]
        - [5885, 5904]
        - [6296, 6308]
        - [6360, 6371]
    # The noise is lower in absorption, and the weights must not follow it.
    noise_smoothing_pixels: 20
    bootstrap: {realizations: 5000}

  # The metals' power, from the same files between Lyα and Si IV. Its fiducial is that of DESI's DR1.
  sideband:
    files: [spectra]
    settings:
      # Strong metal lines stand far out of so little power, and a cut on outliers would mask them.
      cuts: {rest_frame: [1268, 1380], outlier_sigma: null}
      fiducial: {A: 0.002084, n: -3.075, alpha: -0.07423, B: 1.599, beta: -0.2384, k1: .inf}
