"""A `Breakdown` as the arrays of an accumulation file. See docs/file-formats.md."""

import json
from collections import Counter
from collections.abc import Mapping

import numpy as np

from qmle.records.breakdown import Breakdown, Filled, GroupSums
from qmle.units import Array


def breakdown_arrays(breakdown: Breakdown | None) -> dict[str, Array]:
    if breakdown is None:
        return {}
    record = {
        "groups": [[*key, group.forests] for key, group in breakdown.groups.items()],
        "left_out": [[*key, count] for key, count in breakdown.left_out.items()],
    }
    arrays = {"splits": np.frombuffer(json.dumps(record).encode(), np.uint8)}
    arrays["pixel_moments"] = breakdown.pixel_moments
    if breakdown.by_quasar is not None:
        arrays |= _filled_arrays("by_quasar", breakdown.by_quasar)
    for number, group in enumerate(breakdown.groups.values()):
        arrays |= {f"group{number}_residual": group.residual, f"group{number}_b": group.b}
        arrays |= _filled_arrays(f"group{number}_fisher", group.fisher)
        arrays |= _filled_arrays(f"group{number}_by_quasar", group.by_quasar)
    return arrays


def read_breakdown(archive: Mapping[str, Array]) -> Breakdown | None:
    if "splits" not in archive:
        return None
    record = json.loads(archive["splits"].tobytes())
    groups = {
        (title, value): GroupSums(
            forests=forests,
            residual=archive[f"group{number}_residual"],
            b=archive[f"group{number}_b"],
            fisher=_filled(f"group{number}_fisher", archive),
            by_quasar=_filled(f"group{number}_by_quasar", archive),
        )
        for number, (title, value, forests) in enumerate(record["groups"])
    }
    return Breakdown(
        by_quasar=_filled("by_quasar", archive) if "by_quasar_index" in archive else None,
        pixel_moments=archive["pixel_moments"],
        groups=groups,
        left_out=Counter({(title, reason): count for title, reason, count in record["left_out"]}),
    )


def _filled_arrays(name: str, filled: Filled) -> dict[str, Array]:
    return {f"{name}_index": filled.index, f"{name}_values": filled.values}


def _filled(name: str, archive: Mapping[str, Array]) -> Filled:
    return Filled(archive[f"{name}_index"], archive[f"{name}_values"])
