"""The sums over pairs of exposures. See docs/cross-exposure.md."""
