"""Files of spectra: finding them, and reading their forests. See docs/reference/input-formats.md."""
