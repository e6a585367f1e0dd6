"""The checks on what real surveys and other tools wrote."""

import numpy as np
import pytest

import qmle

KEYS = {"k_bins": [0, 0.003, 0.007, 0.012, 0.02, 0.03], "z_bins": {"first": 2.4, "width": 1.2, "count": 1}}
CUT = {"cuts": {"outlier_sigma": 7}}


@pytest.mark.parametrize("amplitude", [0.038, 0.15])
@pytest.mark.parametrize(
    ("folder", "keys"),
    [
        ("picca/boss_pk1d", {}),
        ("picca/desi_sv_pk1d", CUT),
        ("desi_tile/picca", {}),
        ("desi_tile/qsonic", {}),
        ("desi_tile/qsonic_sideband", {}),
    ],
)
def test_real_forests_get_no_warning(shared, folder, keys, amplitude):
    assert (
        qmle.estimate(shared / "data" / folder, KEYS | keys | {"fiducial": {"A": amplitude}}).warnings == ()
    )


def test_the_true_outliers_of_real_forests_are_found(shared):
    result = qmle.estimate(shared / "data/picca/desi_sv_pk1d", KEYS)
    assert {rating.fault for rating in result.sums.diagnostics.worst} == {"spikes", "fill values", ""}


def test_piccas_summed_and_rebinned_deltas_give_the_power_of_its_plain_ones(shared):
    plain, summed, rebinned = (
        qmle.estimate(shared / "data/desi_tile" / name, KEYS)
        for name in ("picca", "picca_summed_exposures", "picca_rebinned")
    )
    np.testing.assert_allclose(summed.power, plain.power, rtol=0.01)
    assert (abs(rebinned.power - plain.power) < 2 * np.hypot(plain.error, rebinned.error))[:3].all()
    assert len(summed.warnings) == len(rebinned.warnings) == 1
