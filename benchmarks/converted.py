"""How far is a converted config's answer from lyspeq's own? Both programs run the same config.

Usage: python -m benchmarks.converted PROGRAM CONFIG

PROGRAM is lyspeq's LyaPowerEstimate or LyaPowerxQmlExposure, with CreateSQLookUpTable beside it. Each is
run only if its output is missing. One solver turns both codes' sums into band powers.
"""

import argparse
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np

import qmle
from qmle.config.lyspeq_config import LyspeqConfig
from qmle.config.settings_file import read_config
from qmle.inference.solve import invert_fisher
from qmle.records.sums import Sums
from qmle.settings.estimation import AsLyspeq


def lyspeq_sums(program: Path, path: Path, ours: Sums) -> Sums:
    """`ours`, with lyspeq's d, b, t and F in the place of its own."""
    config = LyspeqConfig(path.read_text(), path)
    base = config.file("OutputDir") / f"{config.values['OutputFileBase']}_it1"
    table = Path(f"{base}_quadratic_power_estimate_detailed.txt")
    if not any(config.file("LookUpTableDir").glob("signal*")):
        subprocess.run([program.with_name("CreateSQLookUpTable"), path], check=True, capture_output=True)
    if not table.exists():
        subprocess.run([program, path], check=True, capture_output=True)
    d, b, t = np.loadtxt(table.read_text().splitlines()[-len(ours.d) :])[:, -3:].T
    return replace(ours, d=d, b=b, t=t, fisher=np.loadtxt(f"{base}_fisher_matrix.txt", skiprows=1))


def describe_difference(result: qmle.Result, theirs: Sums) -> str:
    inverse, measured = invert_fisher(theirs.fisher, result.settings)
    both = measured & np.isfinite(result.theta)
    theta = inverse @ (theirs.d - theirs.b - theirs.t) / 2
    sigmas = abs(result.theta - theta)[both] / np.sqrt(np.diag(inverse)[both])
    rms = np.sqrt(np.mean(sigmas**2))
    return f"{both.sum()} bins, median {np.median(sigmas):.2g}σ, rms {rms:.2g}σ, largest {sigmas.max():.2g}σ"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("program", type=Path)
    parser.add_argument("config", type=Path)
    args = parser.parse_args()
    settings, files, _ = read_config(args.config)
    result = qmle.estimate(files, settings)
    theirs = lyspeq_sums(args.program, args.config, result.sums)
    print(f"as converted: {describe_difference(result, theirs)}")
    plain = qmle.estimate(files, settings.model_copy(update={"as_lyspeq": AsLyspeq()}))
    print(f"without as_lyspeq: {describe_difference(plain, theirs)}")


if __name__ == "__main__":
    main()
