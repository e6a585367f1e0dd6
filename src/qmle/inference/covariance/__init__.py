"""The statistical covariance: the bootstrap over quasars, and its regularisation."""
