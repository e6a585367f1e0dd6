"""Time qmle, with DESI's production settings, and picca's FFT on a file of real forests, on one core."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

from astropy.io import fits

from benchmarks.picca import measure_picca
from benchmarks.processes import measure_qmle
from benchmarks.slopes import time_in_turns
from benchmarks.workloads import WORKLOADS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="picca's deltas for P1D, with RESOMAT")
    parser.add_argument("--picca", type=Path, required=True, metavar="PATH", help="picca_Pk1D.py")
    parser.add_argument("--copies", type=int, default=24, help="of the file, beyond the first (default: 24)")
    parser.add_argument("--rounds", type=int, default=3, help="of both codes in turn (default: 3)")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = [folder / f"delta-{number}.fits" for number in range(args.copies + 1)]
        count = sum(_write_copy(args.file, path, number) for number, path in enumerate(files[1:], 1))
        _write_copy(args.file, files[0], 0)
        ours = partial(measure_qmle, keys=WORKLOADS["production"].keys, folder=folder / "ours")
        theirs = partial(measure_picca, args.picca, folder=folder / "picca")
        qmle, picca = time_in_turns([ours, theirs], files, count, args.rounds)
    for name, timing in (("qmle", qmle), ("picca", picca)):
        print(f"{name}: {1e3 * timing.each:.1f} ms ± {timing.spread:.0%} for each of {count} forests")
    print(f"Ratio: {picca.each / qmle.each:.2f}")


def _write_copy(original: Path, path: Path, number: int) -> int:
    """With IDs and noise of its own, so that qmle neither drops its forests nor shares their geometry."""
    with fits.open(original) as file:
        for place, table in enumerate(file[1:]):
            table.header["LOS_ID"] = table.header["TARGETID"] = number * len(file) + place
            table.data["IVAR"] *= 1 + 1e-3 * number
        file.writeto(path, output_verify="ignore")
        return len(file) - 1


if __name__ == "__main__":
    main()
