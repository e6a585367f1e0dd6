"""Each kind of term against its formula, and the files that carry the budget."""

from dataclasses import replace
from pathlib import Path

import dense
import numpy as np
import pytest
import small_survey
from astropy.io import fits
from split_survey import chosen, draw, estimate

import qmle
from qmle.inference.smoothing import smooth_power
from qmle.report.outputs import write_outputs
from qmle.settings import parse_settings

CLOSED_FORMS = {"noise_scale": 0.02, "resolution": 0.015}


@pytest.fixture(scope="module")
def stacks():
    return draw(800)


@pytest.fixture(scope="module")
def result(stacks):
    return estimate(stacks)


def values(result, column):
    return result.systematics.terms[column].values


@pytest.mark.parametrize("grid", ["linear", "log"])
def test_the_closed_forms(grid):
    rng = np.random.default_rng(0)
    forests = [dense.random_forest(rng, grid=grid, start=rng.uniform(3880, 3950)) for _ in range(12)]
    forests = [replace(forest, resolution_sigma=35) for forest in forests]
    found = qmle.estimate(forests, small_survey.KEYS | {"systematics": CLOSED_FORMS})
    known = np.isfinite(found.power)
    noise = np.linalg.solve(found.fisher[np.ix_(known, known)], found.sums.b[known]) / 2
    np.testing.assert_allclose(values(found, "E_NOISE_SCALE")[known], 0.02 * noise, rtol=1e-6)
    # The linear grid is DESI's, whose formula takes the pixel for the resolution.
    width = dense.C * 0.8 / (dense.LYA * (1 + found.z)) if grid == "linear" else 35
    expected = 2 * 0.015 * (found.k * width) ** 2 * smooth_power(found)
    np.testing.assert_allclose(values(found, "E_RESOLUTION"), np.where(known, expected, np.nan), rtol=1e-5)


@pytest.mark.parametrize("kind", ["rebinned", "matrix"])
def test_the_resolutions_term_is_what_a_wrong_resolution_does(kind):
    """The spectra are white and nearly free of noise, so P is their variance over the window."""
    wavelength = 4000 * np.exp(2.0 * np.arange(900) / dense.C)
    rng = np.random.default_rng(0)
    deltas = 0.3 * rng.normal(size=(20, len(wavelength)))
    keys = {"k_bins": [0.02, 0.05, 0.06, 0.07, 0.08, 0.1], "z_bins": {"first": 2.3, "width": 0.2, "count": 1}}
    keys |= {"fiducial": "none", "systematics": {"resolution": 0.02}}

    def power(sigma):
        if kind == "rebinned":
            resolution, rebin = {"resolution_sigma": sigma}, {"rebin": 8}
        else:
            kernel = np.exp(-0.5 * (2.0 * np.arange(-8, 9) / sigma) ** 2)
            resolution, rebin = {"resolution_matrix": np.tile(kernel / kernel.sum(), (900, 1))}, {}
        ivar = np.full(len(wavelength), 1e3)
        forests = [qmle.Forest(wavelength=wavelength, delta=d, ivar=ivar, **resolution) for d in deltas]
        return qmle.estimate(forests, keys | rebin)

    found, wrong = power(3.0), power(3.0 * 1.02)
    term = values(found, "E_RESOLUTION") / smooth_power(found)
    # The inner bands are narrow enough for k² at their centre to stand for the band, to a few per cent.
    np.testing.assert_allclose(term[1:4], (wrong.power / found.power - 1)[1:4], rtol=0.1)


def test_a_result_of_format_version_2_infers_its_resolution_or_warns():
    old = qmle.read_result(Path(__file__).parents[1] / "formats/v2")
    again = qmle.apply_systematics(old)
    np.testing.assert_allclose(values(again, "E_RESOLUTION"), values(old, "E_RESOLUTION"), rtol=1e-6)
    assert again.warnings == old.warnings

    not_desi = replace(old, pixel_widths=np.full(3, 10.0))
    assert "may be far too large" in qmle.apply_systematics(not_desi).warnings[-1]
    fixed = parse_settings(dict(old.settings) | {"resolution": {"source": "fixed", "sigma": 3}})
    found = qmle.apply_systematics(replace(not_desi, settings=fixed))
    expected = 0.03 * (3 * old.k) ** 2 * smooth_power(old)
    np.testing.assert_allclose(values(found, "E_RESOLUTION"), np.where(np.isnan(old.power), np.nan, expected))


def test_an_extra_term_called_correction_is_an_error_and_leaves_the_power(result):
    found = qmle.apply_systematics(result, {"extra": [{"name": "correction", "fraction": 0.1}]})
    np.testing.assert_array_equal(found.power, result.power)
    assert list(found.systematics.terms) == ["E_CORRECTION"]


def test_desis_columns_rebuild_the_covariance_and_power_fits_keeps_it_all(result, tmp_path):
    terms = CLOSED_FORMS | {"continuum": 0.01, "noise_add": 0.003, "correction": -0.02}
    found = qmle.apply_systematics(result, terms)
    write_outputs(found, tmp_path)
    with fits.open(tmp_path / "p1d_qmle_desi.fits") as file:
        columns, main = file["SYSTEMATICS"].data, file["P1D_BLIND"].data
        rebuilt = np.diag(columns["E_NOISE_ADD"] ** 2 + columns["E_CONTINUUM_ADD"] ** 2)
        for name in ("DLA_COMPLETENESS", "BAL_COMPLETENESS", "RESOLUTION", "CONTINUUM", "NOISE_SCALE"):
            rebuilt += np.outer(*[columns[f"E_{name}"]] * 2) * (columns["Z"] == columns["Z"][:, None])
        np.testing.assert_allclose(file["COVARIANCE_SYST"].data, rebuilt)
        np.testing.assert_allclose(file["COVARIANCE"].data, file["COVARIANCE_STAT"].data + rebuilt)
        np.testing.assert_allclose(main["E_PK"] ** 2, main["E_STAT"] ** 2 + np.diag(rebuilt))
        np.testing.assert_allclose(columns["E_NOISE_SCALE"], 0.02 * main["PNOISE"])
        np.testing.assert_allclose(main["PCORRECTION"], -0.02 * main["PSMOOTH"])
        header = file["SYSTEMATICS"].header
        assert header["NOTESTIM"] == "E_DLA_COMPLETENESS E_BAL_COMPLETENESS E_CONTINUUM_ADD"
        assert "-0.02 x PSMOOTH" in header["CORRECT"]
    stored = qmle.read_result(tmp_path)
    np.testing.assert_array_equal(stored.total_covariance, found.total_covariance)
    np.testing.assert_array_equal(stored.best_covariance, result.best_covariance)
    np.testing.assert_allclose(stored.power, result.power - 0.02 * smooth_power(result))
    assert stored.settings == found.settings
    assert (tmp_path / "budget.png").exists()
    assert "not estimated: E_DLA_COMPLETENESS, " in (tmp_path / "summary.txt").read_text()


def test_a_second_budget_replaces_the_first(result):
    once = qmle.apply_systematics(result, {"correction": 0.1})
    np.testing.assert_array_equal(qmle.apply_systematics(once).power, once.power)
    np.testing.assert_array_equal(qmle.apply_systematics(once, {}).power, result.power)


def test_a_variants_change_is_smoothed_and_shared(stacks, result):
    most = estimate(chosen(stacks, lambda ids: ids % 10 > 0))
    change = 0.2 * smooth_power(result)
    variant = replace(most, theta=most.theta + change)
    terms = {"dla_completeness": {"variant": "no_mask", "share": 0.15}}
    found = values(qmle.apply_systematics(result, terms, variants={"no_mask": variant}), "E_DLA_COMPLETENESS")
    error = qmle.compare(variant, result).difference.error
    known = np.isfinite(found)
    smoothed, raw = (
        np.mean(((x - change)[known] / error) ** 2) for x in (found / 0.15, variant.power - result.power)
    )
    assert smoothed < raw / 2


def test_a_correction_from_two_mocks_is_relative_and_may_have_other_bins(result):
    fitted = estimate(draw(300, seed=1), k_bins=[0, 0.002, 0.005, 0.012, 0.02, 0.03])
    true = replace(fitted, theta=fitted.theta - 0.03 * smooth_power(fitted))
    terms = {"correction": {"variant": "true", "baseline": "fitted"}}
    found = qmle.apply_systematics(result, terms, variants={"true": true, "fitted": fitted})
    np.testing.assert_allclose(found.power, result.power - 0.03 * smooth_power(result), rtol=1e-4)


def test_a_term_waits_for_its_variant_and_outlasts_a_side_band(result):
    waiting = qmle.apply_systematics(result, CLOSED_FORMS | {"continuum": {"variant": "order0"}})
    assert "E_CONTINUUM" in waiting.systematics.not_estimated
    assert "--variant order0=FOLDER" in waiting.warnings[-1]
    done = qmle.apply_systematics(waiting, variants={"order0": replace(result, theta=result.theta + 0.1)})
    assert done.warnings == result.warnings
    less = qmle.subtract_sideband(done, estimate(draw(50, seed=3)))
    np.testing.assert_array_equal(values(less, "E_CONTINUUM"), values(done, "E_CONTINUUM"))
    np.testing.assert_allclose(
        values(less, "E_RESOLUTION") / smooth_power(less), values(done, "E_RESOLUTION") / smooth_power(done)
    )
    with pytest.raises(qmle.QmleError, match="side band is subtracted from only one"):
        qmle.apply_systematics(less, variants={"order0": result})
    blinded = replace(result, sums=replace(result.sums, blinded=True))
    with pytest.raises(qmle.QmleError, match="only one of the two is blinded"):
        qmle.apply_systematics(waiting, variants={"order0": blinded})
    with pytest.raises(qmle.QmleError, match="needs the variant order1; those that it names are: order0"):
        qmle.apply_systematics(waiting, variants={"order1": result})


def test_a_table_is_interpolated_in_ln_k_and_z(result, tmp_path):
    def truth(z, k):
        return z * np.log(k / 1e-4)

    rows = [f"{z};{k};{truth(z, k)}".replace(".", ",") for z in (2.4, 2.2) for k in (0.001, 0.05, 0.01)]
    (tmp_path / "métaux.csv").write_text("\r\n".join(["Z;k [s/km];value", *rows]), encoding="utf-16")
    term = {"name": "metals", "table": tmp_path / "métaux.csv", "correlated": False}
    found = qmle.apply_systematics(result, {"extra": [term]})
    np.testing.assert_allclose(found.systematics.covariance, np.diag(truth(result.z, result.k) ** 2))
    assert found.warnings == result.warnings
    qmle.write_result(found, tmp_path)
    assert qmle.read_result(tmp_path).systematics.terms["E_METALS"].recipe == "the table métaux.csv"


def test_a_short_table_is_held_at_its_edge_with_a_warning(result, tmp_path):
    (tmp_path / "table.txt").write_text("k fraction\n0.001 0.01\n0.01 0.01\n")
    found = qmle.apply_systematics(result, {"continuum": {"table": tmp_path / "table.txt"}})
    np.testing.assert_allclose(values(found, "E_CONTINUUM"), 0.01 * smooth_power(result))
    assert "does not reach 8 of the bins" in found.warnings[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2.2 0.01 0.3\n2.2 0.02 0.3\n", "head them z, k"),
        ("k fraction\n0.01 2\n0.02 3\n", "not in per cent"),
        ("k[h/Mpc] value\n0.1 2\n0.2 3\n", "k is in h/Mpc"),
        ("k value\n0.1 2\n0.9 3\n", "covers none of the result's bins"),
        ("k value\n0.01 2\n0.01 3\n", "two rows with the same z and k"),
        ("k value\n0.01 2\n0.02 nan\n", "line 3"),
    ],
)
def test_a_doubtful_table_is_refused(result, tmp_path, text, message):
    (tmp_path / "table.txt").write_text(text)
    with pytest.raises(qmle.QmleError, match=message):
        qmle.apply_systematics(result, {"continuum": {"table": tmp_path / "table.txt"}})


def test_a_result_of_format_version_1_needs_its_pixel_width():
    old = qmle.read_result(Path(__file__).parents[1] / "formats/v1")
    with pytest.raises(qmle.QmleError, match="pixel_angstrom"):
        qmle.apply_systematics(old, CLOSED_FORMS)
    found = qmle.apply_systematics(old, CLOSED_FORMS | {"pixel_angstrom": 0.8})
    expected = 0.03 * (old.k * dense.C * 0.8 / dense.LYA / (1 + old.z)) ** 2 * smooth_power(old)
    np.testing.assert_allclose(values(found, "E_RESOLUTION"), np.where(np.isnan(old.power), np.nan, expected))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"noise_scale": 2}, "noise_scale: must be less than 1"),
        ({"continuum": "no_mask"}, r"write \{variant: NAME\}"),
        ({"continuum": {"share": 0.15}}, "exactly one of"),
        ({"continuum": {"fraction": 0.1, "baseline": "a"}}, "no effect without `variant`"),
        ({"extra": [{"name": "Continuum", "fraction": 0.1}]}, "is taken"),
    ],
)
def test_bad_terms_are_refused(given, message):
    with pytest.raises(qmle.QmleError, match=message):
        parse_settings({"systematics": given})
