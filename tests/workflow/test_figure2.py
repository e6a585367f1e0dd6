"""From nothing to Figure 2, and what each kind of change then reruns."""

from copy import deepcopy

import numpy as np
from astropy.table import Table
from small_survey import assert_same
from workflow_runner import TINY_DESI_LITE, Workflow

import qmle
from qmle.inference.solve import solve
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import parse_survey
from qmle.mocks.delta_spectra import generate
from qmle.paper.against_truth import true_power
from qmle.run.accumulate import accumulate

CONFIG = {
    "name": 'it\'s "tiny" $HOME',
    "paper": {
        "note": "</script>$5 or $x_^",
        "batch_seconds": 0.3,
        "mocks": {"desi_lite": TINY_DESI_LITE | {"seed": 1}},
    },
}
EVERYTHING = {"accumulate": 2, "solve": 1, "result": 1, "figure2": 1}


def changed(**keys):
    config = deepcopy(CONFIG)
    config["paper"] |= keys
    return config


def test_figure2_and_its_reruns(tmp_path):
    workflow = Workflow(tmp_path, CONFIG)
    assert workflow.pending("figure2") == EVERYTHING
    workflow.run("figure2")

    result = qmle.read_result(workflow.results / "estimates/desi_lite")
    survey = parse_survey(CONFIG["paper"]["mocks"]["desi_lite"])
    stacks = (stack for block in blocks(survey) for stack in generate(survey, block))
    assert_same(result, solve(accumulate(stacks, result.settings), result.settings))
    known = np.isfinite(result.power)
    residual = (result.power - true_power(result))[known]
    chi2 = residual @ result.fisher[np.ix_(known, known)] @ residual
    assert abs(chi2 - known.sum()) < 4 * np.sqrt(2 * known.sum())
    assert np.isclose(Table.read(workflow.results / "claims/figure2.ecsv")["ours"][1], chi2)
    assert (workflow.results / "figures/figure2.pdf").read_bytes().startswith(b"%PDF")
    assert not list(workflow.results.rglob("*.mocks")) + list(workflow.results.rglob("*.stand_ins"))
    assert Table.read(workflow.results / "claims/figure2.ecsv").meta["note"] == CONFIG["paper"]["note"]
    workflow.run("figure2", "--report", "report.html")
    assert "</script>$5" not in (tmp_path / "report.html").read_text()

    assert not workflow.pending("figure2", config=changed(runs={"masked": {"settings": {"min_pixels": 30}}}))
    assert workflow.pending("figure2", config=changed(settings={"min_pixels": 30})) == EVERYTHING
    assert workflow.pending("figure2", config=changed(settings={"smoothing": "linear"})) == {
        "solve": 1,
        "result": 1,
        "figure2": 1,
    }
    assert workflow.pending_after_editing("paper/desi_lite.py", "x = 1", "figure2") == {"figure2": 1}
    assert workflow.pending_after_editing("estimator/frame.py", "x = 1", "figure2") == EVERYTHING
    assert workflow.pending_after_editing("mocks/field.py", "x = 1", "figure2") == EVERYTHING
    assert not workflow.pending_after_editing("estimator/frame.py", "# a comment", "figure2")


def test_a_config_as_windows_saves_it_and_keys_on_the_command_line(tmp_path):
    (tmp_path / "base.yaml").write_bytes(
        b"\xef\xbb\xbfpaper:\r\n  runs:\r\n    desi_lite: {repeats: 010}\r\n"
    )
    workflow = Workflow(tmp_path, changed(batch_seconds="1e3"))
    printed = workflow.run("independent_runs", "--dry-run", "--config", "name=other", base=["base.yaml"])
    assert "results/other/estimates/desi_lite_10/power.fits" in printed


def test_a_bad_config_gets_one_message(tmp_path):
    printed = Workflow(tmp_path, changed(settings={"min_pixel": 30})).run("figure2", fails=True)
    assert "qmle: error: paper.settings: unknown setting min_pixel; did you mean min_pixels?" in printed
    assert "Traceback" not in printed
    assert not (tmp_path / "results").exists()
