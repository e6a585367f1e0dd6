"""From DESI's raw spectra to δ, through DESI's own continuum fitter, qsonic. See docs/how-to/desi.md."""
