"""A spectrum as its file holds it, before any column has been given a meaning."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from qmle.settings import Settings
from qmle.units import Array

ID_KEYS = ("LOS_ID", "TARGETID", "THING_ID", "MOCKID")
NAME_KEYS = ("OBJECT", "NAME", "QSO", "TARGNAME")
REDSHIFT_KEYS = ("Z_QSO", "ZQSO", "Z", "Z_EM", "ZEM", "REDSHIFT", "ZEM_ADOPT", "UP_ZEM")
RESOLVING_POWER_KEYS = ("SPECRES", "SPEC_RES", "RESOLVING_POWER")
EXPOSURE_KEYS = ("EXPID", "NIGHT", "FIBER", "PETAL_LOC", "PETAL")
# Only qsonic writes these.
QSONIC_KEYS = ("RSNR", "SMSCALE")
KEYWORDS = frozenset(
    (
        *ID_KEYS,
        *NAME_KEYS,
        *REDSHIFT_KEYS,
        *RESOLVING_POWER_KEYS,
        *EXPOSURE_KEYS,
        *QSONIC_KEYS,
        *("MEANRESO", "BLINDING", "OVERSAMP", "CONTNORM", "AIRORVAC", "VACUUM"),
    )
)


def wanted_cards(settings: Settings) -> frozenset[str]:
    """The upper-case names that the settings need in `Forest.cards`."""
    return frozenset(settings.cards_needed)


def comment_key(key: str) -> str:
    """Where `Record.keywords` keeps the comment of a FITS card. No card can have such a name."""
    return f"/{key}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """What every layout's reader yields. Columns have plain lower-case names, and keywords upper-case."""

    source: str
    layout: str
    columns: Mapping[str, Array]
    units: Mapping[str, str] = field(default_factory=dict)
    keywords: Mapping[str, Any] = field(default_factory=dict)
    file_name: str = ""
    """Without its suffixes. A catalogue may list the spectrum under it."""
    quasar_name: str = ""
    """The quasar's name, in layouts that have a fixed place for it."""
    flux_is_normalised: bool | None = None
    """Whether the flux is divided by the continuum's column already. None if the layout does not say."""
    mask_marks_bad: bool = False
    """True if the layout says that its mask column is zero for good pixels."""


RecordLoader = Callable[[], Record]
"""Reads one spectrum of a file that is still open, so that unwanted ones cost next to nothing."""


def loaded(record: Record) -> RecordLoader:
    return lambda: record
