"""Log-normal mock spectra. Private."""
