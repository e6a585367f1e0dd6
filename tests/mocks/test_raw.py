"""Raw mocks, in memory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qmle
from qmle.errors import QmleError
from qmle.mocks import raw_observing
from qmle.mocks.contaminants import dla_transmission
from qmle.mocks.raw_observing import near_sky_line
from qmle.mocks.raw_quasars import draw_quasars, healpix_pixel
from qmle.mocks.raw_settings import parse_raw_mocks
from qmle.mocks.raw_spectra import generate_piece, true_forests
from qmle.theory.lognormal import flux_power
from qmle.units import C_KMS, velocity

EFFECTS = ("forest", "emission_lines", "dlas", "metals", "bal", "sky_lines", "source_noise")
BARE = dict.fromkeys(EFFECTS, False) | {"bad_pixel_fraction": 0}
EVERYTHING = {"dlas": {"per_redshift": 3}, "bal": {"probability": 1}}


def made(**keys):
    return generate_piece(parse_raw_mocks({"count": 4, "arms": ["B"], "z_qso_min": 2.6} | keys), 0)


def pulls(piece):
    """The noise over its reported σ, for mocks without absorption. Shape (exposures, quasars, pixels)."""
    arm = piece.arms["B"]
    return (arm.flux - piece.continua[:, raw_observing.ARMS["B"]]) * np.sqrt(arm.ivar)


@pytest.mark.parametrize("resolution", [0, 3])
@pytest.mark.parametrize("k", [0.001, 0.012, 0.025])
def test_the_matrix_does_to_a_wave_what_the_spectrograph_does(resolution, k):
    sampler, pixels = raw_observing.sampler(resolution), velocity(raw_observing.WAVELENGTH)
    smoothed = sampler.sample(np.cos(k * sampler.fine_velocity)[None].astype(np.float32))[0]
    by_matrix = np.zeros(len(pixels) + 10)
    for diagonal, values in enumerate(raw_observing.reported_matrix(resolution)):
        by_matrix[diagonal : diagonal + len(pixels)] += values * np.cos(k * pixels)
    below_half_nyquist = k * C_KMS * 0.8 / raw_observing.WAVELENGTH < np.pi / 2
    below_half_nyquist[:5] = below_half_nyquist[-5:] = False
    assert_allclose(by_matrix[5:-5][below_half_nyquist], smoothed[below_half_nyquist], atol=2e-4)


@pytest.mark.parametrize("effect", ["dlas", "metals", "bal", "emission_lines", "forest"])
def test_turning_one_effect_off_leaves_the_others_as_they_were(effect):
    quiet = EVERYTHING | {"noise": 1e-6, "sky_lines": False}
    on, off = made(**quiet), made(**quiet | {effect: False})
    alone = made(**quiet | BARE | {effect: EVERYTHING.get(effect, True)})
    factor = alone.arms["B"].flux / made(**quiet | BARE).arms["B"].flux
    assert np.array_equal(on.arms["B"].bad, off.arms["B"].bad)
    assert abs(factor - 1).max() > 0.1
    # Smoothing and multiplying do not commute where two sharp absorbers overlap.
    assert np.median(abs(on.arms["B"].flux - off.arms["B"].flux * factor)) < 1e-3


def test_dlas_lie_where_the_truth_says():
    piece = made(**BARE | {"dlas": {"per_redshift": 3}, "noise": 1e-6})
    through = [
        dla_transmission(raw_observing.WAVELENGTH[raw_observing.ARMS["B"]], quasar.dlas)
        for quasar in piece.quasars
    ]
    assert np.min(through) < 1e-6
    seen = piece.arms["B"].flux[0] / piece.continua[:, raw_observing.ARMS["B"]]
    # Further to the blue lies Lyβ, which is narrow enough for the spectrograph to change it.
    beyond_beta = [
        raw_observing.WAVELENGTH[raw_observing.ARMS["B"]] > 1040 * (1 + quasar.z) for quasar in piece.quasars
    ]
    assert_allclose(seen[beyond_beta], np.array(through)[beyond_beta], atol=0.01)


def test_ivar_is_right_but_on_the_sky_lines():
    piece = made(**BARE | {"count": 40, "source_noise": True, "sky_lines": True, "emission_lines": True})
    on_lines = near_sky_line()[raw_observing.ARMS["B"]]
    clean = pulls(piece)[..., ~on_lines]
    assert abs(clean.var() - 1) < 4 * np.sqrt(2 / clean.size)
    assert pulls(piece)[..., on_lines].var() > 1.3
    assert np.corrcoef(piece.continua[:, 2000], 1 / piece.arms["B"].ivar[0, :, 2000])[0, 1] > 0.999


def test_exposures_are_independent_and_make_the_same_coadd():
    coadds, exposures = made(**BARE), made(**BARE, exposures=3)
    assert_allclose(exposures.arms["B"].coadd().flux, coadds.arms["B"].flux, atol=1e-5)
    assert_allclose(exposures.arms["B"].coadd().ivar, coadds.arms["B"].ivar, rtol=1e-5)
    shared = made(**BARE, exposures={"count": 3, "per_night": 2, "shared_noise": 0.4})
    for piece, share in ((exposures, 0), (shared, 0.4)):
        rows = pulls(piece).reshape(3, -1)
        expected = [[1, share, 0], [share, 1, 0], [0, 0, 1]]
        assert_allclose(np.cov(rows), expected, atol=4 * np.sqrt(2 / rows.shape[1]))


def test_a_faulty_petal_misreports_its_noise():
    healthy, faulty = made(count=12), made(count=12, petals={"faulty": [0, 1, 2, 3, 4], "noise_error": 0.05})
    factors = [1.05**2 if quasar.petal < 5 else 1 for quasar in faulty.quasars]
    assert len(set(factors)) == 2
    assert np.array_equal(healthy.arms["B"].flux, faulty.arms["B"].flux)
    assert_allclose((healthy.arms["B"].ivar / faulty.arms["B"].ivar).mean(axis=2)[0], factors, rtol=1e-5)


def test_quasars_lie_in_their_healpix_pixel():
    healpy = pytest.importorskip("healpy")
    mocks = parse_raw_mocks({"count": 16384 * 5, "quasars_per_file": 5})
    for piece in (0, 1, 2, 1234, 4096, 9999, 16383):
        for quasar in draw_quasars(mocks, piece):
            assert healpy.ang2pix(64, quasar.ra, quasar.dec, nest=True, lonlat=True) == healpix_pixel(piece)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"arms": ["R"]}, "arms"), ({"count": 10**7}, "quasars_per_file"), ({"dla": True}, "dlas")],
)
def test_bad_settings_are_named(keys, cause):
    with pytest.raises(QmleError, match=cause):
        parse_raw_mocks(keys)


@pytest.mark.slow
def test_true_deltas_have_the_true_power():
    keys = {"count": 600, "z_qso_min": 2.7, "z_qso_max": 2.75, "arms": ["B"], "noise": 0.05}
    mocks = parse_raw_mocks(keys | {"metals": False, "source_noise": False})
    forests = [
        each for piece in range(mocks.pieces) for each in true_forests(mocks, generate_piece(mocks, piece))
    ]
    settings = {
        "k_bins": {"linear_count": 16, "linear_width": 0.003, "log_count": 0},
        "z_bins": {"first": 2.2, "width": 0.2, "count": 3},
        "fiducial": "lognormal",
        "iterations": 1,
    }
    result = qmle.estimate(forests, settings)
    k = 0.003 * (np.arange(9) + 0.5)
    truth = flux_power(k, 2.4)
    ratio = np.reshape(result.theta, (3, 16))[1, :9] / truth
    # The log-normal flux scatters more than a Gaussian field, and in all bands together.
    error = np.reshape(result.error, (3, 16))[1, :9] / truth
    assert np.all(abs(ratio) < 4 * 1.5 * error)
