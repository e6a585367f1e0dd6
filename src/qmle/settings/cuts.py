"""Which forests and pixels are left out."""

from typing import Annotated

from pydantic import Field, field_validator

from qmle.settings.id_list import Ids
from qmle.settings.section import Section
from qmle.settings.values import Finite, Listed, Positive


class Cuts(Section):
    min_snr: Finite | None = None
    rest_frame: Annotated[tuple[Positive, Positive], Listed] | None = None
    exclude_ids: Ids = Field(default=(), validate_default=True)
    outlier_sigma: Positive | None = None

    @field_validator("rest_frame")
    @classmethod
    def _check_range(cls, limits: tuple[float, float] | None) -> tuple[float, float] | None:
        if limits is not None and limits[0] >= limits[1]:
            raise ValueError("must be [low, high] in Å, with low below high")
        return limits
