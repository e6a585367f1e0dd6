"""The paper's config, and how its runs are cut into batches."""

import pytest
from workflow_runner import config_of

from qmle import QmleError
from qmle.mocks.blocks import blocks
from qmle.paper.mock_runs import PaperPlan
from qmle.paper.paper_config import parse_paper


def plan_of(changes):
    return PaperPlan(parse_paper(config_of(changes).paper))


def test_repeats_have_their_own_seeds_and_their_own_fitted_fiducial():
    plan = plan_of({})
    seeds = [plan.runs[name].mocks.seed for name in plan.repeats("desi_lite")]
    assert len(set(seeds)) == 9
    assert plan.runs["tridiagonal"].mocks == plan.runs["desi_lite"].mocks
    refitted = plan.runs["fiducial_refitted_3"]
    assert plan.runs[refitted.fiducial_from].mocks == refitted.mocks != plan.runs["fiducial_refitted"].mocks


@pytest.mark.parametrize("run", ["desi_lite", "desi_lite_5", "masked", "matrix_cut"])
def test_batches_cover_the_survey_once_at_equal_cost(run):
    run = plan_of({"paper": {"batch_seconds": 10}}).runs[run]
    assert [block for ends in run.members for block in range(*ends)] == list(range(len(blocks(run.mocks))))
    assert sum(batch.forests for batch in run.batches) == run.mocks.count
    assert len(run.batches) > 1
    # A batch can end only between blocks, and in a cohort only between geometries.
    if run.cohort is None:
        seconds, finest = [batch.seconds for batch in run.batches], run.seconds.total.max()
    else:
        seconds = [run.cohort.seconds(batch) for batch in range(len(run.batches))]
        finest = run.cohort.seconds_by_geometry.max()
    assert max(seconds) - min(seconds) <= 2 * finest


def test_what_the_runs_share():
    plan = plan_of({})
    assert [len(cohort.runs) for cohort in plan.cohorts] == [3, 16, 16, 2, 8]
    assert plan.runs["desi_lite"].cohort is None
    assert plan.runs["desi_lite"].made_spectra(0) == []
    assert plan.runs["fiducial_refitted_2"].made_spectra(0) == [
        "mocks/fiducial_true_2/batch0.mocks",
        "mocks/fiducial_true_2/batch0.stand_ins",
    ]
    # Later iterations keep the cohort's batches, and must not pay for more jobs.
    assert plan.runs["fiducial_none_3"].members == plan.runs["fiducial_refitted_3"].members


@pytest.mark.parametrize("change", [{"fiducial_from": "desi_lite"}, {"mocks": "subsample"}])
def test_a_run_that_cannot_share_work_leaves_its_cohort(change):
    plan = plan_of({"paper": {"runs": {"threshold": change}}})
    assert [run.name for run in plan.cohorts[0].runs] == ["bootstrap", "tridiagonal"]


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


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"paper": {"settings": {"fishr": "exact"}}}, "paper.settings: .*did you mean fisher"),
        ({"paper": {"mocks": {"desi_lite": {"count": 0}}}}, "paper.mocks.desi_lite: setting count"),
        ({"paper": {"mocks": {"desilite": {"count": 5}}}}, "mocks.desilite is used by no run"),
        ({"paper": {"runs": {"clean": {"mocks": "nothing"}}}}, "runs.clean.mocks must be one of"),
        ({"paper": {"runs": {"clean": {"repeat": 2}}}}, "did you mean .*repeats"),
        ({"paper": {"runs": {"a b": {"mocks": "subsample"}}}}, "only letters"),
        ({"paper": {"runs": {"desi_lite_2": {"mocks": "subsample"}}}}, "two runs would be named desi_lite_2"),
        ({"paper": {"runs": {"fiducial_none": {"repeats": 2}}}}, "at least as many repeats"),
        ({"paper": {"together": [["clean", "dirty"]]}}, "there is no run dirty"),
        ({"paper": {"forecast_noise": {"sn3": 1}}}, "forecast_noise"),
    ],
)
def test_a_fault_names_its_key(changes, message):
    with pytest.raises(QmleError, match=message):
        plan_of(changes)


def test_a_run_may_undo_a_setting_that_another_depends_on():
    runs = {"clean": {"settings": {"fisher": "exact"}}}
    plan = plan_of({"paper": {"settings": {"accuracy": 2}, "runs": runs}})
    assert (plan.runs["clean"].settings.accuracy, plan.runs["desi_lite"].settings.accuracy) == (1, 2)
