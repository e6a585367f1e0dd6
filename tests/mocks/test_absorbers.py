"""DLAs and metal doublets."""

import numpy as np
from numpy.testing import assert_allclose

from qmle.mocks.contaminants import (
    Dla,
    dla_transmission,
    draw_dlas,
    metal_mean_flux,
    metal_transmission,
    true_power,
)
from qmle.mocks.field import flux_chunks, lay_out
from qmle.mocks.mock_settings import Dlas, Metals
from qmle.theory.lognormal import mean_flux
from qmle.units import LYA_ANGSTROM


def test_a_dla_has_the_equivalent_width_of_the_damping_law():
    # Draine (2011), chapter 9: W = 7.3 Å √(N / 10²⁰ cm⁻²) in the rest frame.
    rest, step = np.linspace(LYA_ANGSTROM - 120, LYA_ANGSTROM + 120, 4801, retstep=True)
    absorbed = 1 - dla_transmission(4 * rest, [Dla(3.0, 20.3, True)])
    wings_beyond = 2 * 120 * absorbed[-1]
    assert_allclose(step * absorbed.sum() + wings_beyond, 7.3 * 10**0.15, rtol=0.01)


def test_dlas_come_at_their_rate_and_completeness():
    rng = np.random.default_rng(0)
    dlas = [dla for _ in range(200) for dla in draw_dlas(Dlas(per_redshift=10, completeness=0.7), 2, 3, rng)]
    assert abs(len(dlas) - 2000) < 4 * np.sqrt(2000)
    assert all(2 < dla.z < 3 and 20.3 < dla.log_column < 22 for dla in dlas)
    share_above_21 = (10**-21 - 10**-22) / (10**-20.3 - 10**-22)
    shares = np.mean([(dla.listed, dla.log_column > 21) for dla in dlas], axis=0)
    assert_allclose(shares, [0.7, share_above_21], atol=4 * 0.5 / np.sqrt(2000))


def test_metals_in_the_forest_have_their_true_mean_and_power():
    metals, z, step, count = Metals(per_1000_kms=3, depth=1.5), 3.0, 10.0, 600
    grid = 400_000 + step * np.arange(4096)
    rng = np.random.default_rng(1)
    through_metals = np.array([metal_transmission(metals, grid, 5.0, rng) for _ in range(count)])
    means = through_metals.mean(axis=1)
    assert abs(means.mean() - metal_mean_flux(metals)) < 4 * means.std() / np.sqrt(count)

    forest = np.concatenate(list(flux_chunks(rng, lay_out(len(grid), step), np.full(len(grid), z), count)))
    k = 2 * np.pi * np.fft.rfftfreq(len(grid), step)[1:481]
    truth = true_power(metals, k, np.array([z]))
    for flux, expected in (
        (through_metals, truth.metals),
        (through_metals * forest / mean_flux(z), truth.forest + truth.metals + truth.product),
    ):
        power = abs(np.fft.rfft(flux / metal_mean_flux(metals) - 1)[:, 1:481]) ** 2 * step / len(grid)
        ratios = (power / expected).reshape(count, 8, -1).mean(axis=2)
        assert np.all(abs(ratios.mean(axis=0) - 1) < 4 * ratios.std(axis=0) / np.sqrt(count))


def test_no_metals_lie_behind_the_quasar():
    # From the red line of Mg II at z = 2 on.
    grid = 299792.458 * np.log(2803.6 * 3 / LYA_ANGSTROM) + 200 + 10.0 * np.arange(2000)
    assert np.all(metal_transmission(Metals(per_1000_kms=10), grid, 2.0, np.random.default_rng(0)) == 1)
