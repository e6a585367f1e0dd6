"""Spectra in: find the files, and stream the forests of each. See docs/input-formats.md.

A file list may name only some HDUs of a file. `find_files` then returns a path such as `delta.fits[1-3,7]`,
which `read_forests` understands. Use `on_disk(path)` wherever the file itself is needed, as for `stat`.
"""

from qmle.io.spectra.file_lists import on_disk
from qmle.io.spectra.finding import files_behind, files_in, find_files
from qmle.io.spectra.reading import read_forests, reading_settings

__all__ = ["files_behind", "files_in", "find_files", "on_disk", "read_forests", "reading_settings"]
