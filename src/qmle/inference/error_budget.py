"""The error budget: each term from its closed form, a variant or a table. See docs/how-to/error-budget.md."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from qmle.bins import Bins
from qmle.errors import QmleError
from qmle.inference.comparison import carried_onto, gap_between, has_measurement, measurement_of
from qmle.inference.smoothing import smooth_power, smoothing_spline
from qmle.inference.solve import fisher_inverse
from qmle.records.budget import Budget, BudgetTerm, column_name
from qmle.result import BUDGET_WARNING_CODE, BUDGET_WARNING_LABEL, Result
from qmle.settings.systematics import DESI_TERMS, ExtraTerm, Systematics, Term, TermTable
from qmle.units import C_KMS, LYA_ANGSTROM, Array, is_desi_pixel

_UNCORRELATED_TERMS = ("continuum_add", "noise_add")
_CORRECTION = "correction"
# A table or a variant covers a bin if more than this share of the bin's interpolation lies within its range.
_LEAST_COVER = 0.99


def with_error_budget(
    result: Result, systematics: Systematics | None = None, variants: Mapping[str, Result] | None = None
) -> Result:
    """Give a result its budget and its correction, in place of any that it has.

    `systematics` defaults to the result's own. A term whose variant is not given is kept if the result has
    it already, and otherwise stays not estimated, with a warning.
    """
    if systematics is None:
        systematics = result.settings.systematics
    settings = result.settings.model_copy(update={"systematics": systematics})
    bare = replace(result, settings=settings, systematics=None)
    if not systematics.asked:
        return bare.replacing_warnings(BUDGET_WARNING_CODE, [])

    maker = _TermMaker(bare, variants or {})
    has_power = np.isfinite(bare.power)
    terms = {}
    for name, asked in _asked_terms(systematics).items():
        term = maker.make(name, asked, earlier=_earlier_term(result, name, asked))
        if term is not None:
            terms[name] = replace(term, values=np.where(has_power, term.values, np.nan))
    correction = terms.pop(_CORRECTION, None)
    by_column = {column_name(name): term for name, term in terms.items()}
    budget = Budget(z=bare.z, terms=by_column, correction=correction)
    sentences = [BUDGET_WARNING_LABEL + warning for warning in maker.warnings]
    return replace(bare, systematics=budget).replacing_warnings(BUDGET_WARNING_CODE, sentences)


def _asked_terms(systematics: Systematics) -> dict[str, float | Term]:
    """The settings of the terms that are asked for, by name. The two closed forms are plain numbers."""
    terms = {name: getattr(systematics, name) for name in (*DESI_TERMS, _CORRECTION)}
    # An extra term may be called "correction" too, so its name is set apart by its case.
    terms |= {
        term.name.upper() if term.name == _CORRECTION else term.name: term for term in systematics.extra
    }
    return {name: term for name, term in terms.items() if term is not None}


def _earlier_term(result: Result, name: str, asked: float | Term) -> BudgetTerm | None:
    """The term of this name that the result has already, if it was made with the same settings."""
    budget = result.systematics
    if budget is None or _asked_terms(result.settings.systematics).get(name) != asked:
        return None
    return budget.correction if name == _CORRECTION else budget.terms.get(column_name(name))


class _TermMaker:
    """Makes the terms of one result's budget, and collects the warnings about them."""

    def __init__(self, result: Result, variants: Mapping[str, Result]) -> None:
        self.result = result
        self.variants = variants
        self.warnings: list[str] = []

    @cached_property
    def smooth(self) -> Array:
        """The result's smooth power, which DESI's files and the recipes call PSMOOTH."""
        return smooth_power(self.result)

    def make(self, name: str, asked: float | Term, earlier: BudgetTerm | None) -> BudgetTerm | None:
        """The term that is asked for. Without its variant it is `earlier`, or else None with a warning."""
        if not isinstance(asked, Term):
            return self._noise_scale(asked) if name == "noise_scale" else self._resolution(asked)
        missing = [variant for variant in asked.variants if variant not in self.variants]
        if not missing:
            return self._general_term(name, asked)
        if earlier is None:
            self._warn_of_missing_variant(name, missing[0])
        return earlier

    def _noise_scale(self, scale: float) -> BudgetTerm:
        """The error from a noise power that is wrong by the fraction `scale`, which is scale × ½F⁻¹b."""
        inverse = fisher_inverse(self.result).matrix
        return BudgetTerm(values=scale * inverse @ self.result.sums.b / 2, recipe=f"{scale:g} x PNOISE")

    def _resolution(self, scale: float) -> BudgetTerm:
        """The error from a resolution that is wrong by the fraction `scale`.

        P is divided by W² = exp(−k²R²), so it changes by the fraction 2 scale (kR)². R is the spectrograph's
        Gaussian σ, for which DESI's formula takes the width of its pixel.
        """
        result = self.result
        angstrom = result.settings.systematics.pixel_angstrom
        if angstrom is not None:
            widths = C_KMS * angstrom / (LYA_ANGSTROM * (1 + result.bins.z_centres))
        else:
            widths = self._resolution_widths()
        if angstrom is not None:
            meaning = f"{angstrom:g} Angstrom"
        elif result.pixel_widths is not None and np.allclose(widths, result.pixel_widths, equal_nan=True):
            meaning = "the spectra's pixel"
        else:
            meaning = "the spectrograph's sigma"
        return BudgetTerm(
            values=2 * scale * (result.k * np.repeat(widths, result.bins.shape[1])) ** 2 * self.smooth,
            recipe=f"2 x {scale:g} x (k dv)^2 x PSMOOTH, with dv {meaning}",
        )

    def _resolution_widths(self) -> Array:
        """R in each z bin. Results before format version 3 do not hold it, and it is then inferred."""
        result = self.result
        if result.resolution_widths is not None:
            return result.resolution_widths
        if result.pixel_widths is None:
            raise QmleError(
                "setting systematics.resolution: this result is from an earlier qmle, and does not hold its "
                "pixels' width. Give it as `pixel_angstrom`, which is 0.8 for DESI"
            )
        if is_desi_pixel(result.pixel_widths, result.bins.z_centres):
            return result.pixel_widths
        if result.settings.resolution.source == "fixed":
            return np.full(result.bins.shape[0], result.settings.resolution.fixed_sigma)
        self.warnings.append(
            "this result is from an earlier qmle, and does not hold the spectrograph's σ. The term "
            "`resolution` takes the pixel's width for it, and may be far too large. Estimate it again."
        )
        return result.pixel_widths

    def _general_term(self, name: str, term: Term) -> BudgetTerm:
        """A term that is given as a fraction of the smooth power, by a table, or by a variant."""
        if term.fraction is not None:
            values = term.fraction * self.smooth
            recipe = f"{term.fraction:g} x PSMOOTH"
        elif term.table is not None:
            values, recipe = self._from_table(name, term.table)
        else:
            values, recipe = self._from_variant(name, term)
        correlated = term.correlated if isinstance(term, ExtraTerm) else name not in _UNCORRELATED_TERMS
        return BudgetTerm(
            values=term.share * values,
            recipe=recipe if term.share == 1 else f"{term.share:g} x {recipe}",
            correlated=correlated,
        )

    def _from_variant(self, name: str, term: Term) -> tuple[Array, str]:
        """The values and the recipe of a term that is the change from a baseline to a variant."""
        assert term.variant is not None
        variant = self.variants[term.variant]
        baseline = self.result if term.baseline is None else self.variants[term.baseline]
        try:
            change, covered = _smoothed_relative_change(variant, baseline, self.result.bins)
        except QmleError as error:
            raise QmleError(f"setting systematics.{name}, variant {term.variant}: {error}") from None
        if not change.any():
            self.warnings.append(f"{name} is zero, as the variant {term.variant} changes nothing. Check it.")
        self._warn_of_uncovered_bins(name, covered, f"the variant {term.variant}")
        recipe = f"the smoothed change from {term.baseline or 'this result'} to {term.variant}"
        return change * self.smooth, recipe

    def _from_table(self, name: str, table: TermTable) -> tuple[Array, str]:
        """The values and the recipe of a term that is interpolated from a table."""
        values, covered = _table_on_bins(table, self.result.bins.z_centres, self.result.bins.k_centres)
        source = f"the table {table.source}".strip()
        if not covered[np.isfinite(self.result.power)].any():
            raise QmleError(
                f"setting systematics.{name}: {source} covers none of the result's bins. Its k runs from "
                f"{min(table.k):.3g} to {max(table.k):.3g}, and must be in s/km"
            )
        if not values[np.isfinite(self.result.power)].any():
            self.warnings.append(f"{name} is zero in every bin, as {source} is. Check that table.")
        self._warn_of_uncovered_bins(name, covered, source)
        if table.relative:
            return values * self.smooth, f"{source} x PSMOOTH"
        return values, source

    def _warn_of_missing_variant(self, name: str, variant: str) -> None:
        outcome = "the correction is NOT applied" if name == _CORRECTION else f"{name} is not estimated"
        self.warnings.append(
            f"{outcome}, as it needs the variant {variant}. Run `qmle budget --variant {variant}=FOLDER`."
        )

    def _warn_of_uncovered_bins(self, name: str, covered: Array, source: str) -> None:
        if outside := int(np.sum(~covered & np.isfinite(self.result.power))):
            self.warnings.append(
                f"{source} does not reach {outside} of the bins, where {name} is carried on from its edge. "
                "Extend it, or leave those bins out of a fit."
            )


def _table_on_bins(table: TermTable, z_centres: Array, k_centres: Array) -> tuple[Array, Array]:
    """A table's value in each bin, interpolated linearly in ln k and in z, and which bins it covers."""
    k, values = np.array(table.k), np.array(table.values)
    z = np.zeros(len(k)) if table.z is None else np.array(table.z)
    table_z = np.unique(z)
    rows, reached = [], []
    for redshift in table_z:
        here = np.flatnonzero(z == redshift)
        here = here[np.argsort(k[here])]
        rows.append(np.interp(np.log(k_centres), np.log(k[here]), values[here]))
        reached.append(_between(k_centres, k[here]))
    weights = _interpolation_weights(z_centres, table_z).T
    covered = weights @ np.array(reached, float) > _LEAST_COVER
    if table.z is not None:
        covered &= _between(z_centres, table_z)[:, None]
    return (weights @ np.array(rows)).ravel(), covered.ravel()


def _between(values: Array, grid: Array) -> Array:
    """Which values lie within a sorted grid's range, with room for a table printed to three digits."""
    return np.asarray((values > 0.995 * grid[0]) & (values < 1.005 * grid[-1]))


def _smoothed_relative_change(variant: Result, baseline: Result, bins: Bins) -> tuple[Array, Array]:
    """(variant − baseline) / the baseline's smooth power in all `bins`, and in which bins it was measured.

    Its noise is smoothed away by a spline in (ln k, z), with errors that allow for the quasars which the two
    results share.
    """
    if (variant.sideband_power is None) != (baseline.sideband_power is None):
        raise QmleError(
            "a side band is subtracted from only one of the two; subtract it from both or neither"
        )
    if variant.blinded != baseline.blinded:
        raise QmleError("only one of the two is blinded, so their difference would hold the blinding")
    # Corrections are no part of what the variant changes.
    variant = replace(variant, systematics=None)
    baseline = replace(baseline, systematics=None)
    change, error, measured = _relative_change(variant, baseline)
    own_bins = baseline.bins
    spline = smoothing_spline(np.log(own_bins.k_centres), own_bins.z_centres, change, error)
    # Far from any data the spline is a straight line, which must not run away.
    spline = np.clip(spline, spline[measured].min(), spline[measured].max())
    covered = _regridded(measured, own_bins, bins, beyond=0) > _LEAST_COVER
    return _regridded(spline, own_bins, bins), covered


def _relative_change(variant: Result, baseline: Result) -> tuple[Array, Array, Array]:
    """The unsmoothed relative change on the baseline's bins, its error, and in which bins it is measured.

    In the other bins the change is zero and its error is infinite.
    """
    reference = measurement_of(baseline)
    carried, covered = carried_onto(reference, measurement_of(variant))
    common = np.flatnonzero(has_measurement(baseline))[covered]
    smooth = smooth_power(baseline)[common]
    usable = smooth > 0
    if not usable.any():
        raise QmleError("it has no bin in common with its baseline")
    gap = gap_between(carried.only(usable), reference.only(covered).only(usable))

    size = baseline.bins.size
    measured = np.isin(np.arange(size), common[usable])
    change = np.zeros(size)
    change[measured] = gap.values / smooth[usable]
    error = np.full(size, np.inf)
    error[measured] = gap.smooth_error() / smooth[usable]
    return change, error, measured


def _regridded(values: Array, source: Bins, target: Bins, beyond: float | None = None) -> Array:
    """Interpolate flat values from the `source` bins to the `target` bins, linearly in ln k and in z.

    Outside the source's centres the value is `beyond`, or the nearest one if that is None.
    """

    def weights(new: Array, old: Array) -> Array:
        # Centres that agree but for rounding must not count as lying outside.
        return _interpolation_weights(np.round(new, 9), np.round(old, 9), beyond)

    in_z = weights(target.z_centres, source.z_centres)
    in_k = weights(np.log(target.k_centres), np.log(source.k_centres))
    return np.asarray(in_z.T @ values.reshape(source.shape) @ in_k).ravel()


def _interpolation_weights(new: Array, old: Array, beyond: float | None = None) -> Array:
    """The weight of each old point in a linear interpolation to each new point, shape (old, new)."""
    return np.array([np.interp(new, old, unit, beyond, beyond) for unit in np.eye(len(old))])
