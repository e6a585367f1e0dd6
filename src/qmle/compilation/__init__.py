"""Keeping compiled kernels from one run to the next."""
