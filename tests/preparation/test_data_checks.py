"""Data that are well formed but wrong: each gets the right answer, a warning or a refusal."""

import re
from dataclasses import replace

import astropy.units as u
import desi_forests
import numpy as np
import pytest
from astropy.table import Column, MaskedColumn
from desi_forests import KEYS

import qmle
from qmle import QmleError
from qmle.records.findings import COPIES, UNMATCHED_IDS

HEALTHY = desi_forests.sample()


def changed(forests=HEALTHY, **fields):
    """Each field is a value, or a function of the forest."""
    return [replace(f, **{k: v(f) if callable(v) else v for k, v in fields.items()}) for f in forests]


def with_pixels(forest, pixels, value):
    delta = forest.delta.copy()
    delta[pixels] = value
    return replace(forest, delta=delta)


def warnings_of(forests, **keys):
    return " ".join(qmle.estimate(forests, KEYS | keys).warnings)


@pytest.fixture(scope="module")
def healthy():
    return qmle.estimate(HEALTHY, KEYS)


@pytest.mark.parametrize("noise", [1e-4, 0.03, 0.15, 2])
@pytest.mark.parametrize("amplitude", [0.03, 0.12, None])
def test_healthy_data_get_no_warning_whatever_the_fiducial(noise, amplitude):
    fiducial = "none" if amplitude is None else KEYS["fiducial"] | {"A": amplitude}
    assert warnings_of(desi_forests.sample(400, noise, 150), fiducial=fiducial) == ""


def test_chi2_is_one_and_the_mean_is_zero(healthy):
    diagnostics = healthy.sums.diagnostics
    assert diagnostics.chi2_counts.sum() == 30
    assert all(abs(rating.chi2 - 1) < 4 * np.sqrt(2 / 298) for rating in diagnostics.worst)
    mean = diagnostics.profiles["all"]
    means = [forest.delta.mean() for forest in HEALTHY]
    assert mean.mean[0] == pytest.approx(np.mean(means), abs=1e-3)
    assert mean.error(0)[0] == pytest.approx(np.std(means) / np.sqrt(30), rel=0.05)


@pytest.mark.parametrize("factor", [2, 7, 0.25])
def test_summed_matrices_are_normalised(healthy, factor):
    result = qmle.estimate(changed(resolution_matrix=lambda f: factor * f.resolution_matrix), KEYS)
    np.testing.assert_allclose(result.power, healthy.power, rtol=1e-4)
    assert "does not sum to one: 30" in " ".join(result.warnings)


@pytest.mark.parametrize("blank", [0, np.nan, -1])
def test_blank_rows_under_masks_are_as_if_intact(blank):
    good = np.arange(300) % 20 != 7
    masked = changed(ivar=lambda f: f.ivar * good)
    blanked = changed(masked, resolution_matrix=lambda f: np.where(good[:, None], f.resolution_matrix, blank))
    result = qmle.estimate(blanked, KEYS)
    np.testing.assert_allclose(result.power, qmle.estimate(masked, KEYS).power, rtol=1e-4)
    assert not result.warnings


@pytest.mark.parametrize("source", ["auto", "matrix"])
@pytest.mark.parametrize("factor", [2, 3])
def test_a_matrix_that_was_not_rebinned_with_its_pixels_gives_way_to_the_header(source, factor):
    def means(name):
        return lambda f: getattr(f, name).reshape(300 // factor, factor, -1).mean(axis=1).squeeze()

    rebinned = changed(**{name: means(name) for name in ("wavelength", "delta", "resolution_matrix")})
    rebinned = changed(rebinned, ivar=np.full(300 // factor, factor / 0.15**2))
    result = qmle.estimate(rebinned, KEYS | {"resolution": source})
    np.testing.assert_array_equal(
        result.power, qmle.estimate(rebinned, KEYS | {"resolution": "header"}).power
    )
    assert "does not fit their pixels" in " ".join(result.warnings)


def test_a_header_in_another_unit_does_not_displace_a_good_matrix(healthy):
    for sigma in (0.65, 3000):
        np.testing.assert_array_equal(
            qmle.estimate(changed(resolution_sigma=sigma), KEYS).power, healthy.power
        )


@pytest.mark.parametrize("sigma", [None, 2500, 47000])
def test_forests_without_a_usable_resolution_are_skipped_and_all_of_them_refused(sigma):
    plain = changed(resolution_matrix=None)
    result = qmle.estimate(changed(plain[:1], resolution_sigma=sigma, source="odd.fits") + plain[1:], KEYS)
    np.testing.assert_allclose(result.power, qmle.estimate(plain[1:], KEYS).power)
    assert result.sums.tally.skipped.total() == 1
    assert "1 (first in odd.fits)" in result.warnings[0]
    with pytest.raises(QmleError, match=r"odd\.fits: .*MEANRESO"):
        qmle.estimate(changed(plain, resolution_sigma=sigma, source="odd.fits"), KEYS | {"bootstrap": 9})


@pytest.mark.parametrize("id_", [lambda f: f.id, None])
@pytest.mark.parametrize(
    "stored", [lambda x: x, lambda x: x.astype(np.float32), lambda x: np.round(x, 3), lambda x: x[::-1]]
)
def test_copies_are_used_once(healthy, stored, id_):
    originals = changed(id=id_)
    copies = changed(
        originals[:9], delta=lambda f: stored(f.delta), wavelength=lambda f: stored(f.wavelength)
    )
    result = qmle.estimate(originals + copies, KEYS)
    np.testing.assert_allclose([result.power, result.error], [healthy.power, healthy.error])
    assert result.sums.tally.skipped == {COPIES.sentence: 9}
    assert not result.warnings


SKY_LINE = 1.0 * (abs(np.arange(300) - 150) < 4)
DOUBTFUL = {
    "σ for IVAR": (changed(ivar=lambda f: f.ivar**-0.5), "noise is too high"),
    "twice the variance": (changed(ivar=lambda f: f.ivar / 2), "noise is too high"),
    "half the variance": (changed(ivar=lambda f: f.ivar * 2), "noise is too low"),
    "a hundredth of it": (changed(ivar=lambda f: f.ivar * 100), "noise is too low"),
    "one forest's noise too high": (
        changed(HEALTHY[:1], ivar=lambda f: f.ivar / 30) + HEALTHY[1:],
        "overstated",
    ),
    "δ in per cent": (changed(delta=lambda f: 100 * f.delta), "χ² far above"),
    "a spike": ([with_pixels(HEALTHY[0], 9, 6), *HEALTHY[1:]], r"forest: 1 .*cuts\.outlier_sigma"),
    "-999": ([with_pixels(HEALTHY[0], [3, 90], -999), *HEALTHY[1:]], r"forest: 2 .*cuts\.outlier_sigma"),
    "1e30": ([with_pixels(HEALTHY[0], 3, 1e30), *HEALTHY[1:]], r"10⁸: 1 .*cuts\.outlier_sigma"),
    "a run of zeros": ([with_pixels(HEALTHY[0], slice(20, 28), 0), *HEALTHY[1:]], "does: 8 .*fill values"),
    "scattered -1": ([with_pixels(HEALTHY[0], slice(0, 300, 9), -1), *HEALTHY[1:]], "does: 34 .*fill values"),
    "flux": (changed(delta=lambda f: 0.8 * (1 + f.delta)), r"mean of δ is 0\.[78].*probably flux"),
    "one forest of flux": (changed(HEALTHY[:1], delta=lambda f: 1 + f.delta), "probably flux"),
    "a wrong mean flux": (
        changed(delta=lambda f: 0.88 * (1 + f.delta) - 1),
        r"mean of δ is -0\.1.*mean flux",
    ),
    "a sky line": (changed(delta=lambda f: f.delta + SKY_LINE - 0.02), r"at 42[12]\d Å in the observed"),
    "σ in Å": (changed(resolution_matrix=None, resolution_sigma=0.64), "probably in Å"),
    "FWHM beside a matrix": (changed(resolution_sigma=110), "far narrower than MEANRESO"),
    "exposures": (
        HEALTHY + changed(desi_forests.sample(5, seed=1)),
        "same quasar in wavelength: 5.*cross_exposure",
    ),
    "copies under new IDs": (HEALTHY + changed(HEALTHY[:4], id=lambda f: -f.id), "under another ID: 4"),
    "beyond Lyα": (changed(z_qso=2.48), r"both sides.*cuts\.rest_frame"),
    "a side band among forests": (changed(HEALTHY[:5], z_qso=2.2) + HEALTHY[5:], r"cuts\.rest_frame"),
}


@pytest.mark.parametrize("fault", DOUBTFUL)
def test_a_doubt_is_said_with_its_cause(fault):
    forests, pattern = DOUBTFUL[fault]
    assert re.search(pattern, warnings_of(forests))


@pytest.mark.parametrize(
    ("fault", "cuts"),
    [
        ("a spike", {"outlier_sigma": 7}),
        ("1e30", {"outlier_sigma": 7}),
        ("a run of zeros", {"outlier_sigma": 7}),
        ("beyond Lyα", {"rest_frame": [1050, 1210]}),
    ],
)
def test_the_cure_that_is_named_ends_the_warning(fault, cuts):
    assert warnings_of(DOUBTFUL[fault][0], cuts=cuts) == ""


@pytest.mark.parametrize("fill", [-999, 9e7, 1e20, -3.4e38, 1e300])
def test_no_fill_value_breaks_the_bootstrap(fill):
    result = qmle.estimate([with_pixels(HEALTHY[0], 3, fill), *HEALTHY[1:]], KEYS | {"bootstrap": 100})
    assert np.isfinite(result.best_covariance).all()
    assert "cuts.outlier_sigma" in result.warnings[0]
    if abs(fill) > 1e8:
        masked = qmle.estimate([with_pixels(HEALTHY[0], 3, np.nan), *HEALTHY[1:]], KEYS)
        np.testing.assert_allclose(result.power, masked.power)


def test_side_bands_and_arms_get_no_warning():
    assert warnings_of(changed(z_qso=2.2)) == ""
    blue, red = (
        changed(ivar=lambda f, part=part: f.ivar * part) for part in (np.r_[:300] < 170, np.r_[:300] > 150)
    )
    assert warnings_of(blue + red) == ""


def test_a_result_without_a_usable_bin_says_so():
    keys = {"k_bins": {"linear_count": 40, "linear_width": 2e-5}}
    assert "No bin has a usable estimate" in warnings_of(HEALTHY[:2], **keys)


def test_excluded_ids_that_match_nothing_are_counted():
    result = qmle.estimate(HEALTHY, KEYS | {"cuts": {"exclude_ids": [1, 777, 778]}})
    assert (result.forests, result.sums.tally.notes[UNMATCHED_IDS.sentence], result.warnings) == (29, 2, ())
    assert "not one matches" in warnings_of(HEALTHY, cuts={"exclude_ids": [777]})


def test_quantities_columns_and_names_give_the_plain_result(healthy):
    dressed = changed(
        wavelength=lambda f: (f.wavelength * u.AA).to(u.nm),
        delta=lambda f: MaskedColumn(f.delta),
        ivar=lambda f: f.ivar * u.one,
        resolution_sigma=lambda f: f.resolution_sigma * 1000 * u.m / u.s,
        z_qso=np.float32(2.8),
        id=lambda f: f"J0100+{f.id}",
    )
    np.testing.assert_allclose(qmle.estimate(dressed, KEYS).power, healthy.power, rtol=1e-4)
    in_nm = changed(wavelength=lambda f: Column(f.wavelength / 10, unit="nm"))
    np.testing.assert_allclose(qmle.estimate(in_nm, KEYS).power, healthy.power, rtol=1e-4)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"resolution_sigma": 0.6 * u.AA}, "forest 1: resolution_sigma is in Angstrom; give it in km/s"),
        ({"delta": np.ones(300) * u.Jy}, "delta is in Jy"),
        ({"delta": ["a"] * 300}, "delta must hold numbers"),
        ({"z_qso": [2, 3]}, "z_qso must be one number"),
    ],
)
def test_what_cannot_be_converted_is_refused(fields, message):
    with pytest.raises(QmleError, match=message):
        qmle.estimate(changed(**fields), KEYS)


def test_a_piece_across_too_many_z_bins_is_refused():
    with pytest.raises(QmleError, match=r"crosses 19\d z bins"):
        qmle.estimate(HEALTHY, KEYS | {"z_bins": {"first": 2.3, "width": 0.001, "count": 400}})


@pytest.mark.parametrize("id_", [float(2**53), 39627890123456789.0, np.float32(2**24)])
def test_an_id_that_may_have_lost_digits_as_a_float_is_refused(id_):
    with pytest.raises(QmleError, match="lost digits"):
        qmle.estimate([replace(HEALTHY[0], id=id_)], KEYS)
    with pytest.raises(QmleError, match="lost digits"):
        qmle.estimate(HEALTHY[:1], KEYS | {"cuts": {"exclude_ids": [id_]}})


def test_an_id_that_a_float_holds_exactly_is_that_number():
    forests = [replace(HEALTHY[0], id=float(2**53 - 1)), HEALTHY[1]]
    assert qmle.estimate(forests, KEYS | {"cuts": {"exclude_ids": [2**53 - 1]}}).forests == 1


def test_several_labels_of_blinding_give_a_label_of_their_own_in_any_order():
    forests = [replace(forest, blinding=f"desi_y{1 + 2 * (n % 2)}") for n, forest in enumerate(HEALTHY[:6])]
    for sample in (forests, forests[::-1]):
        result = qmle.estimate(sample, KEYS)
        assert result.blinding == "desi_y1 + desi_y3"
        assert "several labels of blinding" in result.warnings[-1]
    assert warnings_of([*forests[::2], *HEALTHY[6:]]) == ""


@pytest.mark.parametrize(("z", "warns"), [(2.4, True), (4.7, False)])
def test_a_clear_stretch_of_one_forest_is_ordinary_at_high_redshift(z, warns):
    """There the mean flux is 0.2, so δ reaches 4 wherever nothing absorbs."""
    wavelength = 1215.67 * (1 + z) * np.exp(np.arange(-400, 400) * 30 / 299_792.458)
    delta = np.random.default_rng(0).normal(0, 0.5, len(wavelength))
    delta[380:440] += 2.8
    forest = qmle.Forest(wavelength=wavelength, delta=delta - delta.mean(), ivar=np.full(800, 4.0))
    keys = {"k_bins": [0, 0.01, 0.02], "z_bins": {"first": z, "width": 0.6, "count": 1}}
    keys["resolution"] = {"source": "fixed", "sigma": 10}
    assert ("The mean of δ" in " ".join(qmle.estimate([forest], keys).warnings)) == warns
