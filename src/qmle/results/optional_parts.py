"""The optional parts of power.fits: the mean flux, widths, quasars' shifts, splits and error budget."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
from astropy.io import fits

from qmle.records.budget import Budget, BudgetTerm
from qmle.records.differences import Difference, Offset, QuasarShifts, SplitGroup, SplitResult
from qmle.result import Result
from qmle.results.hdus import (
    COVARIANCE_UNIT,
    K_UNIT,
    POWER_UNIT,
    HeaderCard,
    card_text,
    image_hdu,
    json_hdu,
    nan_as_null,
    native_floats,
    null_as_nan,
    read_json,
    table_hdu,
)
from qmle.settings.input import ContinuumTemplate, MeanFluxCurve
from qmle.units import Array

_CORRECTION_COLUMN = "CORRECTION"


def optional_hdus(result: Result) -> list[Any]:
    """The HDUs of those optional parts that the result has."""
    hdus = []
    if result.mean_flux is not None:
        hdus.append(_mean_flux_hdu(result.mean_flux))
    if result.continuum is not None:
        hdus.append(_continuum_hdu(result.continuum))
    if result.pixel_widths is not None:
        hdus.append(image_hdu("PIXEL_WIDTHS", result.pixel_widths, POWER_UNIT))
    if result.resolution_widths is not None:
        hdus.append(image_hdu("RESOLUTION_WIDTHS", result.resolution_widths, POWER_UNIT))
    if result.quasar_shifts is not None:
        hdus.append(image_hdu("QUASAR_SHIFTS", result.quasar_shifts.shifts, POWER_UNIT))
        hdus.append(image_hdu("QUASAR_COUNTS", result.quasar_shifts.quasars))
    if result.splits:
        hdus += _split_hdus(result)
    if result.systematics is not None:
        hdus += _systematics_hdus(result, result.systematics)
    return hdus


def with_optional_parts(result: Result, file: Any) -> Result:
    """The result with those optional parts that an open power.fits holds."""

    def image(name: str) -> Array | None:
        return native_floats(file[name].data) if name in file else None

    return replace(
        result,
        pixel_widths=image("PIXEL_WIDTHS"),
        resolution_widths=image("RESOLUTION_WIDTHS"),
        quasar_shifts=_read_quasar_shifts(file) if "QUASAR_SHIFTS" in file else None,
        splits=_read_splits(file, result.bins.size) if "SPLITS" in file else (),
        systematics=_read_systematics(file, result.z) if "SYSTEMATICS" in file else None,
    )


def budget_cards(budget: Budget) -> list[HeaderCard]:
    """Header cards that say which terms were estimated and how, and what correction was added."""
    if not budget.terms:
        state = "none estimated"
    elif budget.not_estimated:
        state = "some estimated"
    else:
        state = "all estimated"
    cards: list[HeaderCard] = [("SYSTEMAT", state, "zeros mean not estimated, not absent")]
    if budget.terms:
        cards.append(("NOTESTIM", " ".join(budget.not_estimated), ""))
    for number, (name, term) in enumerate(budget.terms.items(), 1):
        kind = "correlated" if term.correlated else "diagonal"
        cards.append((f"TERM{number}", card_text(f"{name}, {kind}: {term.recipe}"), ""))
    if budget.correction is not None:
        cards.append(("CORRECT", card_text(f"added to the power: {budget.correction.recipe}"), ""))
    return cards


def _mean_flux_hdu(curve: MeanFluxCurve) -> Any:
    """The table MEAN_FLUX. It is only for other programs, since qmle reads the curve from the settings."""
    z = np.array(curve.z)
    columns = {"Z": z, "MEASURED": curve.flux, "ERROR": curve.error, "FITTED": curve(z)}
    cards = [
        ("TAU0", curve.tau0, "-ln F = OFFSET + TAU0 ((1+z) / 4.5)**BETA"),
        ("BETA", curve.beta, ""),
        ("OFFSET", curve.offset, ""),
    ]
    return table_hdu("MEAN_FLUX", {name: (np.array(values), "") for name, values in columns.items()}, cards)


def _continuum_hdu(template: ContinuumTemplate) -> Any:
    """The table CONTINUUM. It is only for other programs, since qmle reads the template from the settings."""
    columns = {
        "REST_WAVELENGTH": (np.array(template.rest_wavelength), "Angstrom"),
        "TEMPLATE": (np.array(template.flux), ""),
        "STACKED": (np.array(template.stacked, float), ""),
    }
    return table_hdu("CONTINUUM", columns, [("NFITTED", template.forests, "forests in the template")])


def _read_quasar_shifts(file: Any) -> QuasarShifts:
    shifts = np.array(file["QUASAR_SHIFTS"].data, np.float32)
    return QuasarShifts(shifts, native_floats(file["QUASAR_COUNTS"].data))


def _systematics_hdus(result: Result, budget: Budget) -> list[Any]:
    terms = dict(budget.terms)
    if budget.correction is not None:
        terms[_CORRECTION_COLUMN] = budget.correction
    columns = {"Z": (result.z, ""), "K": (result.k, K_UNIT)}
    columns |= {name: (term.values, POWER_UNIT) for name, term in terms.items()}
    record = {name: {"recipe": term.recipe, "correlated": term.correlated} for name, term in terms.items()}
    return [
        table_hdu("SYSTEMATICS", columns, budget_cards(budget)),
        image_hdu("COVARIANCE_SYST", budget.covariance, COVARIANCE_UNIT),
        json_hdu("SYSTEMATICS_RECORD", record),
    ]


def _read_systematics(file: Any, z: Array) -> Budget:
    table = file["SYSTEMATICS"].data
    terms = {
        name: BudgetTerm(values=native_floats(table[name]), **record)
        for name, record in read_json(file, "SYSTEMATICS_RECORD").items()
    }
    correction = terms.pop(_CORRECTION_COLUMN, None)
    return Budget(z=z, terms=terms, correction=correction)


def _split_hdus(result: Result) -> list[Any]:
    """The table SPLITS, which has all the bins of each group in turn, and SPLITS_RECORD, which names them."""
    groups = [group for split in result.splits for group in split.groups]
    powers = {
        "P": [group.power for group in groups],
        "ERROR": [group.error for group in groups],
        "DIFFERENCE": [group.difference.values for group in groups],
        "DIFFERENCE_ERROR": [group.difference.error for group in groups],
    }
    columns = [
        fits.Column("GROUP", "J", array=np.repeat(np.arange(len(groups)), result.bins.size)),
        *(fits.Column(name, "D", POWER_UNIT, array=np.ravel(values)) for name, values in powers.items()),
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
    table = file["SPLITS"].data
    splits = []
    start = 0
    for split in read_json(file, "SPLITS_RECORD"):
        groups = []
        for record in split["groups"]:
            groups.append(_read_group(record, table[start : start + bins]))
            start += bins
        splits.append(SplitResult(name=split["name"], groups=tuple(groups), left_out=split["left_out"]))
    return tuple(splits)


def _read_group(record: dict[str, Any], rows: Any) -> SplitGroup:
    difference = Difference(
        values=native_floats(rows["DIFFERENCE"]),
        error=native_floats(rows["DIFFERENCE_ERROR"]),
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
        power=native_floats(rows["P"]),
        error=native_floats(rows["ERROR"]),
        difference=difference,
    )
