"""Every target, at the size of config/quick.yaml."""

import shutil

import numpy as np
import pytest
from astropy.table import Table
from matplotlib.image import imread
from workflow_runner import ROOT, Workflow

pytestmark = pytest.mark.slow

QUICK = {"base": ["config/quick.yaml"], "cores": 2}
STUDIES = [
    "independent_runs",
    "bootstrap_errors",
    "tridiagonal",
    "noise_scaling",
    "saddle_point",
    "continuum_limit",
    "fft",
    "resolution_matrix",
    "miscalibration",
    "cross_exposure",
]
FIGURES = [f"figure{n}" for n in range(1, 8)] + STUDIES


@pytest.fixture(scope="module")
def workflow(tmp_path_factory):
    # Tables 2 and 3 need no mocks, so they keep the paper's grid and must match it.
    config = {"name": "quick", "paper": {"mocks": {"forecast": {"redshift_step": 0.02}}}}
    workflow = Workflow(tmp_path_factory.mktemp("quick"), config)
    assert "Table 1 is left out" in workflow.run(**QUICK)
    return workflow


@pytest.fixture(scope="module")
def claims(workflow):
    return Table.read(workflow.results / "claims.ecsv")


@pytest.mark.parametrize("target", FIGURES)
def test_each_figure_is_drawn_and_says_that_it_is_quick(workflow, claims, target):
    assert (workflow.results / f"figures/{target}.pdf").read_bytes().startswith(b"%PDF")
    image = imread(workflow.results / f"figures/{target}.png")[..., :3]
    assert (image[40:].min(axis=-1) < 0.8).mean() > 0.02
    assert (abs(image[:30] - np.array([0xD5, 0x5E, 0x00]) / 255).max(axis=-1) < 0.1).sum() > 100
    assert target in claims["target"]


def test_claims_are_finite_and_judged_by_their_own_numbers(claims):
    assert claims.colnames[:5] == ["claim", "paper", "ours", "tolerance", "holds"]
    assert len(set(claims["claim"])) == len(claims)
    assert np.isfinite([claims[name] for name in ("paper", "ours", "tolerance")]).all()
    gap = claims["paper"] - claims["ours"]
    np.testing.assert_array_equal(
        claims["holds"], np.where(claims["relation"] == "equal", abs(gap), gap) <= claims["tolerance"]
    )


@pytest.mark.parametrize(
    "words",
    [
        "table2:",
        "table3:",
        "noise_scaling:",
        "saddle_point:",
        "continuum_limit:",
        "miscalibration:",
        "resolution_matrix:",
        "cross_exposure:",
        "against its expectation",
        "figure1: chi2",
        "independent_runs:",
        "growth of",
        ", not marginalised",
        "chi2 of the mean",
        "figure7: mean chi2",
        "change of chi2",
        "chi2 of QMLE",
        "bootstrap_errors: mean",
    ],
)
def test_claims_that_need_no_full_sample_hold(claims, words):
    rows = claims[[words in claim for claim in claims["claim"]]]
    assert len(rows)
    assert list(rows["claim"][~rows["holds"]]) == []


def test_the_tables(workflow):
    two, three, whole, model = (
        Table.read(workflow.results / f"tables/{name}.ecsv")
        for name in ("table2", "table3", "fisher_matrices", "model_power")
    )
    assert " ".join(two.colnames) == "z P precision_sn1 precision_sn2 precision_sn4"
    assert " ".join(three.colnames) == " ".join(whole.colnames) == "z_i k_i z_j k_j F1 F2 F4"
    assert (len(two), len(three), len(model)) == (12, 228 + 12 * 18 + 11 * 19, 228)
    assert len(whole) > 10 * len(three)
    assert two["precision_sn1"][0] == pytest.approx(0.0131, rel=0.04)
    assert three["F1"][0] == pytest.approx(60.2867, rel=0.01)


def test_the_report_has_every_figure_and_caption(workflow):
    workflow.run("--report", "report.html", **QUICK)
    page = (workflow.folder / "report.html").read_text()
    for name in [f"{target}.png" for target in FIGURES] + ["table2.html", "table3.html", "claims.html"]:
        assert name in page
    assert (ROOT / "workflow/captions/figure4.rst").read_text()[:40] in page


def test_table1_joins_in_once_its_data_are_there(workflow, claims, shared):
    assert workflow.pending("table1", **QUICK) == {"download_published": 2, "table1": 1}
    shutil.copytree(shared / "data/published", workflow.folder / "resources/published")
    assert workflow.pending(**QUICK) == {"table1": 1, "claims": 1, "all": 1}
    assert workflow.pending("table1", "--forceall", **QUICK) == {"table1": 1}
    workflow.run(**QUICK)
    fit = Table.read(workflow.results / "tables/table1.ecsv")
    np.testing.assert_allclose(fit["reduced_chi2"], [16.46, 5.61], atol=0.005)
    assert len(Table.read(workflow.results / "claims.ecsv")) == len(claims) + 8
