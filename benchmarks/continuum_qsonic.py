"""P with `input.continuum: fitted` over P with qsonic's continua, on raw DESI mocks.

See docs/validation/continuum.md.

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
from qmle.mocks.instrument import FOREST_ANGSTROM
from qmle.records.differences import Offset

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
    target = "results/raw_mocks/estimates/forest/power.fits"
    options = [target, "--cores", "1", "--configfile", "qsonic.yaml"]
    subprocess.run([*command, "workflow", *options], cwd=folder, check=True)
    return qmle.read_result(folder / target)


def write_flux(deltas: Path, path: Path) -> None:
    with fits.open(deltas) as file:
        for table in file[1:]:
            continuum = table.data["CONT"].copy()
            table.data["DELTA"] = (1 + table.data["DELTA"]) * continuum
            table.data["IVAR"] /= np.where(continuum > 0, continuum, 1) ** 2
        file.writeto(path, overwrite=True)


def differences(folder: Path) -> dict[tuple[float, float], Offset]:
    """Our P over qsonic's, less one, in each reported band and then in all those above 0.001 s/km."""
    (folder / "flux").mkdir(parents=True, exist_ok=True)
    theirs = run_qsonic(folder)
    for deltas in (folder / "results/raw_mocks/deltas/forest").glob("delta-*.fits*"):
        write_flux(deltas, folder / "flux" / deltas.name)
    settings = theirs.settings.model_dump(exclude_defaults=True)
    settings["input"] = {"continuum": "fitted", "columns": {"flux": "delta", "ignore": ["cont"]}}
    settings["cuts"] = settings.get("cuts", {}) | {"rest_frame": FOREST_ANGSTROM}
    ours = qmle.estimate(folder / "flux", settings)
    print(f"{ours.forests} forests against qsonic's {theirs.forests}")

    ranges = [(K_EDGES[band], K_EDGES[band + 1]) for band in REPORTED]
    return {
        k_range: qmle.compare(ours, theirs, k_range=k_range).difference.offsets["amplitude"]
        for k_range in [*ranges, (0.001, ranges[-1][1])]
    }


if __name__ == "__main__":
    for (low, high), offset in differences(Path(sys.argv[1]).resolve()).items():
        print(f"k = {low:g} to {high:g} s/km: {100 * offset.value:+.2f} ± {100 * offset.error:.2f}%")
