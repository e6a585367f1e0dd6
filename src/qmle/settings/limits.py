"""Sizes above which input is refused before its memory is taken."""

MAX_BINS = 8000
MAX_Z_BINS = 500
MAX_PIXELS = 15000
MAX_WINDOW_ENTRIES = MAX_BINS**2
