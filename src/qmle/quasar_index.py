"""Finding a quasar among the rows of a table: by its position where both sides have one, and else by name."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qmle.identifiers import id_of_name, name_key, shortened_keys, signed_id, to_ids
from qmle.units import Array

POSITION_CARDS = ("RA", "DEC")
Position = tuple[float, float]
"""RA and DEC, in degrees. They may be in radians, which picca and qsonic write without saying so."""

# Catalogues and telescopes' headers place one quasar within this many degrees (10″) of each other.
_MATCH_RADIUS = 10 / 3600
# Two IDs of a like size name one quasar only within 1.5″, since a survey has distinct quasars within 10″.
_SAME_PLACE_RADIUS = 1.5 / 3600
_LIKE_ID_RATIO = 10
_SEXAGESIMAL = re.compile(r"([+-]?)\s*(\d+)[:hd°\s]+(\d+\.?\d*)(?:[:m'′\s]+(\d+\.?\d*)[s\"″]?|[m'′])?")


@dataclass(frozen=True, kw_only=True)
class SoughtQuasar:
    """All that tells which quasar a spectrum is of."""

    id: int | None = None
    names: Sequence[str] = ()
    position: Position | None = None


@dataclass(frozen=True)
class Match:
    """The rows of a table that are of one quasar."""

    rows: list[int]
    is_misplaced: bool = False
    """Whether the table has the quasar's name or ID at another position."""


class QuasarIndex:
    """The rows of a table, by each of their names and IDs, and by position.

    Args:
        name_columns: columns of IDs or names as text, which is empty where a row has none.
        positions: each row's RA and DEC, with NaN where it has none.
    """

    def __init__(self, name_columns: Sequence[Sequence[str]], positions: tuple[Array, Array] | None) -> None:
        self._rows_by_key: dict[str, list[int]] = defaultdict(list)
        self._key_of_spelling: dict[str, str] = {}
        ids, rows = [np.zeros(0, np.int64)], [np.zeros(0, int)]
        for column in name_columns:
            is_number = np.array([name.removeprefix("-").isdecimal() for name in column], bool)
            numbered = np.flatnonzero(is_number)
            ids.append(to_ids([int(column[row]) for row in numbered.tolist()]))
            rows.append(numbered)
            for row in np.flatnonzero(~is_number).tolist():
                if name := column[row]:
                    key = self._key_of_spelling[name] = name_key(name)
                    self._rows_by_key[key].append(row)
        order = np.argsort(np.concatenate(ids), kind="stable")
        self._sorted_ids = np.concatenate(ids)[order]
        self._row_of_id = np.concatenate(rows)[order]
        self._sky = None if positions is None else _Sky(*positions)

    def all_rows(self, quasar: SoughtQuasar) -> Match:
        """Every row that is of the quasar, under whatever name. A list of absorbers may have several."""
        named = self._named(quasar)
        if self._sky is None or quasar.position is None:
            return Match(named)
        near = self._sky.near(quasar.position)
        placed = [
            row
            for row, distance in near.items()
            if row in named or distance < _SAME_PLACE_RADIUS or not self._has_like_id(row, quasar.id)
        ]
        unplaced = [row for row in named if not self._sky.has_position[row]]
        is_misplaced = not set(named) <= {*placed, *unplaced}
        # A header's position may be for another epoch, so the name still serves if the position finds none.
        return Match(placed + unplaced if placed else named, is_misplaced)

    def own_rows(self, quasar: SoughtQuasar) -> Match:
        """The rows of the one entry that suits the quasar best, and not those of its close neighbours."""
        match = self.all_rows(quasar)
        if not match.rows or self._sky is None or quasar.position is None:
            return match
        named = set(self._named(quasar))
        if rows := [row for row in match.rows if row in named]:
            return Match(rows, match.is_misplaced)
        distances = self._sky.near(quasar.position)
        limit = min(distances[row] for row in match.rows) + _SAME_PLACE_RADIUS / 10
        return Match([row for row in match.rows if distances[row] <= limit], match.is_misplaced)

    def _named(self, quasar: SoughtQuasar) -> list[int]:
        """The rows with the quasar's ID, else with one of its names, else with the start of one."""
        if quasar.id is not None and (rows := self._with_id(quasar.id)):
            return rows
        whole = [name_key(name) for name in quasar.names]
        starts = [key for name in quasar.names for key in shortened_keys(name)]
        for key in whole + starts:
            is_id = key.isdecimal() and int(key) < 2**64
            if rows := self._with_id(signed_id(int(key))) if is_id else self._rows_by_key.get(key, []):
                return rows
        return []

    def _with_id(self, id_: int) -> list[int]:
        first = self._sorted_ids.searchsorted(id_, "left")
        stop = self._sorted_ids.searchsorted(id_, "right")
        spelt = self._rows_by_key[self._key_of_id[id_]] if id_ in self._key_of_id else []
        return sorted({*self._row_of_id[first:stop].tolist(), *spelt})

    @cached_property
    def _key_of_id(self) -> dict[int, str]:
        """A forest that has only a name carries it as a hashed ID."""
        return {id_of_name(name): key for name, key in self._key_of_spelling.items()}

    def _has_like_id(self, row: int, id_: int | None) -> bool:
        """Whether a row has an ID of the size of this one, so that both are probably of one survey."""
        if id_ is None or self._id_of_row[row] == 0:
            return False
        return bool(1 / _LIKE_ID_RATIO < id_ / self._id_of_row[row] < _LIKE_ID_RATIO)

    @cached_property
    def _id_of_row(self) -> Array:
        """Each row's ID as a float, or zero if it has none."""
        assert self._sky is not None
        ids = np.zeros(len(self._sky.has_position))
        ids[self._row_of_id] = self._sorted_ids
        return ids


class _Sky:
    """Positions in order of declination, so that a search looks at a thin band of them."""

    def __init__(self, ra: Array, dec: Array) -> None:
        self.has_position = ~np.isnan(ra + dec) & ((ra != 0) | (dec != 0))
        rows = np.flatnonzero(self.has_position)
        readings = _in_degrees(ra[rows], dec[rows])
        all_ra, all_dec = np.concatenate(readings, axis=1)
        order = np.argsort(all_dec)
        self._rows = np.tile(rows, len(readings))[order]
        self._ra = all_ra[order]
        self._dec = all_dec[order]

    def near(self, position: Position) -> dict[int, float]:
        """The rows that lie within the radius of a match, each with its distance in degrees."""
        found: dict[int, float] = {}
        for ra, dec in _in_degrees(*position):
            band = slice(*self._dec.searchsorted([dec - _MATCH_RADIUS, dec + _MATCH_RADIUS]))
            along = ((self._ra[band] - ra + 180) % 360 - 180) * math.cos(math.radians(dec))
            distance = np.hypot(along, self._dec[band] - dec)
            is_near = distance <= _MATCH_RADIUS
            for row, each in zip(self._rows[band][is_near].tolist(), distance[is_near].tolist(), strict=True):
                found[row] = min(each, found.get(row, np.inf))
        return found


def _in_degrees(ra: Any, dec: Any) -> list[Array]:
    """What some positions may mean: degrees, and also radians if all of them are small enough for that."""
    stated = np.array([ra, dec], float)
    may_be_radians = np.all(abs(stated[0]) <= 2 * np.pi) and np.all(abs(stated[1]) <= np.pi / 2)
    return [stated, np.degrees(stated)] if may_be_radians else [stated]


def position_in(cards: Mapping[str, Any]) -> Position | None:
    """The position in the cards RA and DEC. None if they lack one, or hold a stand-in such as 0, 0."""
    if not all(key in cards for key in POSITION_CARDS):
        return None
    ra = angle_in_degrees(cards["RA"], is_ra=True)
    dec = angle_in_degrees(cards["DEC"], is_ra=False)
    is_known = abs(ra) <= 360 and abs(dec) <= 90 and (ra, dec) != (0, 0)
    return (ra, dec) if is_known else None


def angle_in_degrees(value: Any, *, is_ra: bool) -> float:
    """An angle from a number, an astropy angle, or a text such as 12:34:56.7. It is NaN for anything else."""
    if hasattr(value, "to_value"):
        return float(value.to_value("deg"))
    text = (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip().replace("−", "-")
    if match := _SEXAGESIMAL.fullmatch(text):
        sign, whole, minutes, seconds = match.groups(default="0")
        angle = int(whole) + float(minutes) / 60 + float(seconds) / 3600
        is_in_hours = is_ra and not re.search("[d°]", text)
        return (-1 if sign == "-" else 1) * (15 if is_in_hours else 1) * angle
    try:
        return float(text.lower().removesuffix("deg").replace(",", "."))
    except ValueError:
        return math.nan
