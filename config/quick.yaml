# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# Every output of config.yaml, from smaller samples on coarser grids, in a few minutes.
name: quick

paper:
  note: "Quick run: smaller samples than the paper's"
  mocks:
    desi_lite: {count: 30000, redshift_step: 0.2}
    subsample: {count: 10000, redshift_step: 0.38}
    validation: {count: 2000}
    one_redshift: {count: 5000}
    desi_like: {count: 14000, geometries: 8}
    misreported_noise: {count: 3000, geometries: 2}
    shared_noise: {count: 1500, geometries: 1}
    forecast: {redshift_step: 0.1}
    timing: {count: 1, z_qso_min: 2.25, z_qso_max: 2.25}
  runs:
    desi_lite: {repeats: 3}
    masked: {effects: {masks: {positions: 2}}}
    gap: {effects: {masks: {positions: 2}}}
    continuum: {repeats: 1}
    continuum_marginalized: {repeats: 1}
    fiducial_true: {repeats: 1}
    fiducial_none: {repeats: 1}
    fiducial_refitted: {repeats: 1}
