"""P with `input.continuum: fitted` over P with qsonic's continua, on raw DESI mocks. See docs/continuum.md.

python -m benchmarks.continuum_qsonic FOLDER

The workflow takes the mocks through qsonic. Its δ times its continuum is the flux again, after its masks and
its correction for DLA wings. That flux is given to our fit, so the two results differ only in the continua.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import yaml
from astropy.io import fits

import qmle

MOCKS = {"count": 1000, "z_qso_min": 2.3, "z_qso_max": 3.1, "arms": ["B"], "true_deltas": False}
# The last band that is reported ends near half the Nyquist frequency.
K_EDGES = [0, 0.0005, 0.001, 0.002, 0.004, 0.008, 0.016, 0.028, 0.037, 0.046]
REPORTED = range(1, 7)


def run_qsonic(folder: Path) -> qmle.Result:
    """Make the mocks, and run the workflow with the config that comes with them."""
    command = [sys.executable, "-m", "qmle"]
    if not (folder / "mocks").exists():
        (folder / "mocks.yaml").write_text(yaml.safe_dump(MOCKS))
        options = ["--kind", "desi_raw", "--config", "mocks.yaml", "--output", "mocks", "--cores", "1"]
        subprocess.run([*command, "mock", *options], cwd=folder, check=True)
    config = yaml.safe_load((folder / "mocks/config.yaml").read_text())
    config["survey"]["settings"]["k_bins"] = {"edges": K_EDGES}
    (folder / "qsonic.yaml").write_text(yaml.safe_dump(config))
    subprocess.run(
        [*command, "workflow", "--cores", "1", "--configfile", "qsonic.yaml"], cwd=folder, check=True
    )
    return qmle.read_result(folder / "results/raw_mocks")


def write_flux(deltas: Path, path: Path) -> None:
    with fits.open(deltas) as file:
        for table in file[1:]:
            continuum = table.data["CONT"].copy()
            table.data["DELTA"] = (1 + table.data["DELTA"]) * continuum
            table.data["IVAR"] /= np.where(continuum > 0, continuum, 1) ** 2
        file.writeto(path, overwrite=True)


def main(folder: Path) -> None:
    (folder / "flux").mkdir(parents=True, exist_ok=True)
    theirs = run_qsonic(folder)
    for deltas in (folder / "results/raw_mocks/deltas/forest").glob("delta-*.fits*"):
        write_flux(deltas, folder / "flux" / deltas.name)
    settings = theirs.settings.model_dump()
    settings["input"] = {"continuum": "fitted", "columns": {"flux": "delta", "ignore": ["cont"]}}
    settings["cuts"]["rest_frame"] = [1050, 1180]
    ours = qmle.estimate(folder / "flux", settings)

    print(f"{ours.forests} forests against qsonic's {theirs.forests}; ours / qsonic's - 1")
    ranges = [(K_EDGES[band], K_EDGES[band + 1]) for band in REPORTED]
    for low, high in [*ranges, (0.001, ranges[-1][1])]:
        offset = qmle.compare(ours, theirs, k_range=(low, high)).difference.offsets["amplitude"]
        print(f"  k = {low:g} to {high:g} s/km: {100 * offset.value:+.2f} ± {100 * offset.error:.2f}%")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
