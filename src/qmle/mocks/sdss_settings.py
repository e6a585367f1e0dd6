"""The settings of mocks in the layout of SDSS's spec files. See docs/how-to/mocks.md."""

from typing import Annotated, Literal

from pydantic import Field

from qmle.mocks.echelle_settings import ListedDlas
from qmle.mocks.mock_settings import Metals, MockSettings, Probability
from qmle.settings.section import Positive, Switchable

# Quasars below z = 2.1 have no forest in SDSS's range, but they do have a side band.
_QuasarRedshift = Annotated[float, Field(ge=1.7, le=5.5)]


class SdssMocks(MockSettings):
    """Everything that decides a set of SDSS mocks."""

    kind: Literal["sdss"] = "sdss"
    count: int = Field(default=300, ge=1, le=1_000_000)
    z_qso_min: _QuasarRedshift = 2.1
    z_qso_max: _QuasarRedshift = 3.6
    noise: Positive = 0.2
    source_noise: bool = True
    diversity: Annotated[float, Field(ge=0, le=3)] = 1.0
    bad_pixel_fraction: Probability = 0.002
    dlas: Annotated[ListedDlas | None, Switchable] = ListedDlas()
    metals: Annotated[Metals | None, Switchable] = Metals()
    star_fraction: Probability = 0.02
    bad_redshift_fraction: Probability = 0.02
    repeat_fraction: Probability = 0.1
