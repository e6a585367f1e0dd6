"""lyspeq's binary spectrum: an 88-byte header, then wavelength, δ and its error as doubles."""

import struct
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.files.text import bare_name
from qmle.spectra.stored_spectrum import StoredSpectrum
from qmle.units import resolution_sigma

# Pixels, z_qso, (dec, RA), resolving power, (S/N, pixel width, four wavelength limits).
_HEADER = struct.Struct("<i4xd16xi4x48x")
_MOST_PIXELS = 10**8


def is_lyspeq_binary(head: bytes) -> bool:
    """The format has no mark, so ask whether the header's values are possible."""
    if len(head) < _HEADER.size:
        return False
    pixels, z_qso, resolving_power = _HEADER.unpack_from(head)
    if not (0 <= pixels < _MOST_PIXELS and -1 <= z_qso < 20 and resolving_power >= -1):
        return False
    if pixels == 0:
        return len(head) == _HEADER.size
    # The size settles it; else the start of the wavelengths does, which tells it from a binary fiducial.
    wavelength = np.frombuffer(head, "<f8", min(pixels, (len(head) - _HEADER.size) // 8, 8), _HEADER.size)
    return len(head) == _HEADER.size + 24 * pixels or bool(np.all((wavelength > 100) & (wavelength < 1e5)))


def read_lyspeq_binary(content: bytes, path: Path) -> StoredSpectrum:
    pixels, z_qso, resolving_power = _HEADER.unpack_from(content)
    expected = _HEADER.size + 24 * pixels
    if len(content) != expected:
        raise QmleError(
            f"{path}: the lyspeq spectrum is truncated or damaged: its {pixels} pixels need {expected} "
            f"bytes, and it has {len(content)}; copy or make it again"
        )
    wavelength, delta, error = np.frombuffer(content, "<f8", offset=_HEADER.size).reshape(3, pixels)
    return StoredSpectrum(
        source=str(path),
        layout="lyspeq binary",
        file_name=bare_name(path),
        columns={"lambda": wavelength, "delta": delta, "error": error},
        keywords={"Z": z_qso, "MEANRESO": resolution_sigma(resolving_power) if resolving_power > 0 else ""},
    )
