"""Accumulation files: one batch's sums, as a NumPy archive without pickle.

See docs/reference/file-formats.md.
"""

import json
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from qmle.digest import digest
from qmle.errors import EMPTY_INPUT_MESSAGE, QmleError
from qmle.files.atomic import atomic_path
from qmle.records.breakdown import Breakdown, GroupSums, SparseBlocks
from qmle.records.diagnostics import diagnostics_from_json, diagnostics_to_json
from qmle.records.findings import stored_tally
from qmle.records.sums import ForestTerms, Sums
from qmle.result import Result
from qmle.settings import Settings, parse_settings
from qmle.settings.estimation import Bootstrap
from qmle.settings.id_list import ABRIDGED
from qmle.settings.systematics import Systematics
from qmle.units import Array
from qmle.version import __version__

FORMAT_VERSION = 3
_CURE = "delete it and run again"


@dataclass(frozen=True, kw_only=True)
class Origin:
    """What a file's sums were made from, so that the solve can refuse a file that does not belong."""

    batch: int
    spectra: str
    """A digest of the batch's input."""
    weights: str
    """A digest of the estimate that weighted the spectra. It is empty in the first iteration."""


def weights_digest(previous: Result | None) -> str:
    """The `Origin.weights` of sums that were weighted with the estimate `previous`."""
    return "" if previous is None else digest(previous.theta, previous.settings.smoothing)


def accumulation_settings(settings: Settings) -> Settings:
    """The settings that the sums depend on. Those that act only afterwards are given fixed values."""
    # The sums depend on whether there is a bootstrap, which needs each forest's terms, but not on its size.
    bootstrap = Bootstrap(realizations=2 if settings.bootstrap.realizations else 0)
    late = {"iterations": 1, "smoothing": "log", "bootstrap": bootstrap, "systematics": Systematics()}
    return settings.model_copy(update=late)


def write_accumulation(path: Path, sums: Sums, settings: Settings, origin: Origin) -> None:
    """Write one batch's sums. The file appears only once it is whole."""
    header = {
        "format_version": FORMAT_VERSION,
        "code_version": __version__,
        "settings": json.loads(accumulation_settings(settings).model_dump_json(context=ABRIDGED)),
        "origin": asdict(origin),
        "forests": sums.forests,
        "blinded": sums.blinded,
        "blinding": sums.blinding,
        "diagnostics": diagnostics_to_json(sums.diagnostics),
        **sums.tally.to_json(),
    }
    arrays: dict[str, Any] = {"d": sums.d, "b": sums.b, "t": sums.t, "chunks_by_z": sums.chunks_by_z}
    nk = settings.bins.shape[1]
    arrays |= _block_arrays("fisher", sums.fisher, height=nk, width=nk)
    if sums.fine_fisher is not None:
        fine_bands = nk * (settings.window_subdivisions or 1)
        arrays |= _block_arrays("fine_fisher", sums.fine_fisher, height=nk, width=fine_bands)
    if sums.sampled_t is not None:
        arrays["sampled_t"] = sums.sampled_t
    if sums.terms is not None:
        arrays |= vars(sums.terms)
    arrays |= _breakdown_arrays(sums.breakdown)
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, header=_json_array(header), **arrays)


def read_accumulation(path: Path) -> tuple[Sums, Settings, Origin]:
    """Read a file's sums, settings and origin. The terms of single forests are left to `read_terms`."""
    with _opened(path) as (header, archive):
        settings = parse_settings(header["settings"])
        sums = Sums(
            d=archive["d"],
            b=archive["b"],
            t=archive["t"],
            chunks_by_z=archive["chunks_by_z"],
            fisher=_read_blocks("fisher", archive),
            fine_fisher=_read_blocks("fine_fisher", archive) if "fine_fisher_where" in archive else None,
            sampled_t=archive.get("sampled_t"),
            breakdown=_read_breakdown(archive),
            forests=header["forests"],
            blinded=header["blinded"],
            blinding=header.get("blinding", ""),
            tally=stored_tally(header),
            diagnostics=diagnostics_from_json(header.get("diagnostics")),
        )
        return sums, settings, Origin(**header["origin"])


def read_terms(path: Path) -> ForestTerms:
    """Read each forest's own terms, which the bootstrap resamples."""
    with _opened(path) as (_, archive):
        if "ids" not in archive:
            raise QmleError(f"{path}: it was made without `bootstrap`; set that and accumulate again")
        return ForestTerms(*(archive[field.name] for field in fields(ForestTerms)))


def total_of(paths: Sequence[Path], settings: Settings, weights: str, spectra: Sequence[str] = ()) -> Sums:
    """The sum of batches 0, 1, 2 ... in that order. Refuses a file that does not belong, and names it.

    Every file's `Origin` must hold `weights`. If `spectra` is given, it has the digest that each must hold.
    """
    total: Sums | None = None
    seen: dict[str, Path] = {}
    wanted = accumulation_settings(settings).model_dump(context=ABRIDGED)
    for batch, path in enumerate(paths):
        sums, made_with, origin = read_accumulation(path)
        stored = made_with.model_dump(context=ABRIDGED)
        if differing := [key for key, value in wanted.items() if stored[key] != value]:
            raise QmleError(f"{path}: it was made with other settings ({', '.join(differing)}); {_CURE}")
        if origin.spectra in seen:
            raise QmleError(f"{path}: it repeats the batch in {seen[origin.spectra]}; {_CURE}")
        if origin.batch != batch:
            raise QmleError(f"{path}: it holds batch {origin.batch}, where batch {batch} belongs; {_CURE}")
        if spectra and origin.spectra != spectra[batch]:
            raise QmleError(f"{path}: it was made from other spectra; {_CURE}")
        if origin.weights != weights:
            raise QmleError(f"{path}: it belongs to another iteration; {_CURE}")
        seen[origin.spectra] = path
        total = sums if total is None else total + sums
    if total is None:
        raise QmleError(EMPTY_INPUT_MESSAGE)
    return total


@contextmanager
def _opened(path: Path) -> Iterator[tuple[dict[str, Any], Any]]:
    """Yield a file's header and its arrays. A failure to read them, also in the caller, names the file."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format_version"] > FORMAT_VERSION:
                raise QmleError(
                    f"{path}: format version {header['format_version']} is newer than this qmle reads "
                    f"({FORMAT_VERSION}); upgrade qmle"
                )
            # The archive's checksums cover only what is read to its end, and not a damaged array header.
            if archive.zip.testzip() is not None:
                raise zipfile.BadZipFile
            yield header, archive
    except FileNotFoundError:
        raise QmleError(f"{path}: this accumulation file is missing; run again to make it") from None
    except (OSError, EOFError, ValueError, KeyError, TypeError, RuntimeError, zipfile.BadZipFile):
        raise QmleError(f"{path}: this accumulation file is damaged; {_CURE}") from None


def _block_arrays(name: str, matrix: Array, *, height: int, width: int) -> dict[str, Array]:
    """A matrix as its blocks of one z bin by one, without the many that are zero, and a map of the rest."""
    blocks = matrix.reshape(len(matrix) // height, height, -1, width).swapaxes(1, 2)
    where = np.asarray(blocks.any(axis=(2, 3)))
    return {f"{name}_where": where, f"{name}_blocks": blocks[where]}


def _read_blocks(name: str, archive: Mapping[str, Array]) -> Array:
    """The whole matrix that `_block_arrays` stored."""
    where = archive[f"{name}_where"]
    blocks = archive[f"{name}_blocks"]
    rows, columns = where.shape
    _, height, width = blocks.shape
    matrix = np.zeros((rows, height, columns, width))
    matrix.swapaxes(1, 2)[where] = blocks
    return matrix.reshape(rows * height, columns * width)


def _json_array(content: Any) -> Array:
    """JSON text as an array of bytes, since an archive without pickle holds nothing but plain arrays."""
    return np.frombuffer(json.dumps(content).encode(), np.uint8)


def _breakdown_arrays(breakdown: Breakdown | None) -> dict[str, Array]:
    """The sums by quasar and by split as named arrays. A group's number is its place in `splits`."""
    if breakdown is None:
        return {}
    record = {
        "groups": [[*key, group.forests] for key, group in breakdown.groups.items()],
        "left_out": [[*key, count] for key, count in breakdown.left_out.items()],
    }
    arrays = {"splits": _json_array(record), "pixel_moments": breakdown.pixel_moments}
    if breakdown.resolution_moments is not None:
        arrays["resolution_moments"] = breakdown.resolution_moments
    if breakdown.by_quasar is not None:
        arrays |= _sparse_arrays("by_quasar", breakdown.by_quasar)
    for number, group in enumerate(breakdown.groups.values()):
        arrays |= {f"group{number}_residual": group.residual, f"group{number}_b": group.b}
        arrays |= _sparse_arrays(f"group{number}_fisher", group.fisher)
        arrays |= _sparse_arrays(f"group{number}_by_quasar", group.by_quasar)
        if group.t_of_all_and_sample is not None:
            arrays[f"group{number}_t"] = group.t_of_all_and_sample
    return arrays


def _read_breakdown(archive: Mapping[str, Array]) -> Breakdown | None:
    if "splits" not in archive:
        return None
    record = json.loads(archive["splits"].tobytes())
    groups = {
        (title, value): GroupSums(
            forests=forests,
            residual=archive[f"group{number}_residual"],
            b=archive[f"group{number}_b"],
            fisher=_read_sparse(f"group{number}_fisher", archive),
            by_quasar=_read_sparse(f"group{number}_by_quasar", archive),
            t_of_all_and_sample=archive.get(f"group{number}_t"),
        )
        for number, (title, value, forests) in enumerate(record["groups"])
    }
    return Breakdown(
        by_quasar=_read_sparse("by_quasar", archive) if "by_quasar_index" in archive else None,
        pixel_moments=archive["pixel_moments"],
        resolution_moments=archive.get("resolution_moments"),
        groups=groups,
        left_out=Counter({(title, reason): count for title, reason, count in record["left_out"]}),
    )


def _sparse_arrays(name: str, filled: SparseBlocks) -> dict[str, Array]:
    return {f"{name}_index": filled.index, f"{name}_values": filled.values}


def _read_sparse(name: str, archive: Mapping[str, Array]) -> SparseBlocks:
    return SparseBlocks(archive[f"{name}_index"], archive[f"{name}_values"])
