"""What the studies are built from. tests/workflow/test_all_targets.py runs the studies themselves."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.table import Table

from qmle import QmleError
from qmle.mocks.blocks import redshift_cells
from qmle.mocks.delta_settings import parse_survey
from qmle.paper.against_truth import chi2
from qmle.paper.forecasts import forecast
from qmle.paper.published_fit import TABLES, download, read_published
from qmle.paper.study import Check, Claim, all_claims, claims_table, write_table
from qmle.settings import parse_settings

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("ours", "equal", "at_least"),
    [(8.9, False, False), (9.1, True, True), (11.1, False, True), (np.nan, False, False)],
)
def test_when_a_claim_holds(ours, equal, at_least):
    assert (Claim("", 10, ours, 1, "").holds, Claim("", 10, ours, 1, "", "at least").holds) == (
        equal,
        at_least,
    )


def test_the_papers_claims_and_our_checks_are_counted_apart(tmp_path):
    studies = {
        "one": [Claim("a", 1, 1, 0, "exact"), Check("b", 1, 1, 0, "exact")],
        "two": [Claim("c", 1, 2, 0, "exact")],
    }
    for target, claims in studies.items():
        write_table(claims_table(claims, target), tmp_path / f"{target}.ecsv", "")
    table = all_claims([tmp_path / f"{target}.ecsv" for target in studies])
    released = ["claim", "paper", "ours", "tolerance", "holds", "relation", "target", "basis"]
    assert table.colnames == [*released, "source"]
    assert table.meta["summary"] == "Of the paper's claims, 1 of 2 hold. Of our own checks, 1 of 1 hold."
    write_table(table, tmp_path / "claims.html", "")
    assert "1 of 2 hold" in (tmp_path / "claims.html").read_text()


def test_chi2_uses_correlations_and_skips_empty_bins():
    covariance = np.array([[4e20, 1e10, np.nan], [1e10, 1, np.nan], [np.nan] * 3])
    assert chi2(np.array([2e10, -1, np.nan]), covariance) == pytest.approx(2 / (1 - 0.5))


def test_the_forecast_gives_the_papers_table_3():
    """Quasars above z = 2.72 add nothing to its printed rows."""
    settings = parse_settings(yaml.safe_load((ROOT / "config/config.yaml").read_text())["paper"]["settings"])
    share = redshift_cells(2.1, 4.4, 0.02)[1][:31].sum()
    result = forecast(parse_survey({"count": round(800_000 * share), "z_qso_max": 2.72}), settings)
    assert result.warnings == ()
    for z_i, k_i, z_j, k_j, _, printed, _ in yaml.safe_load(
        (ROOT / "resources/paper_numbers.yaml").read_text()
    )["table3"]["rows"]:
        i, j = (np.argmin(abs(result.z - z) + abs(result.k - k)) for z, k in ((z_i, k_i), (z_j, k_j)))
        assert result.fisher[i, j] == pytest.approx(printed, rel=0.01)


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


def test_text_stays_text_in_a_page(tmp_path):
    write_table(Table({"claim": ["a < b"], "holds": [False]}), tmp_path / "claims.html", "<b>$5 & 'up'</b>")
    page = (tmp_path / "claims.html").read_text()
    assert "<b>" not in page
    assert "&lt;b&gt;$5 &amp;" in page
    assert '<tr class="false"><td>a &lt; b</td>' in page
