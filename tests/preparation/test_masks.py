"""Masks by interval and by absorber."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import voigt_profile

import qmle
from qmle.preparation.intake import as_stack
from qmle.preparation.masks import with_masks
from qmle.records.tally import Tally
from qmle.settings import parse_settings
from qmle.theory.absorbers import LYMAN_ALPHA

WAVELENGTH = 4200 + 0.8 * np.arange(500)
SETTINGS = {"k_bins": [0, 0.005, 0.015, 0.03], "z_bins": {"first": 2.6, "width": 0.6, "count": 1}}


def forest(id_, **changes):
    delta = 0.3 * np.random.default_rng(len(str(id_))).normal(size=len(WAVELENGTH))
    fields = {"wavelength": WAVELENGTH, "delta": delta, "ivar": np.full(len(delta), 25.0), "id": id_}
    return qmle.Forest(**fields | {"z_qso": 3.0, "resolution_sigma": 40.0} | changes)


def voigt_transmission(z, log_nhi):
    """τ = N (π e² / m c) f φ(ν), in cgs units, for b = 30 km/s."""
    centre, frequency = 2.99792458e18 / 1215.67, 2.99792458e18 / WAVELENGTH * (1 + z)
    profile = voigt_profile(frequency - centre, centre * 30 / 299792.458 / np.sqrt(2), 6.265e8 / (4 * np.pi))
    return np.exp(-(10**log_nhi) * 0.026540 * 0.4164 * profile)


def test_the_mask_has_the_published_width():
    assert LYMAN_ALPHA.equivalent_width(2.5, 21) == pytest.approx(7.3 * np.sqrt(10) * 3.5, rel=0.005)


def test_intervals_equal_masking_by_hand_and_are_counted():
    masks = {"observed": [[4300.1, 4310.1], [4305, 4308], [9000, 9100]], "rest_frame": [1120.1, 1125.1]}
    by_hand = ((WAVELENGTH > 4300.1) & (WAVELENGTH < 4310.1)) | (abs(WAVELENGTH / 4 - 1122.6) < 2.501)
    masked = qmle.estimate([forest(1)], SETTINGS | {"masks": masks})
    expected = qmle.estimate([forest(1, ivar=25.0 * ~by_hand)], SETTINGS)
    np.testing.assert_allclose(masked.power, expected.power, rtol=1e-6)
    notes = masked.sums.tally.notes
    assert notes["pixels masked by masks.observed"] == 12
    assert notes["pixels masked by masks.rest_frame"] == by_hand.sum() - 12


def test_a_rest_frame_mask_needs_a_redshift():
    with pytest.raises(qmle.QmleError, match=r"masks.rest_frame needs .*input.catalogue"):
        qmle.estimate([forest(1, z_qso=None)], SETTINGS | {"masks": {"rest_frame": [1120, 1125]}})


def test_an_absorbers_core_is_masked_and_its_wings_divided_out():
    clean, transmission = forest("Q1"), voigt_transmission(2.6, 20.8)
    absorbed = as_stack(replace(clean, delta=(1 + clean.delta) * transmission - 1))
    masks = {"absorbers": [["Q1", 2.6, 20.8], ["Q2", 2.5, 21]]}
    stack = with_masks(absorbed, parse_settings(SETTINGS | {"masks": masks}), Tally())
    good = stack.ivar > 0
    np.testing.assert_array_equal(good, abs(WAVELENGTH - 1215.67 * 3.6) > 7.32 * 10**0.4 * 3.6 / 2)
    np.testing.assert_allclose(stack.deltas[0, good], clean.delta[good], atol=1e-3)
    np.testing.assert_allclose(stack.ivar[good], 25 * transmission[good] ** 2, rtol=1e-3)

    masks |= {"correct_wings": False, "absorber_width": 2}
    wider = with_masks(absorbed, parse_settings(SETTINGS | {"masks": masks}), Tally())
    np.testing.assert_array_equal(wider.deltas, absorbed.deltas)
    assert np.sum(wider.ivar == 0) == pytest.approx(2 * np.sum(~good), abs=2)


def test_only_the_listed_quasar_of_forests_on_one_grid_is_masked():
    settings = SETTINGS | {"masks": {"absorbers": [[22, 2.6, 20.8]]}}
    together = qmle.estimate([forest(1), forest(22)], settings)
    apart = qmle.estimate([forest(1)], SETTINGS).fisher + qmle.estimate([forest(22)], settings).fisher
    np.testing.assert_allclose(together.fisher, apart, rtol=1e-5)
    assert not any("masks.absorbers" in warning for warning in together.warnings)
    assert any(
        "no absorber is masked" in warning for warning in qmle.estimate([forest(1)], settings).warnings
    )


def test_a_forests_own_mean_leaves_out_what_is_masked():
    delta = np.where(WAVELENGTH < 4300, -1.0, 1 / 3)
    settings = SETTINGS | {"masks": {"observed": [4100, 4300]}, "input": {"mean_flux": "measured"}}
    stack = with_masks(as_stack(forest(1, delta=delta)), parse_settings(settings), Tally())
    np.testing.assert_allclose(stack.deltas[0, stack.ivar > 0], 0, atol=1e-12)
