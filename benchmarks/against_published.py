"""Real spectra without continua, against the published power. docs/validation/continuum.md has the outcome.

    python -m benchmarks.against_published sdss DATA OUTPUT
    python -m benchmarks.against_published high_redshift DATA OUTPUT

DATA is the folder of public data, `data/` under QMLE_TEST_DATA. The settings below must not be tuned to
the results.
"""

import argparse
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import yaml

_TEMPLATE = Path(__file__).resolve().parents[1] / "config/sdss.yaml"


def sdss(data: Path, output: Path) -> None:
    """The template on 57 spec files, which reach z = 3.1 and come with no list of DLAs."""
    config = yaml.safe_load(_TEMPLATE.read_text(encoding="utf-8"))
    survey = config["survey"]
    survey["files"] = survey["sideband"]["files"] = [str(data / "sdss")]
    survey["settings"]["z_bins"]["count"] = 5
    survey["settings"]["input"]["catalogue"] = str(data / "catalogues/sdss_plate3655.fits.gz")
    del survey["settings"]["masks"]["absorbers"]
    _write(output / "sdss.yaml", config)
    _qmle(output, "workflow", "--cores", "1", "--quiet", "all", "--configfile", "sdss.yaml")
    print((output / "results/sdss/summary.txt").read_text(encoding="utf-8"))
    compare = ("compare", "results/sdss", str(data / "published/eboss_dr14.txt"))
    _qmle(output, *compare, "--k-range", "0.001", "0.02", "--output", "comparison")
    for low, high in (("0.001", "0.006"), ("0.006", "0.012"), ("0.012", "0.02")):
        _qmle(output, *compare, "--k-range", low, high)


def high_redshift(data: Path, output: Path) -> None:
    """Fifteen echelle spectra, in the bins of Boera et al. (2019) and with a few more bands at either end."""
    their_edges = np.round(10 ** np.arange(-2.25, -0.6, 0.1), 6).tolist()
    settings = {
        "k_bins": [0, 0.002, 0.004, *their_edges, 0.3, 0.44],
        # `qmle compare` does not extrapolate, so the centres lie within the table's z = 4.24 to 4.95.
        "z_bins": {"first": 4.245, "width": 0.35, "count": 3},
        "input": {"continuum": "fitted", "catalogue": str(data / "catalogues/high_redshift.csv")},
        "cuts": {"rest_frame": [1050, 1180], "outlier_sigma": 7},
        "rebin": 3,
        "chunk_length": 12000,
        "noise_smoothing_pixels": 300,
        "bootstrap": {"realizations": 5000},
    }
    _write(output / "settings.yaml", settings)
    estimate = ("estimate", str(data / "high_redshift"), "--config", "settings.yaml")
    _qmle(output, *estimate, "--output", "power", "--cores", "1", "--quiet")
    compare = ("compare", "power", str(data / "published/boera2019.txt"))
    _qmle(output, *compare, "--output", "comparison")
    for low, high in (("4.0", "4.4"), ("4.4", "4.8"), ("4.8", "5.2")):
        _qmle(output, *compare, "--z-range", low, high)
    for low, high in (("0.005", "0.028"), ("0.028", "0.09"), ("0.09", "0.23")):
        _qmle(output, *compare, "--k-range", low, high)


def _write(path: Path, mapping: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(yaml.safe_dump(mapping, sort_keys=False), encoding="utf-8")


def _qmle(folder: Path, *words: str) -> None:
    print("\n$ qmle", *words, flush=True)
    subprocess.run([sys.executable, "-m", "qmle", *words], cwd=folder, check=True)


if __name__ == "__main__":
    samples = {"sdss": sdss, "high_redshift": high_redshift}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sample", choices=samples)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    args = parser.parse_args()
    samples[args.sample](args.data.resolve(), args.output)
