"""The cuts, the masks and the splits agree on which pixels lie in the forest."""

import numpy as np
import pytest

from qmle.errors import QmleError
from qmle.forest import ForestStack
from qmle.preparation.cuts import good_pixels
from qmle.preparation.masks import with_masks
from qmle.preparation.split_groups import members_by_group
from qmle.records.findings import MASKED_OBSERVED
from qmle.records.tally import Tally
from qmle.settings import parse_settings

WAVELENGTH = np.arange(4000.0, 5000.0)
# The z bin ends at 4619.5 Å. At z = 3 the rest frame begins exactly on the pixel at 4200 Å.
KEYS = {"z_bins": {"first": 2.6, "width": 0.4, "count": 1}, "cuts": {"rest_frame": [1050, 1180]}}
IN_FOREST = (WAVELENGTH >= 4200) & (WAVELENGTH <= 4619)


def stack(z_qso=3.0):
    return ForestStack(
        wavelength=WAVELENGTH,
        deltas=np.zeros((1, len(WAVELENGTH))),
        ivar=np.where(IN_FOREST, 4.0, 1e6),
        ids=np.array([1]),
        z_qso=z_qso,
        source="a.fits",
    )


def test_the_cuts_keep_the_pixels_in_the_forest():
    settings = parse_settings(KEYS)
    np.testing.assert_array_equal(settings.in_forest(WAVELENGTH, 3.0), IN_FOREST)
    np.testing.assert_array_equal(good_pixels(stack(), settings, Tally()), IN_FOREST)


def test_a_mask_counts_only_the_pixels_in_the_forest():
    tally = Tally()
    with_masks(stack(), parse_settings(KEYS | {"masks": {"observed": [3000, 6000]}}), tally)
    assert tally.counts == {MASKED_OBSERVED: IN_FOREST.sum()}


def test_a_split_takes_the_snr_of_the_pixels_in_the_forest():
    settings = parse_settings(KEYS | {"splits": {"snr": [1.99, 2.01]}})
    assert list(members_by_group(settings.splits[0], np.array([1]), [stack()], settings)) == [1]


def test_without_a_redshift_only_the_z_bins_say_what_is_in_the_forest():
    in_forest = parse_settings(KEYS).in_forest(WAVELENGTH, None)
    assert WAVELENGTH[in_forest][[0, -1]].tolist() == [4134, 4619]


@pytest.mark.parametrize("z_qso", [None, 0.0, np.nan])
def test_a_cut_or_mask_in_the_rest_frame_refuses_a_forest_without_a_redshift(z_qso):
    with pytest.raises(QmleError, match=r"a\.fits: cuts\.rest_frame needs the quasar's redshift"):
        good_pixels(stack(z_qso), parse_settings(KEYS), Tally())
    with pytest.raises(QmleError, match=r"a\.fits: masks\.rest_frame needs the quasar's redshift"):
        with_masks(stack(z_qso), parse_settings({"masks": {"rest_frame": [1100, 1110]}}), Tally())
