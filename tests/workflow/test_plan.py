"""The workflow's config, and how runs are cut into batches."""

from copy import deepcopy

import pytest
import small_survey
import yaml
from snakemake.utils import update_config
from workflow_runner import ROOT

from qmle import QmleError
from qmle.mocks.plan import blocks
from qmle.pipeline.config import make_plan

PAPER = yaml.safe_load((ROOT / "config/config.yaml").read_text())


def plan_of(changes):
    config = deepcopy(PAPER)
    update_config(config, changes)
    return make_plan(config)


def test_repeats_have_their_own_seeds_and_their_own_fitted_fiducial():
    plan = plan_of({})
    seeds = [plan.runs[name].mocks.seed for name in plan.repeats("desi_lite")]
    assert len(set(seeds)) == 9
    assert plan.runs["tridiagonal"].mocks == plan.runs["desi_lite"].mocks
    refitted = plan.runs["fiducial_refitted_3"]
    assert plan.runs[refitted.fiducial_from].mocks == refitted.mocks != plan.runs["fiducial_refitted"].mocks


@pytest.mark.parametrize("run", ["desi_lite", "masked", "matrix_cut"])
def test_batches_cover_the_survey_once_at_equal_cost(run):
    run = plan_of({"paper": {"batch_seconds": 10}}).runs[run]
    assert [block for batch in run.batches for block in batch.members] == list(range(len(blocks(run.mocks))))
    assert sum(batch.forests for batch in run.batches) == run.mocks.count
    seconds = [batch.seconds for batch in run.batches]
    assert len(seconds) > 1
    assert max(seconds) < 1.5 * min(seconds)


def test_the_cost_follows_the_fisher_mode():
    exact = plan_of(
        {
            "paper": {
                "settings": {"fisher": "exact"},
                "runs": {"threshold": {"settings": {"fisher": "tridiagonal"}}},
            }
        }
    )
    assert len(exact.runs["desi_lite"].batches) > 5 * len(plan_of({}).runs["desi_lite"].batches)


def test_the_survey_template_and_a_side_band(tmp_path):
    config = yaml.safe_load((ROOT / "config/survey.yaml").read_text())
    folder = str(small_survey.write(tmp_path / "a, b"))
    config["survey"] |= {
        "files": folder,
        "files_per_batch": "2",
        "sideband": {"files": [folder], "settings": {"cuts": {"rest_frame": [1268, 1380]}}},
    }
    config["survey"]["settings"]["cuts"] = {"min_snr": "1e-1"}
    forest, sideband = (plan_of(config).runs[name] for name in ("forest", "sideband"))
    assert [len(batch.members) for batch in forest.batches] == [2, 1]
    assert (forest.settings.bins.shape, forest.settings.cuts.rest_frame) == ((14, 85), None)
    assert (sideband.settings.cuts.min_snr, sideband.settings.cuts.rest_frame, sideband.settings.chunks) == (
        0.1,
        (1268, 1380),
        2,
    )


@pytest.mark.parametrize("name", ["<results>", "{run}"])
def test_a_path_that_snakemake_would_expand_is_refused(tmp_path, name):
    run = plan_of({"survey": {"files": str(small_survey.write(tmp_path / name))}}).runs["forest"]
    with pytest.raises(QmleError, match=f"takes {name} for a variable"):
        assert run.batches


def test_survey_settings_may_be_a_file(tmp_path):
    path = small_survey.write_yaml(tmp_path / "settings.yaml", small_survey.KEYS)
    plan = plan_of({"survey": {"files": ["deltas"], "settings": str(path)}})
    assert plan.runs["forest"].settings == small_survey.estimate().settings


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nmae": "x"}, "did you mean name"),
        ({"name": "../x"}, "name: must be one folder's name"),
        ({"name": "{x}"}, "braces"),
        ({"fisher": "exact"}, "fisher belongs under"),
        ({"paper": {"settings": {"fishr": "exact"}}}, "paper.settings: .*did you mean fisher"),
        ({"paper": {"mocks": {"desi_lite": {"count": 0}}}}, "paper.mocks.desi_lite: setting count"),
        ({"paper": {"mocks": {"desilite": {"count": 5}}}}, "mocks.desilite is used by no run"),
        ({"paper": {"runs": {"clean": {"mocks": "nothing"}}}}, "runs.clean.mocks must be one of"),
        ({"paper": {"runs": {"clean": {"repeat": 2}}}}, "did you mean .*repeats"),
        ({"paper": {"runs": {"a b": {"mocks": "subsample"}}}}, "only letters"),
        ({"paper": {"runs": {"desi_lite_2": {"mocks": "subsample"}}}}, "two runs would be named desi_lite_2"),
        ({"paper": {"runs": {"fiducial_none": {"repeats": 2}}}}, "at least as many repeats"),
        ({"paper": {"forecast_noise": {"sn3": 1}}}, "forecast_noise"),
        ({"survey": {"files": []}}, "survey.files"),
        ({"survey": {"file": "a"}}, "did you mean survey.files"),
        ({"survey": {"files": "a", "settings": {"chunks": 0}}}, "survey.settings: setting chunks"),
        (
            {"survey": {"files": "a", "sideband": {"files": "b", "settings": {"z_bins": {}}}}},
            "must be the forest's",
        ),
    ],
)
def test_a_fault_names_its_key(changes, message):
    with pytest.raises(QmleError, match=message):
        plan_of(changes)
