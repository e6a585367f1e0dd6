"""Mock spectra with a log-normal forest, whose power is known exactly. They are no part of the public API.

There are three kinds. Each has a module of settings, a module that makes the spectra, and a module that
writes the files:

- `delta_*`: forests of δ, which are generated in `blocks`.
- `raw_*`: spectra as DESI releases them, before any continuum is fitted.
- `echelle_*`: high-resolution spectra as KODIAQ, UVES SQUAD and XQ-100 release them.

The other modules hold what several kinds use. The forest itself is drawn in `field`.
"""
