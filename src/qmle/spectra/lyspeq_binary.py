"""lyspeq's binary spectrum: an 88-byte header, then wavelength, δ and its error as doubles."""

import struct
from pathlib import Path

import numpy as np

from qmle.errors import QmleError
from qmle.files.text import bare_name
from qmle.spectra.stored_spectrum import StoredSpectrum
from qmle.units import resolution_sigma

# The header holds the number of pixels, z_qso, dec, RA, the resolving power, S/N, the pixel width and four
# limits in wavelength. Only the first five are unpacked.
_HEADER = struct.Struct("<i4xdddi4x48x")
HEADER_BYTES = _HEADER.size
_BYTES_PER_PIXEL = 24
_MOST_PIXELS = 10**8


def is_lyspeq_binary(head: bytes) -> bool:
    """Whether a file that begins with these bytes is a lyspeq spectrum.

    The format has no signature, so this asks whether the header's values are possible.
    """
    if len(head) < HEADER_BYTES:
        return False
    pixels, z_qso, _, _, resolving_power = _HEADER.unpack_from(head)
    if not (0 <= pixels < _MOST_PIXELS and -1 <= z_qso < 20 and resolving_power >= -1):
        return False
    if pixels == 0:
        return len(head) == HEADER_BYTES
    if len(head) == HEADER_BYTES + _BYTES_PER_PIXEL * pixels:
        return True
    # The file is longer than `head`, or truncated. Its first wavelengths tell it from a binary fiducial.
    doubles_in_head = (len(head) - HEADER_BYTES) // 8
    wavelength = np.frombuffer(head, "<f8", count=min(pixels, doubles_in_head, 8), offset=HEADER_BYTES)
    return bool(np.all((wavelength > 100) & (wavelength < 1e5)))


def read_lyspeq_binary(content: bytes, path: Path) -> StoredSpectrum:
    """The spectrum in the whole `content` of the file at `path`."""
    pixels, z_qso, dec, ra, resolving_power = _HEADER.unpack_from(content)
    expected = HEADER_BYTES + _BYTES_PER_PIXEL * pixels
    if len(content) != expected:
        raise QmleError(
            f"{path}: the lyspeq spectrum is truncated or damaged: its {pixels} pixels need {expected} "
            f"bytes, and it has {len(content)}; copy or make it again"
        )
    wavelength, delta, error = np.frombuffer(content, "<f8", offset=HEADER_BYTES).reshape(3, pixels)
    sigma = resolution_sigma(resolving_power) if resolving_power > 0 else ""
    return StoredSpectrum(
        source=str(path),
        layout="lyspeq binary",
        file_name=bare_name(path),
        columns={"lambda": wavelength, "delta": delta, "error": error},
        keywords={"Z": z_qso, "RA": ra, "DEC": dec, "MEANRESO": sigma},
    )
