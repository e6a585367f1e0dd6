"""The linear algebra and the compiled kernels that make the estimator fast. They take only plain arrays.

Read the section of docs/explanation/fast-algorithm.md first, and then its modules:

- "Sums over pixel pairs", for d, b, t and S: `lag_grid.py` and `pixel_pairs.py`.
- "The inverse by halves", for C⁻¹: `cholesky.py` and `low_rank.py`.
- "Condensing", for very fine pixels: `condensation.py` and `block_diagonal.py`.
- "The Fisher matrix": `envelopes.py` and `block_traces.py`.

`banded.py` multiplies by a resolution matrix. The rest are tools for writing kernels; begin with `jit.py`.
tests/numerics/test_kernels.py says in plain NumPy what each kernel computes.
"""
