"""The optional parts of power.fits: the mean flux, the quasars' shifts, the splits and the budget."""

import json
import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from astropy.io import fits

from qmle.records.budget import DESI_COLUMNS, Budget, BudgetTerm
from qmle.records.differences import Difference, Offset, QuasarShifts, SplitGroup, SplitResult
from qmle.result import Result
from qmle.settings import Settings
from qmle.units import Array

# MERGED: An HDU that holds one cell of JSON.

_BLOCK_BYTES = 2880


def json_hdu(name: str, content: Any) -> Any:
    """JSON escapes all that FITS cannot hold, so that users' text stays text."""
    text = json.dumps(content).encode()
    # Given a column of text, astropy takes 500 bytes and 5 µs for each letter. Raw bytes it just copies.
    header = fits.BinTableHDU.from_columns([fits.Column("JSON", "1A", array=["0"])], name=name).header
    header.update(NAXIS1=len(text), TFORM1=f"{len(text)}A")
    padding = bytes(-len(text) % _BLOCK_BYTES)
    return fits.BinTableHDU.fromstring(header.tostring().encode() + text + padding)


def read_json(file: Any, name: str) -> Any:
    """None if the file has no such HDU."""
    return json.loads(file[name].data["JSON"][0]) if name in file else None


def nan_as_null(number: float) -> float | None:
    """JSON has no NaN."""
    return number if math.isfinite(number) else None


def null_as_nan(stored: float | None) -> float:
    return math.nan if stored is None else stored


# MERGED: The table MEAN_FLUX of power.fits. It is for other programs: qmle reads the curve from the settings.


def mean_flux_hdus(settings: Settings) -> list[Any]:
    """Empty unless the mean flux was fitted."""
    curve = settings.input.fitted_mean_flux
    if curve is None:
        return []
    z = np.array(curve.z)
    columns = {"Z": z, "MEASURED": curve.flux, "ERROR": curve.error, "FITTED": curve(z)}
    cards = [
        ("TAU0", curve.tau0, "-ln F = OFFSET + TAU0 ((1+z) / 4.5)**BETA"),
        ("BETA", curve.beta),
        ("OFFSET", curve.offset),
    ]
    fields = [fits.Column(name, "D", array=np.array(values)) for name, values in columns.items()]
    return [fits.BinTableHDU.from_columns(fields, fits.Header(cards), name="MEAN_FLUX")]


# MERGED: The parts of power.fits that hold the quasars' shifts, the splits and the budget.

_POWER_UNIT = "km s-1"
_CORRECTION = "CORRECTION"


def budget_hdus(result: Result) -> list[Any]:
    hdus = []
    if result.pixel_widths is not None:
        hdus.append(_image("PIXEL_WIDTHS", result.pixel_widths, _POWER_UNIT))
    if result.quasar_shifts is not None:
        hdus.append(_image("QUASAR_SHIFTS", result.quasar_shifts.shifts, _POWER_UNIT))
        hdus.append(_image("QUASAR_COUNTS", result.quasar_shifts.quasars, ""))
    if result.splits:
        hdus += _split_hdus(result)
    if result.systematics is not None:
        hdus += _systematics_hdus(result, result.systematics)
    return hdus


def with_budget_hdus(result: Result, file: Any) -> Result:
    """Add what an open power.fits holds of these."""
    shifts = None
    if "QUASAR_SHIFTS" in file:
        shifts = QuasarShifts(
            np.array(file["QUASAR_SHIFTS"].data, np.float32), _floats(file["QUASAR_COUNTS"].data)
        )
    return replace(
        result,
        pixel_widths=_floats(file["PIXEL_WIDTHS"].data) if "PIXEL_WIDTHS" in file else None,
        quasar_shifts=shifts,
        splits=_read_splits(file, result.bins.size) if "SPLITS" in file else (),
        systematics=_read_systematics(file, result.z) if "SYSTEMATICS" in file else None,
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class DesiSystematics:
    """A budget as DESI's layout has it: zero for terms not estimated, and in bins without a power."""

    columns: dict[str, Array]
    error: Array
    covariance: Array
    cards: list[tuple[str, Any, str]]


def desi_systematics(result: Result) -> DesiSystematics:
    budget = result.systematics or Budget(z=result.z, terms={})
    # cup1d looks all of DESI's columns up by name.
    columns = dict.fromkeys(DESI_COLUMNS, np.zeros(result.bins.size))
    return DesiSystematics(
        columns=columns | {name: np.nan_to_num(term.values) for name, term in budget.terms.items()},
        error=np.nan_to_num(budget.error),
        covariance=np.nan_to_num(budget.covariance),
        cards=_cards(budget),
    )


def _cards(budget: Budget) -> list[tuple[str, Any, str]]:
    """Header cards that say which terms were estimated and how, and what correction was added."""
    if not budget.terms:
        cards: list[tuple[str, Any, str]] = [
            ("SYSTEMAT", "none estimated", "zeros mean not estimated, not absent")
        ]
    else:
        state = "some estimated" if budget.not_estimated else "all estimated"
        cards = [("SYSTEMAT", state, "zeros mean not estimated, not absent")]
        cards.append(("NOTESTIM", " ".join(budget.not_estimated), ""))
        for number, (name, term) in enumerate(budget.terms.items(), 1):
            kind = "correlated" if term.correlated else "diagonal"
            cards.append((f"TERM{number}", _card_text(f"{name}, {kind}: {term.recipe}"), ""))
    if budget.correction is not None:
        cards.append(("CORRECT", _card_text(f"added to the power: {budget.correction.recipe}"), ""))
    return cards


def _systematics_hdus(result: Result, budget: Budget) -> list[Any]:
    terms = dict(budget.terms)
    if budget.correction is not None:
        terms[_CORRECTION] = budget.correction
    columns = [fits.Column("Z", "D", array=result.z), fits.Column("K", "D", "s km-1", array=result.k)]
    columns += [fits.Column(name, "D", _POWER_UNIT, array=term.values) for name, term in terms.items()]
    record = {name: {"recipe": term.recipe, "correlated": term.correlated} for name, term in terms.items()}
    return [
        fits.BinTableHDU.from_columns(columns, fits.Header(_cards(budget)), name="SYSTEMATICS"),
        _image("COVARIANCE_SYST", budget.covariance, "km2 s-2"),
        json_hdu("SYSTEMATICS_RECORD", record),
    ]


def _read_systematics(file: Any, z: Array) -> Budget:
    table = file["SYSTEMATICS"].data
    terms = {
        name: BudgetTerm(values=_floats(table[name]), **record)
        for name, record in read_json(file, "SYSTEMATICS_RECORD").items()
    }
    correction = terms.pop(_CORRECTION, None)
    return Budget(z=z, terms=terms, correction=correction)


def _split_hdus(result: Result) -> list[Any]:
    """SPLITS has all the bins of each group in turn, in the order of SPLITS_RECORD."""
    groups = [group for split in result.splits for group in split.groups]
    powers = {
        "P": [group.power for group in groups],
        "ERROR": [group.error for group in groups],
        "DIFFERENCE": [group.difference.values for group in groups],
        "DIFFERENCE_ERROR": [group.difference.error for group in groups],
    }
    columns = [
        fits.Column("GROUP", "J", array=np.repeat(np.arange(len(groups)), result.bins.size)),
        *(fits.Column(name, "D", _POWER_UNIT, array=np.ravel(values)) for name, values in powers.items()),
        fits.Column("USED", "L", array=np.array([group.difference.used for group in groups], bool).ravel()),
    ]
    record = [
        {"name": split.name, "left_out": split.left_out, "groups": list(map(_group_record, split.groups))}
        for split in result.splits
    ]
    return [fits.BinTableHDU.from_columns(columns, name="SPLITS"), json_hdu("SPLITS_RECORD", record)]


def _group_record(group: SplitGroup) -> dict[str, Any]:
    difference = group.difference
    return {
        "label": group.label,
        "forests": group.forests,
        "chi2": nan_as_null(difference.chi2),
        "p_value": nan_as_null(difference.p_value),
        "resampled": difference.resampled,
        **{name: asdict(offset) for name, offset in difference.offsets.items()},
    }


def _read_splits(file: Any, bins: int) -> tuple[SplitResult, ...]:
    table, splits, start = file["SPLITS"].data, [], 0
    for split in read_json(file, "SPLITS_RECORD"):
        groups = []
        for record in split["groups"]:
            groups.append(_read_group(record, table[start : start + bins]))
            start += bins
        splits.append(SplitResult(name=split["name"], groups=tuple(groups), left_out=split["left_out"]))
    return tuple(splits)


def _read_group(record: dict[str, Any], rows: Any) -> SplitGroup:
    difference = Difference(
        values=_floats(rows["DIFFERENCE"]),
        error=_floats(rows["DIFFERENCE_ERROR"]),
        used=np.array(rows["USED"], bool),
        chi2=null_as_nan(record["chi2"]),
        p_value=null_as_nan(record["p_value"]),
        resampled=record["resampled"],
        amplitude=Offset(**record.get("amplitude", {})),
        noise=Offset(**record.get("noise", {})),
    )
    return SplitGroup(
        label=record["label"],
        forests=record["forests"],
        power=_floats(rows["P"]),
        error=_floats(rows["ERROR"]),
        difference=difference,
    )


def _image(name: str, data: Array, unit: str) -> Any:
    return fits.ImageHDU(data, fits.Header({"BUNIT": unit} if unit else {}), name)


def _floats(data: Array) -> Array:
    return np.array(data, dtype=float)


def _card_text(text: str) -> str:
    """A card holds printable ASCII only, and users name their files and variants as they like."""
    return text.encode("unicode_escape").decode("ascii")
