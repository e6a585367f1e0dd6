"""How the sample is split into groups, each of which is compared with the rest."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from qmle.forest import EXPOSURE_FIELDS
from qmle.settings.section import Finite, Integer, Listed, Section, check_increasing, is_null, to_list

# All splits together may have this many groups. Each has its own Fisher matrix, in memory and in every
# accumulation file.
_MAX_GROUPS = 64
# The limit on groups × bins². It allows all those groups with DESI's 1190 bins.
_MAX_GROUP_ENTRIES = 10**8

FOREST_FIELDS = ("z_qso", *EXPOSURE_FIELDS)
"""The fields of `Forest` by which a sample can be split."""
_BUILT_IN = ("snr", "random", *FOREST_FIELDS)
_SYNONYMS = {
    "s/n": "snr",
    "zqso": "z_qso",
    "redshift": "z_qso",
    "fibre": "fiber",
    "petal_loc": "petal",
    "expid": "exposure",
}
# A single pass over the sample cannot split it at its median, so these two have edges that suit DESI.
_DEFAULT_EDGES = {"snr": (1.0, 2.0), "z_qso": (2.7,)}


class Split(Section):
    """A split divides the sample into groups, and tests whether each has the same power as the rest.

    `splits` is a list, and each of its entries has these keys. See docs/how-to/splits.md.
    """

    by: str = Field(min_length=1)
    """What to divide by. `snr` is the mean of √ivar over the forest, and `z_qso` the quasar's redshift.
    `petal`, `night`, `fiber` and `exposure` say how the spectrum was taken. `random` deals the quasars into
    groups by chance. Any other word names a header card or a column of `input.catalogue`.
    """
    edges: Annotated[tuple[Finite, ...], Listed] = ()
    """The values at which one group ends and the next begins, in increasing order. A value on an edge goes to
    the group above it. Without edges, `snr` is divided at 1 and 2, `z_qso` at 2.7, and anything else gets one
    group for each value.
    """
    groups: Integer = Field(default=2, ge=2, le=_MAX_GROUPS)
    """The number of groups, for `by: random`."""
    seed: Integer = Field(default=0, ge=0)
    """The seed that deals the quasars into groups, for `by: random`."""
    name: str | None = Field(default=None, min_length=1)
    """The split's name in the results, which is otherwise its `by`. Two splits by the same quantity need
    different names.
    """

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return {"by": value} if isinstance(value, str) else value

    @property
    def title(self) -> str:
        """The name under which results show the split."""
        return self.name or self.by

    @property
    def boundaries(self) -> tuple[float, ...]:
        """The edges between the groups, given or by default. Without any, each value makes its own group."""
        return self.edges or _DEFAULT_EDGES.get(self.by, ())

    @property
    def fewest_groups(self) -> int:
        """How many groups are foreseen before any forest is read."""
        return self.groups if self.by == "random" else max(len(self.boundaries) + 1, 2)

    @field_validator("by")
    @classmethod
    def _spell(cls, by: str) -> str:
        """Write a built-in quantity by its usual name in lower case, and a card in upper case."""
        word = by.strip().lower()
        word = _SYNONYMS.get(word, word)
        return word if word in _BUILT_IN else by.strip().upper()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.by == "random":
            self._refuse_unused(["edges"], "a quantity to split by")
        else:
            self._refuse_unused(["groups", "seed"], "`by: random`")
        check_increasing("edges", self.edges, 0)
        return self


def cards_of(splits: Sequence[Split]) -> tuple[str, ...]:
    """The header cards and catalogue columns that the readers must keep for these splits."""
    return tuple(sorted({split.by for split in splits if split.by not in _BUILT_IN}))


def most_groups(bins: int) -> int:
    """How many groups all splits together may have, in an estimate with so many (k, z) bins."""
    return min(_MAX_GROUPS, _MAX_GROUP_ENTRIES // bins**2)


def check_split_size(splits: Sequence[Split], bins: int) -> None:
    """Refuse splits that are sure to make too many groups, before any forest is read."""
    groups = sum(split.fewest_groups for split in splits)
    if groups > most_groups(bins):
        raise ValueError(
            f"splits make {groups} groups; with {bins} bins the limit is {most_groups(bins)}. "
            "Use fewer splits, fewer `edges` or fewer bins"
        )


def _as_list(value: Any) -> Any:
    """The splits as a list. One split may stand alone, and several may be a mapping from their names."""
    if not isinstance(value, Mapping):
        return to_list(value)
    if "by" in value:
        return [value]
    return [_named(str(name), split) for name, split in value.items()]


def _named(name: str, split: Any) -> Any:
    """The split that an entry `name: split` stands for. Without a `by`, its name is the quantity."""
    if isinstance(split, Mapping):
        return {"name": name, **split} if "by" in split else {"by": name, **split}
    if is_null(split):
        return {"by": name}
    if name == "random":
        return {"by": name, "groups": split}
    return {"by": name, "edges": split}


def _with_distinct_titles(splits: tuple[Split, ...]) -> tuple[Split, ...]:
    titles = [split.title for split in splits]
    for title in titles:
        if titles.count(title) > 1:
            raise ValueError(f"two splits are called {title}; give one a `name`")
    return splits


Splits = Annotated[tuple[Split, ...], BeforeValidator(_as_list), AfterValidator(_with_distinct_titles)]
