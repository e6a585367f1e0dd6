"""Naming a file of a format that qmle does not read, from its first bytes."""

import re
from dataclasses import dataclass

_CONVERT = "save its content as a FITS, ECSV or text table"
_UNPACK = "unpack it, and give the files that it holds"
_RECOMPRESS = "unpack it, or compress it once with gzip, bzip2 or xz"
_LEAVE_OUT = "leave it out"


@dataclass(frozen=True)
class ForeignFormat:
    """A format that qmle does not read."""

    name: str
    """What a file of it is called, with its article."""
    signature: bytes
    """A regular expression that matches the start of such a file."""
    cure: str

    @property
    def refusal(self) -> str:
        """The message about such a file, which follows its path."""
        return f"it is {self.name}, which qmle does not read; {self.cure}"


# The first that matches counts, so the kinds of zip file stand above zip itself.
_FORMATS = (
    # HDF5 allows a block of the user's own before its signature. MATLAB writes one.
    ForeignFormat("an HDF5 file", rb"(|.{512}|.{1024}|.{2048}|.{4096})\x89HDF\r\n\x1a\n", _CONVERT),
    ForeignFormat("an HDF4 file", rb"\x0e\x03\x13\x01", _CONVERT),
    ForeignFormat("a netCDF file", rb"CDF[\x01\x02\x05]", _CONVERT),
    ForeignFormat("a Parquet file", rb"PAR1\x15", _CONVERT),
    ForeignFormat("an Arrow or Feather file", rb"ARROW1\0\0|FEA1\0", _CONVERT),
    ForeignFormat("an ASDF file", rb"#ASDF \d", _CONVERT),
    ForeignFormat("a NumPy array (.npy)", rb"\x93NUMPY", _CONVERT),
    ForeignFormat("an archive of NumPy arrays (.npz)", rb"PK\x03\x04.{26}[^\0]{1,200}\.npy", _CONVERT),
    ForeignFormat("a Python pickle", rb"\x80[\x02-\x05][^\0]", _CONVERT),
    ForeignFormat("a MATLAB file", rb"MATLAB \d\.\d MAT-file", _CONVERT),
    ForeignFormat("an IDL save file", rb"SR\0[\x04\x06]", _CONVERT),
    ForeignFormat("an SQLite database", rb"SQLite format 3\0", _CONVERT),
    ForeignFormat("a VOTable", rb"\s*<(\?xml.{0,2000}<)?VOTABLE", _CONVERT),
    ForeignFormat(
        "a spreadsheet or another office document",
        rb"PK\x03\x04.{26}(\[Content_Types\]|_rels/|docProps/|xl/|mimetype)|\xd0\xcf\x11\xe0",
        "export its table as CSV",
    ),
    ForeignFormat("a zip archive", rb"PK(\x03\x04|\x05\x06)", _UNPACK),
    ForeignFormat("a tar archive", rb".{257}ustar(\0|  \0)", _UNPACK),
    ForeignFormat("a 7-Zip archive", rb"7z\xbc\xaf\x27\x1c", _UNPACK),
    ForeignFormat("a RAR archive", rb"Rar!\x1a\x07", _UNPACK),
    ForeignFormat("a Zstandard file", rb"\x28\xb5\x2f\xfd", _RECOMPRESS),
    ForeignFormat("an LZ4 file", rb"\x04\x22\x4d\x18", _RECOMPRESS),
    ForeignFormat("an LZMA file (.lzma)", rb"\x5d\0\0..\xff{8}", _RECOMPRESS),
    ForeignFormat("a file of Unix compress (.Z)", rb"\x1f\x9d[\x89-\x90]", _RECOMPRESS),
    # The first bytes are taken after decompression, so these signatures are those of a second layer.
    ForeignFormat("a file that is compressed twice", rb"\x1f\x8b\x08|BZh[1-9]1AY&SY|\xfd7zXZ", _RECOMPRESS),
    ForeignFormat("a PDF document", rb"%PDF-\d", _LEAVE_OUT),
    ForeignFormat("a picture", rb"\x89PNG\r\n|\xff\xd8\xff[\xdb\xe0-\xef]|GIF8[79]a", _LEAVE_OUT),
    ForeignFormat(
        "a web page",
        rb"(?i)\s*<(!doctype html|html)",
        "if a download gave it in place of the data, repeat that",
    ),
    ForeignFormat(
        "a Git LFS pointer", rb"version https://git-lfs\.", "get the data themselves with `git lfs pull`"
    ),
)


def foreign_format(head: bytes) -> ForeignFormat | None:
    """The format of a file whose decompressed content begins with `head`, if it is a known foreign one."""
    return next((found for found in _FORMATS if re.match(found.signature, head, re.DOTALL)), None)
