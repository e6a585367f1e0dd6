"""Decoding text as people save it."""

import gzip

import numpy as np
import pytest

from qmle.errors import QmleError
from qmle.files.text import MissingFile, read_text

TEXT = "# Å\nz flux\n2.0 -0.5\n"


@pytest.mark.parametrize(
    "content",
    [
        *(
            TEXT.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace(" ", "\u00a0").replace("-", "\u2212").encode(),
        gzip.compress(TEXT.encode(), mtime=0),
    ],
    ids=range(10),
)
def test_every_way_of_saving_gives_the_same_text(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    assert read_text(tmp_path / "file") == TEXT


def test_binary_and_missing_files_are_named(tmp_path):
    (tmp_path / "blob").write_bytes(np.arange(9.0).tobytes())
    with pytest.raises(QmleError, match=r"blob: .*binary"):
        read_text(tmp_path / "blob")
    with pytest.raises(MissingFile, match="absent: no such file"):
        read_text(tmp_path / "absent")
