"""Echelle spectra of normalised flux, like those of HIRES and UVES."""
