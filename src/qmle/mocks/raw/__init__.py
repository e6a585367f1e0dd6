"""Raw quasar spectra as DESI releases them: with a continuum, contaminants and the sky."""
