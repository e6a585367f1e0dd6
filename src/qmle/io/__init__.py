"""Spectra and settings in; accumulation files and results out. Private."""
