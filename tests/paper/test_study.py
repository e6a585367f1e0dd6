"""Claims and their tables. tests/workflow/test_all_targets.py runs the studies themselves."""

import numpy as np
import pytest
from astropy.table import Table

from qmle.paper.study import Check, Claim, all_claims, claims_table, write_table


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


def test_text_stays_text_in_a_page(tmp_path):
    write_table(Table({"claim": ["a < b"], "holds": [False]}), tmp_path / "claims.html", "<b>$5 & 'up'</b>")
    page = (tmp_path / "claims.html").read_text()
    assert "<b>" not in page
    assert "&lt;b&gt;$5 &amp;" in page
    assert '<tr class="false"><td>a &lt; b</td>' in page
