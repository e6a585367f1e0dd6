k_bins:
  edges: [0.0, 0.003, 0.006, 0.01, 0.018, 0.03, 0.042, 0.06]
z_bins: {first: 2.2, width: 0.1, count: 3}
fiducial: {model: pd13, A: 0.07, n: -2.7, alpha: -0.5, B: 3.6, beta: -0.2, k1: 0.02}
resolution: {source: auto, fold_above_nyquist: false}
marginalize: {log_wavelength_order: 1}
nyquist_fraction: 0.85
min_pixels: 20
iterations: 1
smoothing: log
fisher: fast
accuracy: 1
window_subdivisions: 1
chunks: 1
masks: {absorber_width: 1.0, correct_wings: true}
as_lyspeq: {outliers: false, header_snr: false}
input: {catalogue_first: false, ivar_of: auto}
bootstrap: {realizations: 50, seed: 0}
splits:
- by: random
  edges: []
  groups: 2
  seed: 0
  name: null
keep_quasar_groups: true
systematics:
  noise_scale: 0.02
  resolution: 0.015
  correction: {fraction: 0.01, share: 1.0}
