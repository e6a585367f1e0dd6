"""The command `mock`. Each kind writes its record first and its settings last, so that a folder which
was left unfinished has no settings.
"""

import argparse
import shlex
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from qmle.errors import QmleError

_Item = TypeVar("_Item")
_KINDS = ("desi_like", "desi_lite", "desi_raw", "high_resolution", "sdss")
_MOCK_OPTIONS = (
    "kind",
    "count",
    "seed",
    "noise",
    "z_qso_min",
    "z_qso_max",
    "varied",
    "geometries",
    "extracted",
)
_FORESTS_PER_FILE = 500


def add_mock_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--output",
        type=Path,
        required=True,
        metavar="DIR",
        help="the folder for the mocks and their settings",
    )
    add("--kind", choices=_KINDS, help="the survey to imitate (default: desi_like)")
    add("--count", type=int, metavar="N", help="the number of quasars (default: 200 for deltas)")
    add(
        "--seed",
        type=int,
        metavar="S",
        help="the random seed; the same seed gives the same spectra (default: 0)",
    )
    add(
        "--noise",
        type=float,
        metavar="SIGMA",
        help="the standard deviation of the noise in a pixel's flux (default: 0.7 for deltas)",
    )
    add("--z-qso-min", type=float, metavar="Z", help="the lowest quasar redshift (default: 2.1)")
    add(
        "--z-qso-max",
        type=float,
        metavar="Z",
        help="the highest quasar redshift (default: 4.4 for DESI's kinds, and 3.6 for the others)",
    )
    add(
        "--varied",
        action="store_const",
        const=True,
        help="give each desi_lite forest its own noise, masks and resolution",
    )
    add(
        "--extracted",
        action="store_const",
        const=True,
        help="extract desi_like spectra as DESI's pipeline does",
    )
    add(
        "--geometries",
        type=int,
        metavar="N",
        help="let varied forests share N sets of pixels, noise and resolution, which speeds up the estimate",
    )
    add("--exposures", type=int, metavar="N", help="write N exposures of each quasar")
    add(
        "--config",
        type=Path,
        metavar="FILE",
        help="a YAML file of mock settings, which these options override",
    )
    add(
        "--forests-per-file",
        type=int,
        metavar="N",
        help="the number of quasars in a file (default: 500 for deltas, and 100 for desi_raw)",
    )
    add(
        "--cores",
        type=int,
        metavar="N",
        help="the number of processes that write spectra of flux (default: one for every core)",
    )
    add("--overwrite", action="store_true", help="replace the mocks of an earlier run in DIR")


def mock(args: argparse.Namespace) -> int:
    """Write mock spectra, and settings that suit them.

    The kinds desi_like and desi_lite are deltas. The kinds desi_raw, high_resolution and sdss are spectra of
    flux, in the layouts of those surveys. At its end, the command prints how to measure their power.
    """
    for option in ("forests_per_file", "cores"):
        if getattr(args, option) is not None and getattr(args, option) < 1:
            raise QmleError(f"--{option.replace('_', '-')} must be at least 1")
    given = _given_settings(args)
    if given.get("kind") == "desi_raw":
        _write_raw(given, args)
    elif given.get("kind") == "high_resolution":
        _write_high_resolution(given, args)
    elif given.get("kind") == "sdss":
        _write_sdss(given, args)
    else:
        _write_deltas(given, args)
    return 0


def _write_deltas(given: dict[str, Any], args: argparse.Namespace) -> None:
    from qmle.mocks.blocks import blocks
    from qmle.mocks.delta_files import quasars_of, suitable_settings, write_deltas
    from qmle.mocks.delta_settings import parse_survey
    from qmle.mocks.mock_folder import claim_folder, write_yaml

    survey = parse_survey({"kind": "desi_like", "count": 200} | given)
    folder, settings = args.output, args.output / "settings.yaml"
    claim_folder(folder, survey, overwrite=args.overwrite)
    total = sum(block.count for block in blocks(survey))
    quasars = _with_progress(quasars_of(survey), total, " forests")
    write_deltas(folder, quasars, args.forests_per_file or _FORESTS_PER_FILE)
    write_yaml(settings, suitable_settings(survey))
    what = "forests" if survey.exposures is None else f"quasars of {survey.exposures.count} exposures"
    _report(f"{total} {survey.kind} {what}", folder, _estimate_command(folder, settings))


def _write_raw(given: dict[str, Any], args: argparse.Namespace) -> None:
    from qmle.desi.mock_config import suitable_config, well_covered_range
    from qmle.mocks.mock_folder import claim_folder, write_yaml
    from qmle.mocks.raw_files import write_catalogues, write_piece
    from qmle.mocks.raw_settings import parse_raw_mocks

    if args.forests_per_file is not None:
        given = given | {"quasars_per_file": args.forests_per_file}
    mocks = parse_raw_mocks(given)
    folder, config = args.output, args.output / "config.yaml"
    claim_folder(folder, mocks, overwrite=args.overwrite)
    _in_parallel(partial(write_piece, mocks, folder=folder), mocks.pieces, " files", args.cores)
    write_catalogues(mocks, folder)
    write_yaml(config, suitable_config(mocks, folder))
    if well_covered_range(mocks) is None:
        print("Note: qsonic may refuse so few forests. A thousand quasars above z = 2.1 are enough.")
    _report(
        f"{mocks.count} raw DESI spectra",
        folder,
        ["qmle", "workflow", "--cores", "all", "--configfile", str(config)],
    )


def _write_high_resolution(given: dict[str, Any], args: argparse.Namespace) -> None:
    from qmle.mocks.echelle_files import (
        sideband_settings,
        suitable_settings,
        write_catalogues,
        write_spectrum,
    )
    from qmle.mocks.echelle_settings import parse_high_resolution_mocks
    from qmle.mocks.mock_folder import claim_folder, write_yaml

    if args.forests_per_file is not None:
        raise QmleError("--forests-per-file: these layouts have one spectrum a file; remove the option")
    mocks = parse_high_resolution_mocks(given)
    folder, settings = args.output, args.output / "settings.yaml"
    claim_folder(folder, mocks, overwrite=args.overwrite)
    _in_parallel(partial(write_spectrum, mocks, folder=folder), mocks.count, " spectra", args.cores)
    write_catalogues(mocks, folder)
    write_yaml(folder / "sideband.yaml", sideband_settings(mocks))
    write_yaml(settings, suitable_settings(mocks))
    _report(f"{mocks.count} high-resolution spectra", folder, _estimate_command(folder / "spectra", settings))


def _write_sdss(given: dict[str, Any], args: argparse.Namespace) -> None:
    from qmle.mocks.mock_folder import claim_folder, write_yaml
    from qmle.mocks.sdss_files import (
        fitted_continuum_settings,
        true_continuum_settings,
        write_sdss_catalogues,
        write_spec_files,
    )
    from qmle.mocks.sdss_settings import SdssMocks

    if args.forests_per_file is not None:
        raise QmleError("--forests-per-file: SDSS's layout has one spectrum a file; remove the option")
    mocks = SdssMocks.from_mapping(given)
    folder, settings = args.output, args.output / "settings.yaml"
    claim_folder(folder, mocks, overwrite=args.overwrite)
    _in_parallel(partial(write_spec_files, mocks, folder=folder), mocks.count, " objects", args.cores)
    write_sdss_catalogues(mocks, folder)
    write_yaml(folder / "true_continua.yaml", true_continuum_settings(mocks))
    write_yaml(settings, fitted_continuum_settings(mocks))
    _report(f"SDSS spectra of {mocks.count} objects", folder, _estimate_command(folder / "spectra", settings))


def _given_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The config file's mock settings, with the options over them."""
    given = _read_config(args.config)
    given |= {key: getattr(args, key) for key in _MOCK_OPTIONS if getattr(args, key) is not None}
    if args.exposures is not None:
        others = given["exposures"] if isinstance(given.get("exposures"), dict) else {}
        given["exposures"] = others | {"count": args.exposures}
    return given


def _read_config(path: Path | None) -> dict[str, Any]:
    from qmle.config.yaml_text import parse_yaml
    from qmle.files.text import read_text

    if path is None:
        return {}
    mapping = parse_yaml(read_text(path), path) or {}
    if not isinstance(mapping, dict):
        raise QmleError(f"{path}: mock settings must be a mapping of keys to values")
    return mapping


def _in_parallel(write: Callable[[int], None], count: int, unit: str, cores: int | None) -> None:
    """Call `write` with each number below `count`."""
    from qmle.run.workers import run_jobs, usable_cores

    finished = run_jobs(write, range(count), min(count, cores or usable_cores()))
    for _ in _with_progress(finished, count, unit):
        pass


def _with_progress(items: Iterable[_Item], total: int, unit: str) -> Iterable[_Item]:
    from qmle.notices import progress_bar

    return progress_bar(items, total=total, unit=unit, disable=None, leave=False)


def _estimate_command(spectra: Path, settings: Path) -> list[str]:
    return ["qmle", "estimate", str(spectra), "--config", str(settings), "--output", "power"]


def _report(what: str, folder: Path, command: list[str]) -> None:
    print(f"Wrote {what} to {folder}. Measure their power with")
    print(f"  {shlex.join(command)}")
