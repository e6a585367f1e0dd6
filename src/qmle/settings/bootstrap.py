"""The resampling of quasars."""

from typing import Any

import numpy as np
from pydantic import Field, field_validator

from qmle.settings.section import Section
from qmle.settings.values import Integer, is_null

# More realisations than this are not drawn: the covariance that they tend to is computed directly.
MOST_DRAWS = 5000
MAX_REALIZATIONS = 100_000_000


class Bootstrap(Section):
    realizations: Integer = Field(default=0, ge=0, le=MAX_REALIZATIONS)
    seed: Integer = Field(default=0, ge=0)

    @classmethod
    def _expand(cls, value: Any) -> Any:
        if value is False or is_null(value):
            return {}
        return {"realizations": value} if isinstance(value, int | float | str | np.number) else value

    @field_validator("realizations")
    @classmethod
    def _check_count(cls, count: int) -> int:
        if count == 1:
            raise ValueError("one realisation has no scatter; use 0 for no bootstrap, or thousands for one")
        return count
