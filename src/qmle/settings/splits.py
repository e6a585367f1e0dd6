"""How the sample is split into groups, each of which is compared with the rest."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from qmle.settings.section import Finite, Integer, Listed, Section, check_increasing, is_null, to_list

MAX_GROUPS = 64
"""Of all splits together. Each group has its own Fisher matrix, in memory and in every accumulation file."""
MAX_GROUP_ENTRIES = 10**8
"""Groups × bins². It allows `MAX_GROUPS` with DESI's 1190 bins."""

FOREST_FIELDS = ("z_qso", "exposure", "night", "fiber", "petal")
_BUILT_IN = ("snr", "random", *FOREST_FIELDS)
_SYNONYMS = {"s/n": "snr", "zqso": "z_qso", "redshift": "z_qso", "fibre": "fiber"}
_SYNONYMS |= {"petal_loc": "petal", "expid": "exposure"}
# One pass cannot know the median, so these two have edges that suit DESI.
_DEFAULT_EDGES = {"snr": (1.0, 2.0), "z_qso": (2.7,)}


class Split(Section):
    by: str = Field(min_length=1)
    edges: Annotated[tuple[Finite, ...], Listed] = ()
    groups: Integer = Field(default=2, ge=2, le=MAX_GROUPS)
    seed: Integer = Field(default=0, ge=0)
    name: str | None = Field(default=None, min_length=1)

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return {"by": value} if isinstance(value, str) else value

    @property
    def title(self) -> str:
        return self.name or self.by

    @property
    def boundaries(self) -> tuple[float, ...]:
        """Empty where each value makes its own group."""
        return self.edges or _DEFAULT_EDGES.get(self.by, ())

    @property
    def fewest_groups(self) -> int:
        """How many groups are foreseen before any forest is read."""
        return self.groups if self.by == "random" else max(len(self.boundaries) + 1, 2)

    @field_validator("by")
    @classmethod
    def _spell(cls, by: str) -> str:
        """Built-in quantities in lower case, and cards in upper case."""
        word = _SYNONYMS.get(by.strip().lower(), by.strip().lower())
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
    """The header cards and catalogue columns that the readers must keep."""
    return tuple(sorted({split.by for split in splits if split.by not in _BUILT_IN}))


def most_groups(bins: int) -> int:
    return min(MAX_GROUPS, MAX_GROUP_ENTRIES // bins**2)


def check_split_size(splits: Sequence[Split], bins: int) -> None:
    groups = sum(split.fewest_groups for split in splits)
    if groups > most_groups(bins):
        raise ValueError(
            f"splits make {groups} groups; with {bins} bins the limit is {most_groups(bins)}. "
            "Use fewer splits, fewer `edges` or fewer bins"
        )


def _as_list(value: Any) -> Any:
    """One split may stand alone, and several may be a mapping from their names."""
    if not isinstance(value, Mapping):
        return to_list(value)
    if "by" in value:
        return [value]
    return [_named(str(name), split) for name, split in value.items()]


def _named(name: str, split: Any) -> Any:
    if not isinstance(split, Mapping):
        key = "groups" if name == "random" else "edges"
        return {"by": name} if is_null(split) else {"by": name, key: split}
    return {"name": name, **split} if "by" in split else {"by": name, **split}


def _with_distinct_titles(splits: tuple[Split, ...]) -> tuple[Split, ...]:
    titles = [split.title for split in splits]
    for title in titles:
        if titles.count(title) > 1:
            raise ValueError(f"two splits are called {title}; give one a `name`")
    return splits


Splits = Annotated[tuple[Split, ...], BeforeValidator(_as_list), AfterValidator(_with_distinct_titles)]
