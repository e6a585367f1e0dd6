"""A whole cross-exposure estimate: exposures in any files, what is counted, and the errors."""

from dataclasses import replace

import dense
import dense_pairs
import numpy as np
import pytest
import small_survey
from astropy.io import fits
from astropy.table import Table

import qmle
from qmle.cli.main import main
from qmle.inference.solve import invert_fisher
from qmle.mocks.delta_files import write_picca
from qmle.records.tally import Tally
from qmle.run import batches, local
from qmle.run.accumulate import accumulate
from qmle.run.index import index_in_memory
from qmle.run.plan_file import read_members
from qmle.run.planning import BatchSize, plan_run
from qmle.settings import parse_settings

KEYS = small_survey.KEYS | {"cross_exposure": True}


def observed(count=8, seed=0, exposures=3):
    """A list of exposures for each quasar."""
    rng = np.random.default_rng(seed)
    return [
        dense_pairs.random_quasar(rng, exposures, id=100 * seed + n, start=rng.uniform(3880, 3950))
        for n in range(count)
    ]


def flat(survey):
    return [forest for quasar in survey for forest in quasar]


def test_exposures_meet_from_any_files_in_any_order(tmp_path, monkeypatch):
    survey = observed()
    expected = qmle.estimate(flat(survey), KEYS)
    for night in range(3):
        write_picca(tmp_path / f"night-{night}.fits", [quasar[night] for quasar in survey][:: (-1) ** night])
    monkeypatch.setattr(batches, "_EXPOSURES_AT_ONCE", 5)  # So that they are read in several lots.
    found = qmle.estimate(tmp_path, KEYS)
    assert found.sums.tally.notes["pairs of exposures used"] == 3 * len(survey)
    small_survey.assert_same(found, expected)


def test_no_cut_between_batches_parts_a_quasar(tmp_path):
    settings = parse_settings(KEYS)
    index = index_in_memory(flat(observed(3, exposures=4)), settings, Tally())
    count = len(plan_run(tmp_path / "plan", index, settings, BatchSize(seconds=1e-4), lambda _: False))
    places = [members.forests["place"].tolist() for members in read_members(tmp_path / "plan", range(count))]
    assert places == [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9, 10, 11]]


def test_a_stream_that_parts_a_quasar_is_refused():
    first, second = observed(2)
    with pytest.raises(qmle.QmleError, match="do not follow each other"):
        accumulate([first[0], *second, *first[1:]], parse_settings(KEYS))


@pytest.mark.parametrize("counts", [(6, 5), (5, 6), (3, 6)])
def test_spectra_that_change_between_the_two_readings_are_refused(tmp_path, monkeypatch, counts):
    forests, (first, second) = flat(observed(2)), counts

    def plan_and_then_change(*arguments, **options):
        plan_run(*arguments, **options)
        write_picca(tmp_path / "delta.fits", forests[:second])

    write_picca(tmp_path / "delta.fits", forests[:first])
    monkeypatch.setattr(local, "plan_run", plan_and_then_change)
    with pytest.raises(qmle.QmleError, match="changed"):
        qmle.estimate(tmp_path, KEYS)


def test_every_exposure_and_quasar_without_a_pair_is_counted_by_reason():
    good, alone, one_night, one_number, apart, short, excluded = observed(7)
    shifted = replace(apart[1], wavelength=apart[1].wavelength + 40 * 0.8)
    forests = [
        *good[:2],
        replace(good[2], night=good[0].night),
        alone[0],
        *(replace(forest, night=7) for forest in one_night),
        *(replace(forest, exposure=7) for forest in one_number[:2]),
        apart[0],
        shifted,
        short[0],
        replace(short[1], ivar=short[1].ivar * (np.arange(len(short[1].ivar)) < 10)),
        *excluded,
    ]
    result = qmle.estimate(forests, KEYS | {"cuts": {"exclude_ids": [excluded[0].id]}})
    tally = result.sums.tally
    assert result.forests == 1
    assert tally.skipped == {
        "no partner: no other usable exposure": 2,
        "no partner: same NIGHT": 3,
        "no partner: same EXPID": 2,
        "no partner: overlap below cross_exposure.min_overlap": 2,
        "fewer than min_pixels unmasked pixels": 1,
        "listed in cuts.exclude_ids": 3,
    }
    assert tally.notes["exposures used"] + tally.skipped.total() == len(forests)
    assert (tally.notes["pairs of exposures used"], tally.notes["pairs left out: same NIGHT"]) == (2, 4)
    lone = {
        note.partition(": ")[2]: n for note, n in tally.notes.items() if note.startswith("quasars without")
    }
    assert lone == {
        "no other usable exposure": 2,
        "same NIGHT": 1,
        "same EXPID": 1,
        "overlap below cross_exposure.min_overlap": 1,
        "listed in cuts.exclude_ids": 1,
    }


def test_a_chunk_too_short_for_one_exposure_joins_its_neighbour():
    exposures = dense_pairs.random_quasar(np.random.default_rng(2), pixels=120)
    settings = parse_settings(KEYS | {"chunks": 3, "cross_exposure": {"min_overlap": 0.4}})
    for last_pixel, chunks in ((90, 2), (75, 3)):
        shortened = replace(
            exposures[0], ivar=exposures[0].ivar * (np.arange(len(exposures[0].ivar)) < last_pixel)
        )
        sums = accumulate([shortened, *exposures[1:]], settings)
        assert (sums.tally.notes["chunks made"], sums.tally.notes["pairs of exposures used"]) == (chunks, 3)


def as_picca_writes(exposures, nights):
    """Every table carries the lists of all exposures, once for each arm."""

    def listed(values):
        return ",".join(2 * [f"[{' '.join(map(str, values))}]"])

    cards = {"EXPID": listed(f.exposure for f in exposures), "NIGHT": listed(nights)}
    return [replace(f, exposure=None, night=None, fiber=None, petal=None, cards=cards) for f in exposures]


def test_piccas_lists_pair_only_what_differs_in_any_order(tmp_path):
    unlike, one_night, mixed = observed(3)
    nights = [(unlike, [1, 2, 3]), (one_night, [4, 4, 4]), (mixed, [1, 1, 2])]
    write_picca(tmp_path / "delta.fits", flat(as_picca_writes(*each) for each in nights)[::-1])
    result = qmle.estimate(tmp_path, KEYS)
    np.testing.assert_allclose(result.sums.d, accumulate(unlike, result.settings).d, rtol=1e-6)
    assert result.sums.tally.notes["pairs left out: same NIGHT"] == 3
    assert any("picca's cards" in warning and ": 3" in warning for warning in result.warnings)
    every_pair = qmle.estimate(tmp_path, KEYS | {"cross_exposure": {"differ_in": []}})
    assert every_pair.sums.tally.notes["pairs of exposures used"] == 9


def test_two_reductions_of_one_picca_coadd_are_no_pair(tmp_path):
    for number, forest in enumerate(as_picca_writes(observed(1)[0], [1, 2, 3])):
        write_picca(tmp_path / f"delta-{number}.fits", [forest])
    with pytest.raises(qmle.QmleError, match="no pair of exposures"):
        qmle.estimate(tmp_path, KEYS)


def test_two_arms_on_different_grids_are_one_quasar():
    rng = np.random.default_rng(1)
    blue, red = (dense_pairs.random_quasar(rng, 2, start=start) for start in (3880, 3950.3))
    settings = parse_settings(KEYS)
    both = accumulate(blue + red, settings)
    assert both.forests == 1
    np.testing.assert_allclose(both.d, accumulate(blue, settings).d + accumulate(red, settings).d)


def test_removed_rows_and_single_precision_change_nothing():
    survey = flat(observed(4))
    keys = KEYS | {"resolution": {"source": "fixed", "sigma": 45}}

    def stored(forest):
        good = forest.ivar > 0
        wavelength = 10 ** np.log10(forest.wavelength[good]).astype(np.float32).astype(float)
        return replace(
            forest,
            wavelength=wavelength,
            delta=forest.delta[good],
            ivar=forest.ivar[good],
            resolution_matrix=None,
        )

    found, expected = qmle.estimate(map(stored, survey), keys), qmle.estimate(survey, keys)
    assert dense.fisher_error(found.fisher, expected.fisher, found.bins.shape) < 1e-3


FAULTS = {
    r"needs the card EXPID.*--exposures before": lambda f: replace(f, exposure=None),
    r"needs the card NIGHT.*differ_in": lambda f: replace(f, night=None),
    r"does not line up.*resample": lambda f: replace(f, wavelength=f.wavelength + 0.04),
    r"does not line up.*one grid": lambda f: replace(f, wavelength=f.wavelength + 0.4),
    r"does not line up": lambda f: replace(f, wavelength=f.wavelength[0] + 1.6 * np.arange(len(f.ivar)) - 16),
    r"only one has a resolution matrix": lambda f: replace(f, resolution_matrix=None, resolution_sigma=45),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_gets_one_message_with_its_file_and_cure(message):
    (exposures,) = observed(1)
    exposures[1] = replace(FAULTS[message](exposures[1]), source="the odd one")
    with pytest.raises(qmle.QmleError, match=f"^the odd one: .*{message}"):
        qmle.estimate(exposures, KEYS | {"cross_exposure": {"min_overlap": 0.3}})


@pytest.mark.parametrize(
    ("change", "cure"),
    [
        (lambda f: replace(f, night=1), "take `night` out of `cross_exposure.differ_in`"),
        (lambda f: replace(f, id=f.exposure), "share one ID"),
    ],
)
def test_no_pair_at_all_names_the_cure(change, cure):
    with pytest.raises(qmle.QmleError, match=f"no pair of exposures.*{cure}"):
        qmle.estimate([change(forest) for forest in flat(observed(2))], KEYS)


def test_one_table_under_two_numbers_is_warned_of():
    survey = observed(3)
    assert not any("very same δ" in warning for warning in qmle.estimate(flat(survey), KEYS).warnings)
    survey[0][1] = replace(survey[0][0], exposure=99, night=99)
    assert any("very same δ" in warning for warning in qmle.estimate(flat(survey), KEYS).warnings)


def test_every_output_quotes_the_bootstraps_errors(tmp_path):
    write_picca(tmp_path / "delta.fits", flat(observed(12, exposures=4)))
    keys = KEYS | {"iterations": 2, "window_subdivisions": 2, "noise_smoothing_pixels": 5, "bootstrap": 0}
    config, folder = small_survey.write_yaml(tmp_path / "settings.yaml", keys), tmp_path / "out"
    options = ["--config", str(config), "--output", str(folder), "--cores", "1"]
    assert main(["estimate", str(tmp_path / "delta.fits"), *options]) == 0

    result = qmle.read_result(folder)
    covariance, known = result.bootstrap.covariance, np.isfinite(result.power)
    error = np.sqrt(np.diag(covariance))
    assert (
        np.median(error[known] / np.sqrt(np.diag(invert_fisher(result.fisher, result.settings)[0]))[known])
        > 1.2
    )
    np.testing.assert_array_equal(result.covariance, covariance)
    np.testing.assert_allclose(fits.getdata(folder / "power.fits", "POWER")["ERROR"], error)
    np.testing.assert_allclose(Table.read(folder / "power.ecsv")["ERROR"], error)
    (table,) = (folder / "lyspeq").glob("*detailed.txt")
    np.testing.assert_allclose(
        np.loadtxt(table.read_text().splitlines()[-len(error) :])[known, 7], error[known]
    )
    (matrix,) = (folder / "lyspeq").glob("*inversefisher*")
    np.testing.assert_allclose(np.loadtxt(matrix, skiprows=1), np.nan_to_num(covariance), rtol=1e-6)
    desi = fits.getdata(folder / "p1d_qmle_desi.fits", "P1D_BLIND")["E_STAT"]
    assert np.isin(desi[np.isfinite(desi)], error).all()
    assert np.isfinite(result.predict(lambda k, z: 10 + 0 * k)[known]).all()


def test_a_side_bands_bootstrap_adds_to_the_forests():
    forest, sideband = (qmle.estimate(flat(observed(6, seed)), KEYS) for seed in (1, 2))
    both = qmle.subtract_sideband(forest, sideband)
    assert np.isfinite(both.error).any()
    np.testing.assert_allclose(both.covariance, forest.bootstrap.covariance + sideband.bootstrap.covariance)


@pytest.mark.parametrize("spelling", [True, "on", {}, {"differ_in": "Night"}])
def test_the_setting_turns_the_bootstrap_on(spelling):
    settings = parse_settings({"cross_exposure": spelling})
    assert (settings.cross_exposure.differ_in, settings.bootstrap.realizations) == (("night",), 20_000)
    assert parse_settings({"cross_exposure": spelling, "bootstrap": 300}).bootstrap.realizations == 300
