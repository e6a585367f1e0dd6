"""The time that `input.continuum: fitted` adds to an estimate from SDSS's files.

See docs/validation/continuum.md.

python -m benchmarks.continuum_time FOLDER

The same mocks are estimated in turn with fitted continua and with their true ones, with the settings of
config/sdss.yaml. All of so small a sample enters the template, so the fit's share is at its largest. The
start of Python and the plots are not timed, since they would make that share look smaller.
"""

import statistics
import sys
import time
from pathlib import Path
from typing import Any

import yaml

import qmle
from qmle.cli.main import main as command
from qmle.config.settings_file import load_settings

OBJECTS, ROUNDS = 100, 7
MOST_ADDED_SHARE = 0.25
_TEMPLATE = Path(__file__).resolve().parents[1] / "config/sdss.yaml"


def cpu_seconds(files: list[Path], keys: dict[str, Any], folder: Path) -> float:
    settings = load_settings(keys, folder)
    start = time.process_time()
    qmle.estimate(files, settings, cores=1)
    return time.process_time() - start


def main(folder: Path) -> None:
    if not (folder / "settings.yaml").exists():
        command(["mock", "--kind", "sdss", "--count", str(OBJECTS), "--output", str(folder), "--cores", "1"])
    files = sorted((folder / "spectra").iterdir())
    fitted = yaml.safe_load(_TEMPLATE.read_text(encoding="utf-8"))["survey"]["settings"]
    truth = yaml.safe_load((folder / "true_continua.yaml").read_text(encoding="utf-8"))["input"]
    true = fitted | {"input": truth | {"catalogue_first": True}}

    cpu_seconds(files[:20], fitted, folder)  # This loads the kernels.
    shares = []
    for _ in range(ROUNDS):
        with_fit, without_fit = (cpu_seconds(files, keys, folder) / len(files) for keys in (fitted, true))
        shares.append(with_fit / without_fit - 1)
        print(f"ms per file: {1000 * with_fit:.1f} with the fit, and {1000 * without_fit:.1f} without")
    share = statistics.median(shares)
    print(f"The fit adds {share:.0%}, with a range from {min(shares):.0%} to {max(shares):.0%}.")
    if share > MOST_ADDED_SHARE:
        sys.exit(f"That is more than {MOST_ADDED_SHARE:.0%}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
