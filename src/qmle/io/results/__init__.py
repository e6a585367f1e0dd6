"""Accumulation files and results, out and back in."""
