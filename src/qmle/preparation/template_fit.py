"""The template T that all quasars of a sample share under `input.continuum: fitted`.

See docs/explanation/continuum.md.

A first pass over the sample averages each forest in narrow cells of rest wavelength (`binned_forests`).
Then `fit_template` alternates two linear fits: each quasar's line a + b x, and the cubic spline T.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qmle.errors import QmleError
from qmle.forest import Forest
from qmle.preparation.census import Fingerprint
from qmle.preparation.continuum import fit_line, is_plausible, weighted_flux
from qmle.preparation.cuts import without_excluded_ids
from qmle.preparation.intake import as_stack
from qmle.preparation.prepare import mask_and_cut
from qmle.records.findings import Unusable
from qmle.records.tally import Tally
from qmle.settings import Settings
from qmle.settings.input import ContinuumTemplate, ExampleSpectrum
from qmle.units import C_KMS, Array

MOST_FORESTS = 1000
"""The template is fitted to at most this many forests. Its errors then add 0.1% of their power, and only on
the scales that it can follow, so more forests would cost time and memory for nothing."""

_CELL_ANGSTROM = 1.0
# The spline takes 1/N of the power of N forests, at k up to about π over the distance between its knots.
# So the knots are this far apart in a small sample. In a larger one they close up as 1/√N, and follow the
# narrow emission lines.
_WIDEST_SPACING_KMS, _SMALL_SAMPLE = 5000.0, 50
# The lines and the spline settle to 10⁻⁴ in fewer rounds than this.
_ROUNDS = 6
# Steps between the spline's coefficients cost this share of the data's weight. That is far too little to
# move it where there are data, and keeps it level where there are none.
_STIFFNESS = 1e-5
# A template below this share of its mean has no light to divide by.
_LOWEST_TEMPLATE = 0.05
_EXAMPLES = 4
# Values are rounded to so many decimals, to keep the settings short.
_TEMPLATE_DIGITS, _PLOTTED_DIGITS = 6, 3


@dataclass(frozen=True, eq=False)
class BinnedForest:
    """One forest in the cells of `rest_cells`. A cell without pixels has a weight and a flux of zero."""

    fingerprint: Fingerprint
    z_qso: float
    flux: Array
    """The weighted mean of the flux over F̄, in units of the forest's own mean."""
    weight: Array


def rest_cells(settings: Settings) -> Array:
    """The centres of the cells in Å, from one end of `cuts.rest_frame` to the other."""
    assert settings.cuts.rest_frame is not None
    low, high = settings.cuts.rest_frame
    return np.linspace(low, high, int(np.ceil((high - low) / _CELL_ANGSTROM)) + 1)


def binned_forests(forests: Iterable[Forest], settings: Settings) -> Iterator[BinnedForest]:
    """The forests that pass the masks and cuts and show some flux. `settings` must hold no template yet."""
    # The cuts on outliers need δ, which is not known yet. `weighted_flux` leaves spikes out by itself.
    cuts = settings.cuts.model_copy(update={"outlier_sigma": None})
    as_lyspeq = settings.as_lyspeq.model_copy(update={"outliers": False})
    plain = settings.model_copy(update={"cuts": cuts, "as_lyspeq": as_lyspeq})
    cells = rest_cells(settings)
    for forest in forests:
        stack = without_excluded_ids(as_stack(forest), cuts, Tally())
        if len(stack) == 0:
            continue
        try:
            stack, _ = mask_and_cut(stack, plain, Tally())
            pixels = weighted_flux(stack, None, settings)
        except Unusable:
            continue
        cell = np.rint((pixels.rest - cells[0]) / (cells[1] - cells[0])).astype(int)
        weight = np.bincount(cell, pixels.weight, len(cells))
        flux = _ratio(np.bincount(cell, pixels.weight * pixels.flux, len(cells)), weight)
        if np.count_nonzero(weight) > 1:
            assert stack.z_qso is not None
            yield BinnedForest(Fingerprint.of(stack), stack.z_qso, flux, weight)


def fit_template(forests: Sequence[BinnedForest], rest: Array) -> ContinuumTemplate:
    """Fit T on the cells `rest`. It has a mean of one and the sample's slope, or is flat without forests."""
    if not forests:
        ends = (rest[0], rest[-1])
        return ContinuumTemplate(
            rest_wavelength=ends, flux=(1, 1), forests=0, stacked=(None, None), examples=()
        )
    flux = np.array([forest.flux for forest in forests])  # (forests, cells)
    weight = np.array([forest.weight for forest in forests])
    spacing = _WIDEST_SPACING_KMS * min(np.sqrt(_SMALL_SAMPLE / len(forests)), 1)
    basis = _spline_basis(np.log(rest) * C_KMS, spacing)
    lines = np.ones_like(flux)
    template = _fit_spline(basis, flux, weight, lines)
    for _ in range(_ROUNDS):
        fitted = np.array([_line(rest, *row, template) for row in zip(flux, weight, strict=True)])
        if not fitted.any():
            break  # Every line fails, and the estimate will say so.
        lines = _without_common_slope(rest, fitted, weight)
        template = _fit_spline(basis, flux, weight, lines)

    is_dark = (template <= _LOWEST_TEMPLATE) & weight.any(axis=0)
    if is_dark.any():
        raise QmleError(
            f"the quasars have almost no light at {rest[is_dark][0]:.0f} Å in their rest frame, so "
            "`input.continuum: fitted` cannot divide by it; narrow `cuts.rest_frame`, or check the redshifts"
        )
    stacked = _ratio(np.sum(weight * lines * flux, axis=0), np.sum(weight * lines**2, axis=0))
    return ContinuumTemplate(
        rest_wavelength=_rounded(rest, _TEMPLATE_DIGITS),
        flux=_rounded(template, _TEMPLATE_DIGITS),
        forests=len(forests),
        stacked=_with_gaps(stacked, (weight * lines).any(axis=0)),
        examples=_examples(forests, rest, template),
    )


def _spline_basis(v: Array, spacing: float) -> Array:
    """Cubic B-splines on even knots across the increasing velocities `v`, shape (cells, splines)."""
    intervals = max(round((v[-1] - v[0]) / spacing), 1)
    position = (v - v[0]) / (v[-1] - v[0]) * intervals
    distance = abs(position[:, None] - np.arange(-1, intervals + 2))
    return np.asarray(np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


def _fit_spline(basis: Array, flux: Array, weight: Array, lines: Array) -> Array:
    """The spline T that minimises Σ weight (flux − line T)² over all forests, scaled to a mean of one."""
    precision = np.sum(weight * lines**2, axis=0)
    normal = basis.T @ (precision[:, None] * basis)
    steps = np.diff(np.eye(len(normal)), axis=0)
    normal += _STIFFNESS * normal.diagonal().mean() * steps.T @ steps
    template = basis @ np.linalg.solve(normal, basis.T @ np.sum(weight * lines * flux, axis=0))
    return np.maximum(template / template[precision > 0].mean(), _LOWEST_TEMPLATE)


def _line(rest: Array, flux: Array, weight: Array, template: Array) -> Array:
    """One forest's a + b x in every cell. It is zero if the fit fails, which leaves the forest out of T."""
    line = fit_line(rest, flux / template, weight * template**2)
    return line * is_plausible(line[weight > 0])


def _without_common_slope(rest: Array, lines: Array, weight: Array) -> Array:
    """The lines over the slope that they share. A slope could go in them or in T, and this puts it in T."""
    precision = np.sum(weight * (lines != 0), axis=0)
    common = fit_line(rest, _ratio(np.sum(weight * lines, axis=0), precision), precision)
    return np.asarray(lines / np.maximum(common, _LOWEST_TEMPLATE))


def _examples(forests: Sequence[BinnedForest], rest: Array, template: Array) -> tuple[ExampleSpectrum, ...]:
    """A few forests for the plot, evenly spread from the lowest redshift to the highest."""
    by_redshift = sorted(forests, key=lambda forest: forest.z_qso)
    places = np.unique(np.linspace(0, len(forests) - 1, _EXAMPLES).round().astype(int))
    examples = []
    for forest in (by_redshift[place] for place in places):
        line = fit_line(rest, forest.flux / template, forest.weight * template**2)
        blue, red = _rounded(line[[0, -1]], _PLOTTED_DIGITS)
        flux = _with_gaps(forest.flux, forest.weight > 0)
        examples.append(
            ExampleSpectrum(id=forest.fingerprint.id, z_qso=forest.z_qso, flux=flux, line=(blue, red))
        )
    return tuple(examples)


def _ratio(sums: Array, weight: Array) -> Array:
    return np.divide(sums, weight, out=np.zeros(len(weight)), where=weight > 0)


def _rounded(values: Array, digits: int) -> tuple[float, ...]:
    return tuple(np.round(values, digits).tolist())


def _with_gaps(values: Array, is_known: Array) -> tuple[float | None, ...]:
    rounded = _rounded(values, _PLOTTED_DIGITS)
    return tuple(value if known else None for value, known in zip(rounded, is_known, strict=True))
