"""Which rows of a table are of a quasar."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import Angle, SkyCoord

from qmle.identifiers import quasar_id
from qmle.quasar_index import Match, QuasarIndex, SoughtQuasar, angle_in_degrees, position_in

ARCSEC = 1 / 3600


def index_of(*rows):
    names, ra, dec = zip(*rows, strict=True)
    return QuasarIndex([names], (np.array(ra, float), np.array(dec, float)))


def test_positions_match_as_astropy_says_also_near_the_pole_and_across_zero():
    rng = np.random.default_rng(0)
    for centre in ((0.0, 30.0), (359.9999, -45.0), (120.0, 89.5), (200.0, 0.0)):
        origin = SkyCoord(*centre, unit="deg")
        offsets = rng.uniform(0, 20, 200)
        places = origin.directional_offset_by(rng.uniform(0, 360, 200) * units.deg, offsets * units.arcsec)
        index = QuasarIndex([], (places.ra.deg, places.dec.deg))
        found = np.isin(np.arange(200), index.all_rows(SoughtQuasar(position=centre)).rows)
        is_clear = abs(offsets - 10) < 0.05
        np.testing.assert_array_equal(found[~is_clear], offsets[~is_clear] < 10)


@pytest.mark.parametrize("name", ["HB89 0000-263", "[HB89] 0000-263", "hb89_0000-263_VIS"])
def test_one_name_has_many_spellings(name):
    index = QuasarIndex([["other", "[HB89] 0000-263", "HB89 0000-263"]], None)
    assert index.all_rows(SoughtQuasar(names=[name])).rows == [1, 2]
    assert index.all_rows(SoughtQuasar(id=quasar_id("HB89 0000-263"))).rows == [1, 2]


def test_a_quasar_under_two_names_has_the_rows_of_both():
    index = index_of(("Q1", 20, -10), ("J0120-1000", 20, -10 + 4 * ARCSEC), ("Q2", 20, -10 + 30 * ARCSEC))
    assert index.all_rows(SoughtQuasar(names=["Q1"], position=(20, -10))) == Match([0, 1])


def test_a_close_neighbour_with_an_id_of_its_own_is_another_quasar():
    index = index_of(("7", 20, -10), ("8", 20, -10 + 4 * ARCSEC))
    assert index.all_rows(SoughtQuasar(id=7, position=(20, -10))).rows == [0]
    assert index.all_rows(SoughtQuasar(id=9, position=(20, -10 - 4 * ARCSEC))).rows == []
    assert index.all_rows(SoughtQuasar(id=9, position=(20, -10 - ARCSEC))).rows == [0]
    # Another survey's number says nothing against the match.
    assert index.all_rows(SoughtQuasar(id=39627890123456789, position=(20, -10 - 8 * ARCSEC))).rows == [0]


def test_a_catalogue_gives_the_nearer_image_of_a_lens_unless_the_name_decides():
    index = index_of(("J1106A", 20, -10), ("J1106B", 20, -10 + 3 * ARCSEC))
    position = 20, -10 + 2 * ARCSEC
    assert index.own_rows(SoughtQuasar(position=position)).rows == [1]
    assert index.own_rows(SoughtQuasar(names=["J1106A"], position=position)).rows == [0]


def test_the_position_goes_before_the_name_and_their_conflict_is_told():
    index = index_of(("Q1", 50, 5), ("Q2", 20, -10), ("Q3", np.nan, np.nan))
    assert index.all_rows(SoughtQuasar(names=["Q1"], position=(20, -10))) == Match([1], is_misplaced=True)
    assert index.all_rows(SoughtQuasar(names=["Q1"], position=(80, 0))) == Match([0], is_misplaced=True)
    assert index.all_rows(SoughtQuasar(names=["Q3"], position=(80, 0))) == Match([2])
    assert index.all_rows(SoughtQuasar(names=["Q1"])) == Match([0])


def test_radians_are_recognised_on_either_side():
    in_radians = tuple(np.radians([200.0, -10.0]))
    assert index_of(("a", 200, -10)).all_rows(SoughtQuasar(position=in_radians)).rows == [0]
    assert index_of(("a", *in_radians)).all_rows(SoughtQuasar(position=(200, -10))).rows == [0]


@pytest.mark.parametrize(
    ("value", "is_ra", "degrees"),
    [
        ("01:30:00.0", True, 22.5),
        ("01h30m00s", True, 22.5),
        ("22d30m00s", True, 22.5),
        ("-00 30 36", False, -0.51),
        ("22,5", True, 22.5),
        (Angle(1.5, "hourangle"), True, 22.5),
    ],
)
def test_angles_as_headers_and_people_write_them(value, is_ra, degrees):
    assert angle_in_degrees(value, is_ra=is_ra) == pytest.approx(degrees)


@pytest.mark.parametrize("cards", [{"RA": 0, "DEC": 0}, {"RA": -999, "DEC": -999}, {"RA": "", "DEC": 1}, {}])
def test_a_stand_in_is_no_position(cards):
    assert position_in(cards) is None
