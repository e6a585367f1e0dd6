"""F is inverted once for a result and its copies, and the inverse that is kept is never stale."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import small_survey

import qmle
from qmle.inference import solve, split_results
from qmle.inference.solve import fisher_inverse, invert_fisher
from qmle.report.outputs import write_outputs


@pytest.fixture
def inverted(monkeypatch):
    """The list of the matrices that `invert_fisher` has been given."""
    matrices = []

    def recording(fisher, settings):
        matrices.append(fisher)
        return invert_fisher(fisher, settings)

    for module in (solve, split_results):
        monkeypatch.setattr(module, "invert_fisher", recording)
    return matrices


@pytest.fixture(scope="module")
def result():
    return small_survey.estimate()


def test_a_whole_estimate_and_its_outputs_invert_f_once(inverted, tmp_path):
    result = small_survey.estimate(bootstrap=50, splits="random", systematics={"noise_scale": 0.02})
    write_outputs(result, tmp_path)
    assert result.bootstrap is not None
    assert "E_NOISE_SCALE" in result.systematics.terms
    assert sum(np.array_equal(matrix, result.fisher) for matrix in inverted) == 1
    # Each of the split's two groups has its own F, which is also that of the rest for the other.
    assert len(inverted) == 1 + len(result.splits[0].groups)


def test_a_stored_result_is_inverted_when_first_needed_and_not_again(result, inverted, tmp_path):
    qmle.write_result(result, tmp_path)
    stored = qmle.read_result(tmp_path)
    assert inverted == []
    write_outputs(qmle.apply_systematics(stored, {"noise_scale": 0.02}), tmp_path)
    np.testing.assert_array_equal(fisher_inverse(stored).matrix, fisher_inverse(result).matrix)
    assert len(inverted) == 1


def test_copies_with_the_same_f_keep_the_inverse(result, inverted):
    sums = replace(result.sums, blinded=True)
    settings = result.settings.model_copy(update={"iterations": 3})
    for copy in (replace(result, sums=sums, settings=settings), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(fisher_inverse(replace(copy)).matrix, fisher_inverse(result).matrix)
    assert inverted == []


def test_a_copy_with_another_f_or_mode_gets_its_own_inverse(result, inverted):
    original = fisher_inverse(result)
    doubled = replace(result, sums=replace(result.sums, fisher=2 * result.fisher))
    np.testing.assert_allclose(fisher_inverse(doubled).matrix, original.matrix / 2, rtol=1e-8)
    fisher_inverse(replace(result, settings=result.settings.model_copy(update={"fisher": "exact"})))
    assert fisher_inverse(result) is original
    assert len(inverted) == 2
