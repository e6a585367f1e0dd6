"""lyspeq's own ways to mask, weight, split and cut forests. See docs/other-tools.md."""

from typing import Annotated, Literal

from qmle.settings.section import Section
from qmle.settings.values import AnyCase, Positive


class AsLyspeq(Section):
    outliers: bool = False
    noise: Annotated[Literal["smoothed", "mean"], AnyCase] | None = None
    max_forest_length: Positive | None = None
    max_pixel_spacing: Positive | None = None
    header_snr: bool = False

    @property
    def cards_needed(self) -> tuple[str, ...]:
        return ("MEANSNR",) if self.header_snr else ()
