"""Fetching and reading the published power spectra, with local files in place of CDS."""

from dataclasses import replace

import numpy as np
import pytest

from qmle import QmleError
from qmle.paper.published_spectra import TABLES, download, read_published


def test_a_download_is_kept_only_if_its_columns_are_right(tmp_path):
    served, saved = tmp_path / "served.dat", tmp_path / "saved.dat"
    table = replace(TABLES["walther_table5"], url=served.as_uri(), rows=2)
    with pytest.raises(QmleError, match=r"cannot download .* save it as"):
        download(table, saved)
    for wrong in (
        "<html>Not found</html>",
        "2 0.01 0.03\n3 0.01 0.06",
        "2 0.01 0.03 0.01",
        "0.01 2 0.03 0.01\n0.01 3 0.06 0.01",
    ):
        served.write_text(wrong)
        with pytest.raises(QmleError, match="2 rows of z, k, power, error"):
            download(table, saved)
    assert not saved.exists()
    served.write_bytes(b"# title\r\n2 0.01 0.03 0.01\r\n3 0.02 0.06 0.01\r\n")
    download(table, saved)
    np.testing.assert_allclose(read_published(table, saved)[:, 0], [0.01, 2, 3 * np.pi, np.pi])
