"""From sums to a result: the solve, its covariance, side bands, systematics and comparisons."""
