"""Splits: each group against its own estimate, and their tests on healthy and on faulty samples."""

from dataclasses import replace

import numpy as np
import pytest
import small_survey
import yaml
from gaussian_fields import RARE, assert_chi2
from scipy import stats
from split_survey import chosen, draw, estimate

import qmle
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_settings import parse_survey
from qmle.mocks.delta_spectra import generate
from qmle.records.breakdown import hashed_group
from qmle.report.summary import summary
from qmle.run.accumulate import accumulate
from qmle.settings import parse_settings


def on_petals(stacks, petals):
    return [s for n in range(petals) for s in chosen(stacks, lambda ids, n=n: ids % petals == n, petal=n)]


def varied_forests():
    return [
        replace(forest, z_qso=2.5 + n / 50, petal=n % 3, cards={"SURVEY": "main" if n % 2 else "své"})
        for n, forest in enumerate(small_survey.forests())
    ]


def test_the_hash_of_an_id_never_changes():
    # The first outputs of SplitMix64 from the seeds 0 and 1234567, as its authors' C code gives them.
    expected = [0xE220A8397B1DCDAF % 1000, 6457827717110365317 % 1000]
    assert hashed_group(np.array([0, 1234567]), 1000, salt=0).tolist() == expected


@pytest.mark.parametrize(
    "keys", [{"chunks": 2}, pytest.param({"fisher": "exact"}, marks=pytest.mark.slow)], ids=str
)
def test_a_group_and_the_rest_have_the_powers_of_their_own_estimates(keys):
    forests, keys = varied_forests(), small_survey.KEYS | keys
    snr = {f.id: np.sqrt(f.ivar[f.ivar > 0]).mean() for f in forests}
    splits = ["petal", "survey", "z_qso", {"by": "snr", "edges": 3}]
    rules = {
        "petal = 1": lambda f: f.petal == 1,
        "SURVEY = své": lambda f: f.cards["SURVEY"] == "své",
        "z_qso >= 2.7": lambda f: f.z_qso >= 2.7,
        "snr < 3": lambda f: snr[f.id] < 3,
    }
    result = qmle.estimate(forests, keys | {"splits": splits})
    groups = {group.label: group for split in result.splits for group in split.groups}
    assert len(groups) == 9
    for label, rule in rules.items():
        own, rest = (qmle.estimate([f for f in forests if rule(f) == side], keys) for side in (True, False))
        group, within = groups[label], 1e-3 * np.nanmin(own.error)
        assert group.forests == own.forests
        np.testing.assert_allclose(group.power, own.power, rtol=1e-4, atol=within)
        np.testing.assert_allclose(group.difference.values, own.power - rest.power, rtol=1e-3, atol=within)


def test_healthy_splits_give_uniform_p_values_and_no_warning():
    splits = [{"by": "random", "seed": n, "name": str(n)} for n in range(30)]
    results = [estimate(draw(200, seed), splits=splits) for seed in range(4)]
    differences = [split.groups[0].difference for result in results for split in result.splits]
    assert all(difference.resampled for difference in differences)
    for p_values in zip(
        *((d.p_value, d.amplitude.p_value, d.noise.p_value) for d in differences), strict=True
    ):
        assert stats.kstest(p_values, "uniform").pvalue > RARE
    assert_chi2(sum(d.chi2 for d in differences), sum(d.bins for d in differences))
    assert not [warning for result in results for warning in result.warnings if "split" in warning]


def test_a_noise_error_of_five_per_cent_in_one_petal_is_found():
    stacks = [replace(s, ivar=s.ivar / 1.05) if s.petal == 3 else s for s in on_petals(draw(15000), 5)]
    result = estimate(stacks, splits="petal")
    [split] = result.splits
    noise = split.groups[3].difference.noise
    assert split.p_value < RARE
    assert abs(noise.value - (1 / 1.05 - 1)) < stats.norm.isf(RARE) * noise.error < 0.04
    assert any("petal = 3 differs most" in warning for warning in result.warnings)


def test_tables_of_one_quasar_in_two_groups_share_their_errors():
    stacks = draw(300)
    # The second night repeats 3/4 of the first, so the difference has 1/0.75 − 1 of the first's variance.
    both = [replace(s, night=1) for s in stacks] + chosen(stacks, lambda ids: ids % 4 > 0, night=2)
    first = estimate(both, splits="night").splits[0].groups[0]
    used = first.difference.used
    ratio = np.mean((first.difference.error / estimate(stacks).error)[used] ** 2)
    assert ratio == pytest.approx(1 / 0.75 - 1, rel=0.2)


def test_forests_without_the_card_are_counted_and_in_no_group():
    forests = [replace(f, petal=None) if f.id < 5 else f for f in varied_forests()]
    result = qmle.estimate(
        forests, small_survey.KEYS | {"splits": ["petal", "SEEING", {"by": "snr", "edges": 99}]}
    )
    petal, seeing, snr = result.splits
    assert result.forests == 24
    assert sum(group.forests for group in petal.groups) == 19
    assert "5 forests in no group: no value of petal" in summary(result)
    assert seeing.left_out == {"no value of SEEING": 24}
    assert np.isnan([seeing.p_value, snr.p_value]).all()
    assert sum("SEEING has no group" in w or "its only group is snr < 99" in w for w in result.warnings) == 2


def test_a_card_with_very_many_values_is_refused():
    forests = [replace(f, cards={"RA": f.id / 7}) for f in small_survey.forests(70)]
    keys, message = small_survey.KEYS | {"splits": "ra"}, r"RA takes \d+ values or more.*edges"
    with pytest.raises(qmle.QmleError, match=message):
        qmle.estimate(forests, keys)
    # In the workflow no batch sees another's values.
    one, other = (accumulate(half, parse_settings(keys)) for half in (forests[:35], forests[35:]))
    with pytest.raises(qmle.QmleError, match=message):
        one + other


def test_text_cannot_be_split_at_edges():
    with pytest.raises(qmle.QmleError, match="SURVEY is the text"):
        qmle.estimate(varied_forests(), small_survey.KEYS | {"splits": {"survey": [1]}})


def test_batches_add_up_to_one_pass():
    settings = parse_settings(small_survey.KEYS | {"splits": ["petal", "random"]})
    forests = varied_forests()
    whole = accumulate(forests, settings).breakdown
    added = (accumulate(forests[:2], settings) + accumulate(forests[2:], settings)).breakdown
    assert added.groups.keys() == whole.groups.keys()
    pairs = [(added.by_quasar, whole.by_quasar)]
    pairs += [(added.groups[key].fisher, group.fisher) for key, group in whole.groups.items()]
    for found, expected in pairs:
        np.testing.assert_array_equal(found.index, expected.index)
        np.testing.assert_allclose(found.values, expected.values, atol=1e-6 * abs(expected.values).max())


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("snr, PETAL_LOC", [{"by": "snr"}, {"by": "petal"}]),
        ({"by": "meansnr", "edges": 2}, [{"by": "MEANSNR", "edges": (2,)}]),
        ({"snr": [1, 3], "random": 4}, [{"by": "snr", "edges": (1, 3)}, {"by": "random", "groups": 4}]),
        ({"bright": {"by": "snr"}, "petal": None}, [{"by": "snr", "name": "bright"}, {"by": "petal"}]),
        (None, []),
    ],
)
def test_ways_to_write_splits(given, expected):
    splits = parse_settings({"splits": given}).splits
    assert [split.model_dump(exclude_defaults=True) for split in splits] == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["snr", "SNR"], "two splits are called snr"),
        ({"by": "snr", "edges": [2, 1]}, "must increase"),
        ({"by": "snr", "groups": 3}, "no effect without `by: random`"),
        ([{"by": "random", "groups": 64}, "petal"], "splits make 66 groups"),
        ([{"by": "snr", "edge": 2}], "did you mean splits.0.edges"),
    ],
)
def test_bad_splits_are_refused(given, message):
    with pytest.raises(qmle.QmleError, match=message):
        parse_settings({"splits": given})


def test_across_exposures_a_quasar_is_one_unit_and_its_errors_are_not_fishers():
    exposures = {"count": 2, "per_petal": 2}
    survey = parse_survey(
        {"count": 600, "z_qso_min": 2.5, "z_qso_max": 2.5, "exposures": exposures, "noise": 0.3}
    )
    stacks = [stack for block in blocks(survey) for stack in generate(survey, block)]
    forests = [forest for stack in stacks for forest in stack.forests()]
    keys = {
        "k_bins": [0.001, 0.003, 0.006, 0.01, 0.02],
        "z_bins": {"first": 2.1, "width": 0.4, "count": 1},
        "cross_exposure": {"differ_in": ["night"]},
        "systematics": {"noise_scale": 0.02},
    }
    result = qmle.estimate(forests, keys | {"splits": ["random", "night"]})
    halves, nights = result.splits
    assert nights.left_out == {"the quasar's exposures fall in different groups": 600}
    # Each half has twice the variance of the whole, whose bootstrap is an independent estimate of it.
    ratio = halves.groups[0].difference.error / result.best_error
    assert ratio.mean() == pytest.approx(2, rel=0.15)
    assert halves.p_value > RARE
    assert not result.systematics.terms["E_NOISE_SCALE"].values.any()


@pytest.mark.slow
def test_random_splits_of_a_few_real_forests_do_not_fail(shared):
    keys = yaml.safe_load((shared / "cases/boss/settings.yaml").read_text())
    splits = [{"by": "random", "seed": n, "name": str(n)} for n in range(30)]
    result = qmle.estimate(shared / "data/picca/boss_pk1d", keys | {"splits": splits})
    p_values = np.array([split.p_value for split in result.splits])
    assert np.isfinite(p_values).sum() > 20
    assert stats.binomtest(int(np.sum(p_values < 0.05)), 30, 0.05, alternative="greater").pvalue > RARE
    assert np.nanmin(p_values) > RARE
