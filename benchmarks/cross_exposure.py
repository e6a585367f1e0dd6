"""Time the cross-exposure estimator beside lyspeq's, on one core, and check that they agree."""

import argparse
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.agreement import largest_gaps
from benchmarks.lyspeq import TABLE_PROGRAM, Lyspeq, lyspeq_sums
from benchmarks.processes import Cost, measure_qmle
from benchmarks.workloads import WORKLOADS
from qmle import Forest, read_result
from qmle.inference.solve import solve
from qmle.mocks.blocks import blocks
from qmle.mocks.delta_files import write_picca
from qmle.mocks.delta_settings import parse_survey
from qmle.mocks.delta_spectra import generate_observations
from qmle.settings import Settings, parse_settings

Quasar = list[Forest]

# lyspeq pairs by night, with an overlap of 0.6, unless it is told otherwise.
_KEYS = WORKLOADS["production"].keys | {"cross_exposure": {"differ_in": ["night"], "min_overlap": 0.6}}
# Only equal weights, masks and chunks give equal sums.
_AS_LYSPEQ = {
    "noise_smoothing_pixels": 20,
    "as_lyspeq": {"noise": "smoothed", "outliers": True, "max_forest_length": 36000},
}
# Limits on the differences in F, and in θ in units of its error.
_LIMITS = (1e-2, 0.1)
_MOST_FOR_TWICE_THE_EXPOSURES = 2.5
# Enough for both codes to make a chunk, and too few to take time.
_STUB_PIXELS = 200


class _CrossLyspeq(Lyspeq):
    """LyaPowerxQmlExposure takes whole files in its list, and not their tables."""

    def _write_config(self, files: Sequence[Path], settings: Settings, folder: Path) -> Path:
        config = super()._write_config(files, settings, folder)
        (folder / "files.txt").write_text("\n".join([str(len(files)), *(file.name for file in files), ""]))
        return config


def main() -> None:
    args = _arguments()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours = partial(measure_qmle, keys=_KEYS, folder=folder / "ours")
        quasars = _quasars(args.quasars, exposures=4)
        stub = _write(folder / "stub.fits", [_stub_of(quasars[0])])
        setup = min(ours([stub]).cpu_seconds for _ in range(2))  # The first run may compile.
        four = _seconds_each(ours, quasars, stub, setup)
        eight = _seconds_each(ours, _quasars(args.quasars, exposures=8), stub, setup)
        print(
            f"qmle, s a quasar: {four:.3g} with four exposures, {eight:.3g} with eight ({eight / four:.2f}×)"
        )
        if args.peer is not None:
            few = [with_common_ends(quasar) for quasar in _typical(quasars, args.peer_quasars)]
            _beside_lyspeq(args, few, stub, four)
    if eight > _MOST_FOR_TWICE_THE_EXPOSURES * four:
        sys.exit(f"Eight exposures cost over {_MOST_FOR_TWICE_THE_EXPOSURES} times as much as four.")


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", type=Path, metavar="PATH", help="LyaPowerxQmlExposure")
    parser.add_argument("--tables", type=Path, metavar="FOLDER", help="keeps lyspeq's tables for later runs")
    parser.add_argument("--quasars", type=int, default=60, help="for qmle (default: 60)")
    parser.add_argument("--peer-quasars", type=int, default=3, help="of those, for lyspeq (default: 3)")
    args = parser.parse_args()
    if args.peer is not None and not (args.peer.is_file() and args.peer.with_name(TABLE_PROGRAM).is_file()):
        parser.error(f"--peer {args.peer}: it must be LyaPowerxQmlExposure, with {TABLE_PROGRAM} beside it")
    if not 1 <= args.peer_quasars <= args.quasars:
        parser.error("--peer-quasars must be between 1 and --quasars")
    return args


def _beside_lyspeq(args: argparse.Namespace, quasars: list[Quasar], stub: Path, our_seconds: float) -> None:
    folder, settings = stub.parent, parse_settings(_KEYS)
    lyspeq = _CrossLyspeq.with_tables(args.peer, [stub], settings, args.tables or folder)
    theirs = partial(lyspeq.measure, settings=settings, folder=folder / "theirs")
    seconds = _seconds_each(theirs, quasars, stub, theirs([stub]).cpu_seconds)

    measure_qmle([stub, folder / "sample.fits"], _KEYS | _AS_LYSPEQ, folder / "ours")
    result = read_result(folder / "ours")
    # lyspeq damps a Fisher matrix of so few quasars, so one solver takes both sets of sums.
    solved = solve(lyspeq_sums(folder / "theirs", result.sums), result.settings)
    gaps = largest_gaps(result, replace(solved, covariance=result.covariance))
    print(
        f"lyspeq, s a quasar: {seconds:.3g} with four exposures, which is {seconds / our_seconds:.0f}× ours"
    )
    print(f"largest differences: {gaps[0]:.1g} in F, {gaps[1]:.1g}σ in θ")
    if not all(gap <= limit for gap, limit in zip(gaps, _LIMITS, strict=True)):
        sys.exit(f"The answers differ by more than their limits, {_LIMITS}.")


def _seconds_each(
    run: Callable[[Sequence[Path]], Cost], quasars: list[Quasar], stub: Path, setup: float
) -> float:
    """A quasar's CPU time is the slope from the stub alone to the whole sample."""
    sample = _write(stub.with_name("sample.fits"), quasars)
    return (run([stub, sample]).cpu_seconds - setup) / len(quasars)


def _quasars(count: int, exposures: int) -> list[Quasar]:
    """Every exposure has its own night, noise, masks and resolution matrix, so that nothing is shared."""
    keys = {"kind": "desi_like", "count": count, "seed": 1, "z_qso_min": 2.45, "z_qso_max": 3.6}
    survey = parse_survey(keys | {"exposures": exposures})
    observed = (stacks for block in blocks(survey) for stacks in generate_observations(survey, block))
    return [[forest for stack in stacks for forest in stack.forests()] for stacks in observed]


def _typical(quasars: list[Quasar], count: int) -> list[Quasar]:
    """Those at even quantiles of the number of pixels, so that they cost the same as all on average."""
    by_size = sorted(quasars, key=lambda quasar: len(quasar[0].wavelength))
    return [by_size[int((n + 0.5) * len(quasars) / count)] for n in range(count)]


def with_common_ends(quasar: Quasar) -> Quasar:
    """The exposures, which share a grid, masked outside the first and last pixel that is good in them all.

    lyspeq cuts each exposure into chunks between its own first and last good pixel, and qmle cuts them all
    at the same wavelengths. Either is unbiased, but only with common ends do the chunks hold the same pixels.
    """
    good_in_all = np.flatnonzero(np.all([forest.ivar > 0 for forest in quasar], axis=0))
    pixels = np.arange(len(quasar[0].ivar))
    inside = (pixels >= good_in_all[0]) & (pixels <= good_in_all[-1])
    return [replace(forest, ivar=forest.ivar * inside) for forest in quasar]


def _stub_of(quasar: Quasar) -> Quasar:
    """One short pair. A run on it alone shows what starting up costs."""
    kept = slice(_STUB_PIXELS)
    return [
        replace(
            forest,
            id=2**31 - 1,
            wavelength=forest.wavelength[kept],
            delta=forest.delta[kept],
            ivar=forest.ivar[kept],
            resolution_matrix=None if forest.resolution_matrix is None else forest.resolution_matrix[kept],
        )
        for forest in quasar[:2]
    ]


def _write(path: Path, quasars: list[Quasar]) -> Path:
    write_picca(path, [forest for quasar in quasars for forest in quasar])
    return path


if __name__ == "__main__":
    main()
