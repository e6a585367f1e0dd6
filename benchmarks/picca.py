"""Running picca's FFT estimator, with its pipeline noise, on the same forests."""

import shutil
from collections.abc import Sequence
from pathlib import Path

import fitsio

from benchmarks.processes import Cost, measure

_OPTIONS = {
    "--noise-estimate": "pipeline",
    "--num-noise-exp": 100,
    "--nb-part": 3,
    "--nb-pixel-min": 75,
    # Its cuts are opened wide, so that it takes the forests which we take.
    "--SNR-min": 0,
    "--reso-max": 1000,
    "--nb-pixel-masked-max": 1000,
}


def measure_picca(program: Path, files: Sequence[Path], folder: Path) -> Cost:
    """`program` is picca_Pk1D.py. Its results are left in `folder`."""
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "in").mkdir(parents=True)
    (folder / "out").mkdir()
    for number, file in enumerate(files):
        shutil.copy(file, folder / f"in/delta-{number}.fits")
    options = [str(word) for option in _OPTIONS.items() for word in option]
    return measure([program, "--in-dir", folder / "in", "--out-dir", folder / "out", *options])


def forests_used(folder: Path) -> int:
    ids: set[int] = set()
    for path in (folder / "out").glob("*.fits*"):
        with fitsio.FITS(str(path)) as file:
            ids |= {table.read_header()["LOS_ID"] for table in file[1:]}
    return len(ids)
