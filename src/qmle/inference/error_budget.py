"""The error budget: each term from its closed form, a variant or a table. See docs/error-budget.md."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qmle.bins import Bins
from qmle.errors import QmleError
from qmle.inference.comparison import carried_onto, gap_between, has_measurement, measurement_of
from qmle.inference.smoothing import smooth_power, smoothing_spline
from qmle.inference.solve import invert_fisher
from qmle.records.budget import Budget, BudgetTerm, column_name
from qmle.result import Result
from qmle.settings.systematics import DESI_TERMS, Systematics, Term, TermTable
from qmle.units import C_KMS, LYA_ANGSTROM, Array

# MERGED: The error budget: each term from its closed form, a variant or a table. See docs/error-budget.md.

_UNCORRELATED = ("continuum_add", "noise_add")
_CORRECTION = "correction"
# Marks this module's warnings, so that a new budget replaces those of the last, and of a side band's.
_WARNING = "Error budget: "


def with_error_budget(
    result: Result, systematics: Systematics | None = None, variants: Mapping[str, Result] | None = None
) -> Result:
    """Give a result its budget and its correction, in place of any that it has.

    `systematics` defaults to the result's own. A term whose variant is not given is kept if the result has
    it already, and otherwise stays not estimated, with a warning.
    """
    systematics = result.settings.systematics if systematics is None else systematics
    bare = replace(
        result,
        settings=result.settings.model_copy(update={"systematics": systematics}),
        systematics=None,
        warnings=tuple(warning for warning in result.warnings if _WARNING not in warning),
    )
    if not systematics.asked:
        return bare
    maker = _TermMaker(bare, variants or {})
    found = {}
    for name, asked in _asked_terms(systematics).items():
        if not isinstance(asked, Term):
            found[name] = maker.noise_scale(asked) if name == "noise_scale" else maker.resolution(asked)
        elif not (missing := [variant for variant in asked.variants if variant not in maker.variants]):
            found[name] = maker.term(name, asked)
        elif (earlier := _earlier_term(result, name, asked)) is not None:
            found[name] = earlier
        else:
            maker.warnings.append(_without_variant(name, missing[0]))
    for name, term in found.items():
        found[name] = replace(term, values=np.where(np.isfinite(bare.power), term.values, np.nan))
    correction = found.pop(_CORRECTION, None)
    budget = Budget(
        z=bare.z, terms={column_name(n): term for n, term in found.items()}, correction=correction
    )
    return replace(
        bare, systematics=budget, warnings=(*bare.warnings, *(_WARNING + w for w in maker.warnings))
    )


def _asked_terms(systematics: Systematics) -> dict[str, float | Term]:
    terms = {name: getattr(systematics, name) for name in (*DESI_TERMS, _CORRECTION)}
    terms |= {term.name: term for term in systematics.extra}
    return {name: term for name, term in terms.items() if term is not None}


def _earlier_term(result: Result, name: str, asked: Term) -> BudgetTerm | None:
    budget = result.systematics
    if budget is None or _asked_terms(result.settings.systematics).get(name) != asked:
        return None
    return budget.correction if name == _CORRECTION else budget.terms.get(column_name(name))


def _without_variant(name: str, variant: str) -> str:
    outcome = "the correction is NOT applied" if name == _CORRECTION else f"{name} is not estimated"
    return f"{outcome}, as it needs the variant {variant}. Run `qmle budget --variant {variant}=FOLDER`."


class _TermMaker:
    def __init__(self, result: Result, variants: Mapping[str, Result]) -> None:
        self.result = result
        self.variants = variants
        self.warnings: list[str] = []

    @cached_property
    def smooth(self) -> Array:
        """PSMOOTH."""
        return smooth_power(self.result)

    def noise_scale(self, scale: float) -> BudgetTerm:
        """A wrong noise power is subtracted as it is: scale × ½F⁻¹b."""
        inverse, _ = invert_fisher(self.result.fisher, self.result.settings)
        return BudgetTerm(values=scale * inverse @ self.result.sums.b / 2, recipe=f"{scale:g} x PNOISE")

    def resolution(self, scale: float) -> BudgetTerm:
        """P is divided by W² ≈ exp(−k²Δv²), which a resolution wrong by `scale` changes by 2 scale (kΔv)²."""
        result = self.result
        angstrom = result.settings.systematics.pixel_angstrom
        if angstrom is not None:
            width = C_KMS * angstrom / (LYA_ANGSTROM * (1 + result.z))
        elif result.pixel_widths is not None:
            width = np.repeat(result.pixel_widths, result.bins.shape[1])
        else:
            raise QmleError(
                "setting systematics.resolution: this result is from an earlier qmle, and does not hold its "
                "pixels' width. Give it as `pixel_angstrom`, which is 0.8 for DESI"
            )
        pixel = "the spectra's pixel" if angstrom is None else f"{angstrom:g} Angstrom"
        return BudgetTerm(
            values=2 * scale * (result.k * width) ** 2 * self.smooth,
            recipe=f"2 x {scale:g} x (k dv)^2 x PSMOOTH, with dv {pixel}",
        )

    def term(self, name: str, term: Term) -> BudgetTerm:
        if term.fraction is not None:
            values, recipe = term.fraction * self.smooth, f"{term.fraction:g} x PSMOOTH"
        elif term.table is not None:
            values, recipe = self._from_table(name, term.table)
        else:
            values, recipe = self._from_variant(name, term)
        return BudgetTerm(
            values=term.share * values,
            recipe=recipe if term.share == 1 else f"{term.share:g} x {recipe}",
            correlated=getattr(term, "correlated", name not in _UNCORRELATED),
        )

    def _from_variant(self, name: str, term: Term) -> tuple[Array, str]:
        assert term.variant is not None
        baseline = self.result if term.baseline is None else self.variants[term.baseline]
        try:
            change = smoothed_relative_change(self.variants[term.variant], baseline, self.result.bins)
        except QmleError as error:
            raise QmleError(f"setting systematics.{name}, variant {term.variant}: {error}") from None
        if not change.values.any():
            self.warnings.append(f"{name} is zero, as the variant {term.variant} changes nothing. Check it.")
        self._count_uncovered(name, change.covered, f"the variant {term.variant}")
        recipe = f"the smoothed change from {term.baseline or 'this result'} to {term.variant}"
        return change.values * self.smooth, recipe

    def _from_table(self, name: str, table: TermTable) -> tuple[Array, str]:
        values, covered = _on_bins(table, self.result.bins.z_centres, self.result.bins.k_centres)
        source = f"the table {table.source}".strip()
        if not covered[np.isfinite(self.result.power)].any():
            raise QmleError(
                f"setting systematics.{name}: {source} covers none of the result's bins. Its k runs from "
                f"{min(table.k):.3g} to {max(table.k):.3g}, and must be in s/km"
            )
        self._count_uncovered(name, covered, source)
        return (values * self.smooth, f"{source} x PSMOOTH") if table.relative else (values, source)

    def _count_uncovered(self, name: str, covered: Array, source: str) -> None:
        if outside := int(np.sum(~covered & np.isfinite(self.result.power))):
            self.warnings.append(
                f"{source} does not reach {outside} of the bins, where {name} is carried on from its edge. "
                "Extend it, or leave those bins out of a fit."
            )


def _on_bins(table: TermTable, z_centres: Array, k_centres: Array) -> tuple[Array, Array]:
    """A table's value in each bin, linear in ln k and in z, and whether it reaches the bin."""
    k, values = np.array(table.k), np.array(table.values)
    z = np.zeros(len(k)) if table.z is None else np.array(table.z)
    table_z = np.unique(z)
    rows, reached = [], []
    for redshift in table_z:
        here = np.flatnonzero(z == redshift)
        here = here[np.argsort(k[here])]
        rows.append(np.interp(np.log(k_centres), np.log(k[here]), values[here]))
        reached.append(_between(k_centres, k[here]))
    # Shape (Nz, the table's redshifts).
    weights = np.array([np.interp(z_centres, table_z, unit) for unit in np.eye(len(table_z))]).T
    covered = weights @ np.array(reached, float) > 0.99
    if table.z is not None:
        covered &= _between(z_centres, table_z)[:, None]
    return (weights @ np.array(rows)).ravel(), covered.ravel()


def _between(values: Array, grid: Array) -> Array:
    """With room for a table that is printed to three digits."""
    return np.asarray((values > 0.995 * grid[0]) & (values < 1.005 * grid[-1]))


# MERGED: How a variant changes the power, with the noise of that change smoothed away.


@dataclass(frozen=True, eq=False)
class VariantChange:
    values: Array
    """(variant − baseline) / the baseline's smooth power, in every bin."""
    covered: Array
    """The bins in which it was measured."""


def smoothed_relative_change(variant: Result, baseline: Result, bins: Bins) -> VariantChange:
    """A smoothing spline in (ln k, z), weighted by errors that allow for the quasars which the two share."""
    if (variant.sideband_power is None) != (baseline.sideband_power is None):
        raise QmleError(
            "a side band is subtracted from only one of the two; subtract it from both or neither"
        )
    if variant.blinded != baseline.blinded:
        raise QmleError("only one of the two is blinded, so their difference would hold the blinding")
    # Corrections are no part of what the variant changes.
    variant, baseline = (replace(result, systematics=None) for result in (variant, baseline))
    reference = measurement_of(baseline)
    carried, covered = carried_onto(reference, measurement_of(variant))
    own = baseline.bins
    common = np.flatnonzero(has_measurement(baseline))[covered]
    smooth = smooth_power(baseline)[common]
    usable = smooth > 0
    if not usable.any():
        raise QmleError("it has no bin in common with its baseline")
    gap = gap_between(carried.only(usable), reference.only(covered).only(usable))
    smooth = smooth[usable]

    measured = np.isin(np.arange(own.size), common[usable])
    values, error = np.zeros(own.size), np.full(own.size, np.inf)
    values[measured], error[measured] = gap.values / smooth, gap.smooth_error() / smooth
    spline = smoothing_spline(np.log(own.k_centres), own.z_centres, values, error)
    # Far from any data the spline is a straight line, which must not run away.
    spline = np.clip(spline, spline[measured].min(), spline[measured].max())
    return VariantChange(_regridded(spline, own, bins), _regridded(measured, own, bins, beyond=0) > 0.99)


def _regridded(values: Array, source: Bins, target: Bins, beyond: float | None = None) -> Array:
    """Linear in ln k and in z. Outside the source's centres it is `beyond`, or else the nearest value."""

    def weights(new: Array, old: Array) -> Array:
        # Rounded, so that centres which agree but for rounding lie inside.
        new, old = np.round(new, 9), np.round(old, 9)
        return np.array([np.interp(new, old, unit, beyond, beyond) for unit in np.eye(len(old))])

    in_z = weights(target.z_centres, source.z_centres)
    in_k = weights(np.log(target.k_centres), np.log(source.k_centres))
    return np.asarray(in_z.T @ values.reshape(source.shape) @ in_k).ravel()
