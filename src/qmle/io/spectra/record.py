"""A spectrum as its file holds it, before any column has been given a meaning."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from qmle.settings import Settings
from qmle.units import Array

ID_KEYS = ("LOS_ID", "TARGETID", "THING_ID", "MOCKID")
REDSHIFT_KEYS = ("Z_QSO", "ZQSO", "Z", "Z_EM", "ZEM", "REDSHIFT")
# Only qsonic writes these.
QSONIC_KEYS = ("RSNR", "SMSCALE")
EXPOSURE_KEYS = ("EXPID", "NIGHT", "FIBER", "PETAL_LOC", "PETAL")
KEYWORDS = frozenset(
    (*ID_KEYS, *REDSHIFT_KEYS, *QSONIC_KEYS, *EXPOSURE_KEYS, "MEANRESO", "BLINDING", "OVERSAMP")
)


def wanted_cards(settings: Settings) -> frozenset[str]:
    """The upper-case names that the settings need in `Forest.cards`."""
    return frozenset(getattr(settings, "cards_needed", ()))


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """What every layout's reader yields. Columns have plain lower-case names, and keywords upper-case."""

    source: str
    layout: str
    columns: Mapping[str, Array]
    units: Mapping[str, str] = field(default_factory=dict)
    keywords: Mapping[str, Any] = field(default_factory=dict)
