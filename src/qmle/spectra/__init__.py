"""Files of spectra: finding them, and reading their forests. See docs/input-formats.md."""
