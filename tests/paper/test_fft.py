"""The FFT estimator against closed forms and against picca."""

import fitsio
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qmle.bins import Bins
from qmle.forest import ForestStack
from qmle.paper.fft import FftSums, chunk_powers, fft_sums
from qmle.units import C_KMS, spectrograph_window

BINS = Bins(np.linspace(0, 0.06, 7), np.array([2.2, 2.4, 2.6]), 0.2)
V = 50.0 * np.arange(200)


def stack_of(deltas, **changes):
    fields = {"wavelength": 4060 * np.exp(V / C_KMS), "ivar": np.full(200, 1e30), "resolution_sigma": 20.0}
    return ForestStack(deltas=deltas, ids=np.arange(len(deltas)), **fields | changes)


def test_one_wave():
    k = 2 * np.pi * np.arange(1, 101) / 10000
    wave = 0.3 * spectrograph_window(k[19], 20, 50) * np.cos(k[19] * V + 1)
    sums = fft_sums([stack_of(wave[None])], BINS, chunks=1, theory=lambda k, z: np.outer(z, k**2))
    band = k[(k >= 0.01) & (k < 0.02)]
    assert_allclose(sums.power[6:12], [0, 0.3**2 * 10000 / 4 / len(band), 0, 0, 0, 0], atol=1e-9)
    assert_allclose([sums.k[7], sums.theory[7]], [band.mean(), sums.z[7] * np.mean(band**2)])
    assert np.isnan(np.r_[sums.power[:6], sums.power[12:], sums.error]).all()


def test_uneven_masked_noise_averages_to_zero_with_the_gaussian_error():
    rng, forests = np.random.default_rng(0), 3000
    sigma, good = rng.uniform(0.9, 1.1, 200), np.arange(200) % 50 != 20
    deltas = np.where(good, rng.normal(size=(forests, 200)) * sigma, np.nan)
    sums = fft_sums([stack_of(deltas, ivar=good / sigma**2)], BINS, chunks=1)
    assert np.all(abs(sums.power / sums.error)[6:12] < 4)
    k = 2 * np.pi * np.arange(1, 16) / 10000
    noise = 50 * np.mean(good * sigma**2) / spectrograph_window(k, 20, 50) ** 2
    assert sums.error[6] == pytest.approx(
        np.sqrt(np.mean(noise**2) / (15 * forests)), rel=4 / np.sqrt(forests)
    )


@pytest.mark.parametrize("wavelength", [4060 * np.exp(V / C_KMS), 4060 + 0.8 * np.arange(200)])
def test_removed_rows_reversed_order_and_batches_change_nothing(wavelength, tmp_path):
    good = abs(np.arange(200) - 60) > 25
    deltas = np.random.default_rng(0).normal(size=(6, 200))
    whole = fft_sums([stack_of(deltas, wavelength=wavelength, ivar=1.0 * good)], BINS, chunks=2)
    kept = np.flatnonzero(good)[::-1]
    first, second = (
        fft_sums(
            [stack_of(part[:, kept], wavelength=wavelength[kept], ivar=np.ones(len(kept)))], BINS, chunks=2
        )
        for part in (deltas[:2], deltas[2:])
    )
    np.savez(tmp_path / "sums.npz", **vars(first))
    with np.load(tmp_path / "sums.npz") as stored:
        total = FftSums(**stored) + second
    assert_allclose([total.power, total.error], [whole.power, whole.error])


def test_window_of_a_resolution_matrix():
    stack = stack_of(np.zeros((1, 200)), resolution_matrix=np.tile([0.25, 0.5, 0.25], (200, 1)))
    [chunk] = chunk_powers(stack, 1)
    assert_allclose(chunk.window_squared, np.cos(chunk.k * 25) ** 4, atol=1e-10)


def test_boss_forests_against_picca(shared):
    """picca cuts at 3600 Å and makes up to three chunks of 75 pixels or more. It leaves noise to DIFF."""
    forests = {}
    with fitsio.FITS(shared / "data/picca/boss_pk1d/delta_Pk1D.fits.gz") as file:
        for table in file[1:]:
            header, data = table.read_header(), table.read()
            data = data[10 ** data["LOGLAM"] > 3600]
            forests[header["THING_ID"], header["MEANRESO"]] = ForestStack(
                wavelength=10 ** data["LOGLAM"],
                deltas=data["DELTA"][None],
                ivar=data["IVAR"],
                ids=np.zeros(1),
                resolution_sigma=header["MEANRESO"],
            )
    with fitsio.FITS(shared / "data/picca/boss_pk1d_fft/Pk1D.fits.gz") as file:
        references = [(table.read_header(), table.read()[1:]) for table in file[1:]]
    assert len(references) == 69
    for header, picca in references:
        stack = forests[header["LOS_ID"], header["MEANRESO"]]
        count = min(3, len(stack.ivar) // 75)
        chunk = list(chunk_powers(stack, count))[header["CHUNK_ID"]]
        assert chunk.z == pytest.approx(header["MEANZ"], rel=1e-12)
        assert_allclose(chunk.k, picca["K"], rtol=1e-9)
        assert_allclose(chunk.raw[0], picca["PK_RAW"], rtol=1e-9)
        assert_allclose(chunk.window_squared, picca["COR_RESO"], rtol=1e-9)
