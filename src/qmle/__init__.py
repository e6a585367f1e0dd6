"""The optimal quadratic estimator of the Lyman-α forest 1D power spectrum."""

__version__ = "1.0.0"
