# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# High-resolution spectra, analysed after Karaçaylı et al. (2022). See docs/how-to/high-resolution.md.
# Copy this file, edit it, and run
#   qmle workflow --cores 8 --configfile my_spectra.yaml
# Paths start from the folder in which you run it. The result goes to results/<name>/power.fits.
name: high_resolution

survey:
  # KODIAQ's pairs, SQUAD's images or tables, XQ-100's tables. The published analysis fits a mean flux to
  # each release and keeps XQ-100 apart; for that, give each its own copy of this file.
  files: [spectra]

  settings:
    # 21 bands up to 0.44 s/km. Each spectrum enters only those below its own Nyquist frequency.
    k_bins: {linear_count: 4, linear_width: 0.0022, log_count: 17, log_width: 0.1}
    z_bins: {first: 1.8, width: 0.2, count: 15}
    # Near the published power plus the side band's, since the forest holds metals too.
    fiducial: {A: 0.0789, n: -2.311, alpha: -0.180, B: 3.71, beta: 0.055, k1: 0.0308}
    input:
      # Columns NAME, Z_QSO and RESOLVING_POWER. They overrule the headers, whose resolution ignores the seeing.
      catalogue: quasars.csv
      catalogue_first: true
      mean_flux: fitted
      flux_limits: [-0.25, 1.25]
    cuts: {rest_frame: [1050, 1180]}
    masks:
      # Columns NAME, Z_DLA and NHI.
      absorbers: absorbers.csv
      # observed: [[5570, 5586], [6865, 6950]]
    rebin: 3
    # Three chunks of a whole forest, and fewer of a part.
    chunk_length: 12000
    # The noise is lower in absorption, and the weights must not follow it.
    noise_smoothing_pixels: 300
    bootstrap: {realizations: 5000}

  # The metals' power, from the same spectra between Lyα and Si IV. Its fiducial is that of DESI's DR1.
  sideband:
    files: [spectra]
    settings:
      cuts: {rest_frame: [1268, 1380]}
      fiducial: {A: 0.002084, n: -3.075, alpha: -0.07423, B: 1.599, beta: -0.2384, k1: .inf}
