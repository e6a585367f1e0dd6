"""Time qmle, with DESI's production settings, and picca's FFT on a file of real forests, on one core."""

import argparse
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from astropy.io import fits

from benchmarks.picca import measure_picca
from benchmarks.processes import Cost, measure_qmle
from benchmarks.workloads import WORKLOADS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="picca's deltas for P1D, with RESOMAT")
    parser.add_argument("--picca", type=Path, required=True, metavar="PATH", help="picca_Pk1D.py")
    parser.add_argument("--copies", type=int, default=12, help="of the file, beyond the first (default: 12)")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = [folder / f"delta-{number}.fits" for number in range(args.copies + 1)]
        count = sum(_write_copy(args.file, path, number) for number, path in enumerate(files[1:], 1))
        _write_copy(args.file, files[0], 0)
        ours = partial(measure_qmle, keys=WORKLOADS["production"].keys, folder=folder / "ours")
        theirs = partial(measure_picca, args.picca, folder=folder / "picca")
        qmle_ms, picca_ms = (1e3 * _slope(run, files) / count for run in (ours, theirs))
    print(
        f"{count} forests. ms each: picca {picca_ms:.1f}, qmle {qmle_ms:.1f}. Ratio: {picca_ms / qmle_ms:.2f}"
    )


def _write_copy(original: Path, path: Path, number: int) -> int:
    """With IDs and noise of its own, so that qmle neither drops its forests nor shares their geometry."""
    with fits.open(original) as file:
        for place, table in enumerate(file[1:]):
            table.header["LOS_ID"] = table.header["TARGETID"] = number * len(file) + place
            table.data["IVAR"] *= 1 + 1e-3 * number
        file.writeto(path, output_verify="ignore")
        return len(file) - 1


def _slope(run: Callable[[Sequence[Path]], Cost], files: Sequence[Path]) -> float:
    """The CPU seconds that all files take beyond the first."""
    first = min(run(files[:1]).cpu_seconds for _ in range(2))  # The first run may compile.
    return run(files).cpu_seconds - first


if __name__ == "__main__":
    main()
