"""The estimator that correlates only different exposures of a quasar. See docs/cross-exposure.md."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from qmle.settings.section import Section
from qmle.settings.values import AnyCase, Listed, Numeric

# The bootstrap gives the only errors here. So many realisations are not drawn: their limit is computed.
DEFAULT_REALIZATIONS = 20_000

Card = Literal["night", "fiber", "petal"]
"""Each is also the name of a field of `Forest`."""
_OTHER_SPELLINGS = {"fibre": "fiber", "petal_loc": "petal"}


def _usual_spelling(name: Any) -> Any:
    return _OTHER_SPELLINGS.get(name, name) if isinstance(name, str) else name


def _is_word(value: Any, words: tuple[str, ...]) -> bool:
    return isinstance(value, bool | str) and str(value).strip().lower() in words


def _none_if_off(value: Any) -> Any:
    return None if _is_word(value, ("false", "off", "no")) else value


class CrossExposure(Section):
    differ_in: Annotated[tuple[Annotated[Card, BeforeValidator(_usual_spelling), AnyCase], ...], Listed] = (
        "night",
    )
    min_overlap: Annotated[float, Field(ge=0, le=1), Numeric] = 0.6

    @property
    def cards_needed(self) -> tuple[str, ...]:
        """In picca's files these are lists, for which the fields of `Forest` have no room."""
        return ("EXPID", "NIGHT", "FIBER", "PETAL")

    @classmethod
    def _expand(cls, value: Any) -> Any:
        return {} if _is_word(value, ("true", "on", "yes")) else value

    @field_validator("differ_in")
    @classmethod
    def _in_one_order(cls, cards: tuple[Card, ...]) -> tuple[Card, ...]:
        order: tuple[Card, ...] = ("night", "fiber", "petal")
        return tuple(card for card in order if card in cards)


MayBeOff = BeforeValidator(_none_if_off)
"""Lets `cross_exposure: false` stand for none."""
