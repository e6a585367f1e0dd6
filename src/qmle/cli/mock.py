"""Write mock spectra in picca's format, with settings that suit them."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qmle.errors import QmleError

if TYPE_CHECKING:
    from qmle.mocks.plan import Block
    from qmle.mocks.survey import MockSurvey

_SURVEY_OPTIONS = (
    "kind",
    "count",
    "seed",
    "noise",
    "z_qso_min",
    "z_qso_max",
    "varied",
    "geometries",
    "exposures",
)
_Z_BIN_WIDTH = 0.2
_RECORD_TITLE = "# Written by `qmle mock`. Give this file as --config to make the same spectra again.\n"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--output", type=Path, required=True, metavar="DIR", help="folder for the spectra and settings.yaml")
    add("--kind", choices=("desi_like", "desi_lite"), help="the survey to imitate (default: desi_like)")
    add("--count", type=int, metavar="N", help="number of forests (default: 200)")
    add("--seed", type=int, metavar="S", help="the same seed gives the same spectra (default: 0)")
    add("--noise", type=float, metavar="SIGMA", help="noise in the flux of a pixel (default: 0.7)")
    add("--z-qso-min", type=float, metavar="Z", help="lowest quasar redshift (default: 2.1)")
    add("--z-qso-max", type=float, metavar="Z", help="highest quasar redshift (default: 4.4)")
    add("--varied", action="store_const", const=True, help="vary desi_lite's noise, masks and resolution")
    add("--geometries", type=int, metavar="N", help="let varied forests share N geometries")
    add("--exposures", type=int, metavar="N", help="write N exposures of each quasar, each on its own night")
    add("--config", type=Path, metavar="FILE", help="YAML file of mock settings, which options override")
    add("--forests-per-file", type=int, default=500, metavar="N", help="(default: 500)")
    add("--overwrite", action="store_true", help="replace the mocks of an earlier run in DIR")


def run(args: argparse.Namespace) -> int:
    import shlex
    from itertools import chain, islice

    from tqdm import tqdm

    from qmle.io.spectra.picca_writer import write_picca
    from qmle.mocks.plan import blocks
    from qmle.mocks.spectra import generate_observations
    from qmle.mocks.survey import parse_survey

    options = {key: getattr(args, key) for key in _SURVEY_OPTIONS if getattr(args, key) is not None}
    survey = parse_survey({"kind": "desi_like", "count": 200} | _read_config(args.config) | options)
    if args.forests_per_file < 1:
        raise QmleError("--forests-per-file must be at least 1")
    folder, plan = args.output, blocks(survey)
    _clear_earlier_run(folder, overwrite=args.overwrite)

    # The record comes first and the settings last, so an interrupted run is known as ours and as unfinished.
    _write_yaml(folder / "mocks.yaml", survey.model_dump(mode="json"), _RECORD_TITLE)
    total = sum(block.count for block in plan)
    groups = (stacks for block in plan for stacks in generate_observations(survey, block))
    stream = (each for stacks in groups for each in zip(*(stack.forests() for stack in stacks), strict=True))
    quasars = iter(tqdm(stream, total=total, unit=" forests", disable=None, leave=False))
    for number, first in enumerate(quasars):
        rest = islice(quasars, args.forests_per_file - 1)
        write_picca(folder / f"delta-{number}.fits", chain(first, *rest))
    _write_yaml(folder / "settings.yaml", _suitable_settings(survey, plan))

    command = [
        "qmle",
        "estimate",
        str(folder),
        "--config",
        str(folder / "settings.yaml"),
        "--output",
        "power",
    ]
    print(f"Wrote {total} {survey.kind} forests to {folder}. Measure their power with")
    print(f"  {shlex.join(command)}")
    return 0


def _suitable_settings(survey: "MockSurvey", plan: "list[Block]") -> dict[str, Any]:
    """The paper's k bands, z bins that cover the forests, and the mocks' own power as the fiducial."""
    first = round(min(block.z_low for block in plan) / _Z_BIN_WIDTH)
    last = round(max(block.z_high for block in plan) / _Z_BIN_WIDTH)
    has_matrix = survey.kind == "desi_like"
    return {
        # 0.8 Å pixels have their Nyquist frequency near 0.05 s/km.
        "k_bins": {
            "linear_count": 5,
            "linear_width": 0.001,
            "log_count": 9 if has_matrix else 14,
            "log_width": 0.1,
        },
        "z_bins": {"first": round(first * _Z_BIN_WIDTH, 6), "width": _Z_BIN_WIDTH, "count": last - first + 1},
        "fiducial": {"model": "lognormal"},
        "resolution": {"source": "matrix" if has_matrix else "header"},
        "marginalize": {"log_wavelength_order": 0 if survey.continuum is None else 1},
        "min_pixels": 20,
    }


def _clear_earlier_run(folder: Path, *, overwrite: bool) -> None:
    """Make sure that the folder will hold this run's spectra alone. Only mocks are ever deleted."""
    if folder.exists() and not folder.is_dir():
        raise QmleError(f"{folder}: it is a file; give --output a folder")
    record = folder / "mocks.yaml"
    ours = record.is_file() and record.read_bytes().startswith(_RECORD_TITLE.encode())
    found = [*folder.glob("settings.yaml"), *folder.glob("[!.]*.fits*"), *folder.glob(record.name)]
    for path in found:
        if not (ours and re.fullmatch(r"settings\.yaml|mocks\.yaml|delta-\d+\.fits", path.name)):
            raise QmleError(f"{path}: it is not from `qmle mock`; choose another folder")
    if found and not overwrite:
        raise QmleError(f"{folder}: it holds earlier mocks; choose another folder or add --overwrite")
    for path in found:
        try:
            path.unlink()
        except OSError as error:
            raise QmleError(f"{path}: cannot delete it: {error.strerror}") from None


def _read_config(path: Path | None) -> dict[str, Any]:
    from qmle.io.config.yaml_text import parse_yaml
    from qmle.io.text import read_text

    if path is None:
        return {}
    mapping = parse_yaml(read_text(path), path) or {}
    if not isinstance(mapping, dict):
        raise QmleError(f"{path}: mock settings must be a mapping of keys to values")
    return mapping


def _write_yaml(path: Path, mapping: dict[str, Any], title: str = "") -> None:
    import yaml

    from qmle.io.atomic import atomic_path

    with atomic_path(path) as partial:
        partial.write_text(title + yaml.safe_dump(mapping, sort_keys=False))
