"""F from a sample: who is drawn, and that only F depends on the draw."""

from dataclasses import replace

import dense
import numpy as np
import pytest
import small_survey

import qmle
from qmle.inference.solve import sample_scale
from qmle.mocks.delta_files import write_picca
from qmle.preparation.intake import as_stack
from qmle.records.breakdown import hashed_group
from qmle.report.summary import summary
from qmle.run import fisher_sample, planning
from qmle.run.fisher_sample import fisher_weights, sampling_traits
from qmle.settings import parse_settings

KEYS = small_survey.KEYS | {"bootstrap": 2000, "splits": "random", "window_subdivisions": 2}
SAMPLED = KEYS | {"fisher_sample": 0.3}
FORESTS = 240


def traits(count, z_low=2.2, noise=60.0, group=1.0):
    return np.tile([z_low, z_low + 0.3, noise, group], (count, 1))


def test_a_large_survey_gives_its_share_and_weights_that_add_up_to_all():
    count, share = 100_000, 0.2
    weights = fisher_weights(np.arange(count), traits(count), parse_settings({"fisher_sample": share}))
    np.testing.assert_allclose(weights[weights > 0], 1 / share)
    assert abs(weights.mean() - 1) < 4 * np.sqrt((1 / share - 1) / count)


@pytest.mark.parametrize("rare", [{"z_low": 4.0}, {"group": 2.0}, {"noise": 0.1}])
def test_rare_redshifts_small_groups_and_heavy_quasars_are_all_kept(rare):
    every = np.r_[traits(200, **rare), traits(50_000)]
    weights = fisher_weights(np.arange(len(every)), every, parse_settings({"fisher_sample": 0.1}))
    assert (weights[:200] == 1).all()
    assert (weights[200:] > 0).mean() < 0.11


def test_the_draw_goes_by_quasar_and_not_by_order():
    settings, ids = parse_settings({"fisher_sample": 0.1}), np.arange(40_000) // 2
    weights = fisher_weights(ids, traits(len(ids)), settings)
    np.testing.assert_array_equal(weights[::2], weights[1::2])
    np.testing.assert_allclose(fisher_weights(ids[::-1], traits(len(ids)), settings), weights[::-1])
    assert 0 < (weights > 0).mean() < 0.3


def test_a_forests_traits_are_its_redshifts_its_noise_power_and_its_groups():
    settings = parse_settings({"fisher_sample": 0.1, "splits": [{"by": "z_qso", "edges": [3]}]})
    wavelength = 4000 * np.exp(np.arange(1001) * 50 / dense.C)
    forest = qmle.Forest(wavelength=wavelength, delta=np.zeros(1001), ivar=np.full(1001, 4.0))
    low, high, same, lacking = (
        sampling_traits(as_stack(replace(forest, z_qso=z)), np.ones(1001, bool), settings)
        for z in (2.9, 3.1, 3.2, None)
    )
    np.testing.assert_allclose(low[:3], [*(wavelength[[0, -1]] / 1215.67 - 1), 50 / 4], rtol=2e-3)
    assert high[3] == same[3]
    assert len({low[3], high[3], lacking[3]}) == 3


def test_the_scaling_undoes_a_draw_that_is_off_in_each_bin():
    settings = parse_settings(small_survey.KEYS)
    result = small_survey.estimate()
    off = np.random.default_rng(0).uniform(0.8, 1.25, settings.bins.size)
    drawn = result.fisher * np.outer(off, off)
    scale = sample_scale(drawn, result.fisher @ result.p_fid, drawn @ result.p_fid, settings)
    np.testing.assert_allclose((scale * off)[~result.empty], 1, atol=1e-5)


def test_a_small_survey_is_drawn_whole():
    sampled = small_survey.estimate(fisher_sample=0.1)
    small_survey.assert_same(sampled, small_survey.estimate())
    assert "24: forests in the sample that gives the Fisher matrix" in summary(sampled)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The estimates from all and from a sample, from memory and from files, and each forest's weight."""
    forests = small_survey.forests(FORESTS)
    folder = tmp_path_factory.mktemp("spectra")
    for part in range(3):
        write_picca(folder / f"delta-{part}.fits", forests[::-1][part::3])
    weights = {}

    def recording(ids, *others):
        drawn = fisher_weights(ids, *others)
        weights.update(zip(ids.tolist(), drawn, strict=True))
        return drawn

    whole = qmle.estimate(forests, KEYS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fisher_sample, "_LEAST_QUASARS", 20)
        patch.setattr(fisher_sample, "_LEAST_IN_GROUP", 10)
        patch.setattr(planning, "fisher_weights", recording)
        from_files = qmle.estimate(folder, SAMPLED, cores=2)
        sampled = qmle.estimate(forests, SAMPLED)
    return whole, sampled, from_files, [(forest, weights[forest.id]) for forest in forests]


def test_d_b_and_t_are_those_of_all_forests(runs):
    whole, sampled, _, weights = runs
    drawn = sum(weight > 0 for _, weight in weights)
    assert 0.2 * FORESTS < drawn < 0.6 * FORESTS
    assert f"{drawn}: forests in the sample" in summary(sampled)
    for name in "dbt":
        np.testing.assert_allclose(getattr(sampled.sums, name), getattr(whole.sums, name), rtol=1e-10)


def test_f_is_the_weighted_dense_sum_scaled_to_the_t_of_all(runs):
    _, sampled, _, weights = runs
    fisher, t = 0, 0
    for forest, weight in weights:
        if weight:
            model = dense.model(forest, sampled.settings)
            _, _, own_t, own_fisher = dense.sums(model, dense.weight(model, sampled.settings), forest.delta)
            fisher, t = fisher + weight * own_fisher, t + weight * own_t
    filled = ~sampled.empty
    scale = np.sqrt(np.divide(np.diag(sampled.fisher), np.diag(fisher), out=np.ones(len(t)), where=filled))
    assert dense.fisher_error(sampled.fisher, fisher * np.outer(scale, scale), sampled.bins.shape) < 2e-3
    gain = (sampled.fisher @ sampled.p_fid)[filled] / (fisher @ sampled.p_fid)[filled]
    np.testing.assert_allclose(gain, sampled.sums.t[filled] / t[filled], rtol=2e-3)


def test_batches_cores_and_order_do_not_matter(runs):
    _, sampled, from_files, _ = runs
    small_survey.assert_same(from_files, sampled)
    np.testing.assert_allclose(
        from_files.splits[0].groups[0].power, sampled.splits[0].groups[0].power, rtol=1e-4
    )


def test_powers_errors_and_window_follow_those_of_all_forests(runs):
    whole, sampled, _, weights = runs
    # A sum over n forests drawn at random is off by at most about 1/√n, and the scaling only lowers that.
    scatter = 1 / np.sqrt(sum(weight > 0 for _, weight in weights))
    known = np.isfinite(whole.power)
    np.testing.assert_array_equal(np.isfinite(sampled.power), known)
    reach = scatter * (abs(whole.theta) + whole.error)
    assert (abs(sampled.power - whole.power) < reach)[known].all()
    np.testing.assert_allclose(sampled.error, whole.error, rtol=scatter)
    # The bootstrap shares θ out among the quasars by t, where it otherwise goes by F. Both are approximate,
    # so they are held to agree only where θ is not many times the fiducial.
    near = abs(whole.theta) < 3 * whole.p_fid
    assert near.sum() > known.sum() / 2
    np.testing.assert_allclose(sampled.best_error[near], whole.best_error[near], rtol=scatter)
    # A constant added to the true power is added to every band, whoever gave the window.
    np.testing.assert_allclose(sampled.window.matrix[known].sum(axis=1), 1, atol=5e-3)


def test_a_group_of_a_split_is_solved_as_a_survey_of_its_own_forests_would_be(runs, monkeypatch):
    _, sampled, _, weights = runs
    by_id = {forest.id: weight for forest, weight in weights}
    monkeypatch.setattr(planning, "fisher_weights", lambda ids, *_: np.array([by_id[id_] for id_ in ids]))
    members = [forest for forest, _ in weights if hashed_group(np.array([forest.id]), 2, salt=1)[0] == 0]
    alone = qmle.estimate(members, small_survey.KEYS | {"fisher_sample": 0.3})
    group = sampled.splits[0].groups[0]
    assert group.forests == alone.forests
    np.testing.assert_allclose(group.power / alone.error, alone.power / alone.error, atol=1e-3)


@pytest.mark.parametrize("keys", [{"fisher": "exact"}, {"cross_exposure": True}, {"fiducial": "none"}])
def test_modes_that_cannot_use_a_sample_refuse_it(keys):
    with pytest.raises(qmle.QmleError, match="`fisher_sample` has no effect without"):
        parse_settings({"fisher_sample": 0.2} | keys)
