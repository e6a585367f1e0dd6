"""Later steps replace their own warnings by code, also in a stored result, and leave the others alone."""

import pytest
import small_survey

import qmle
from qmle.inference.covariance.bootstrap import with_bootstrap
from qmle.inference.solve import solve
from qmle.result import WarningRecord
from qmle.run.accumulate import accumulate
from qmle.settings import parse_settings


def waiting_for(variant):
    """A budget that warns, because its variant is not given."""
    return {"continuum": {"variant": variant}}


def budget_warning(variant):
    return (
        f"Error budget: continuum is not estimated, as it needs the variant {variant}. "
        f"Run `qmle budget --variant {variant}=FOLDER`."
    )


def with_only_warning(result, sentence):
    return result.with_warnings([WarningRecord("odd", sentence)])


def stored(result, path):
    qmle.write_result(result, path)
    return qmle.read_result(path)


@pytest.fixture(scope="module")
def forest():
    return qmle.apply_systematics(with_only_warning(small_survey.estimate(), "Odd."), waiting_for("old"))


@pytest.fixture(scope="module")
def sideband():
    return qmle.apply_systematics(with_only_warning(small_survey.estimate(1), "Red."), waiting_for("red"))


def test_a_budget_replaces_the_warnings_of_a_stored_one(forest, tmp_path):
    read = stored(forest, tmp_path / "power.fits")
    assert read.warnings == forest.warnings == ("Odd.", budget_warning("old"))
    assert qmle.apply_systematics(read).warnings == forest.warnings
    assert qmle.apply_systematics(read, waiting_for("new")).warnings == ("Odd.", budget_warning("new"))
    assert qmle.apply_systematics(read, {}).warnings == ("Odd.",)


def test_a_budget_replaces_the_warnings_of_a_stored_one_less_a_side_band(forest, sideband, tmp_path):
    others = ("Odd.", "In the side band: Red.")
    assert qmle.subtract_sideband(forest, sideband).warnings == (*others, budget_warning("old"))
    less = qmle.subtract_sideband(stored(forest, tmp_path / "a.fits"), stored(sideband, tmp_path / "b.fits"))
    assert less.warnings == (*others, budget_warning("old"))
    again = qmle.apply_systematics(stored(less, tmp_path / "less.fits"), waiting_for("new"))
    assert again.warnings == (*others, budget_warning("new"))


def test_a_budget_keeps_another_warning_that_has_its_words(forest):
    lookalike = with_only_warning(forest, budget_warning("old"))
    assert qmle.apply_systematics(lookalike, {}).warnings == lookalike.warnings


def test_a_second_bootstrap_does_not_repeat_its_warning():
    settings = parse_settings(small_survey.KEYS | {"bootstrap": 50})
    sums = accumulate(small_survey.forests(10), settings)
    once = with_bootstrap(solve(sums, settings), [sums.terms])
    assert [record.code for record in once.warning_records].count("few_quasars") == 1
    assert with_bootstrap(once, [sums.terms]).warning_records == once.warning_records
