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
window_subdivisions: 2
chunks: 1
cuts:
  min_snr: 0.1
  exclude_ids: [999]
input: {ivar_of: auto}
bootstrap: {realizations: 50, seed: 0}
