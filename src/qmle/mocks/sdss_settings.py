"""The settings of mocks in the layout of SDSS's spec files."""

from typing import Annotated, Literal

from pydantic import Field

from qmle.mocks.echelle_settings import ListedDlas
from qmle.mocks.mock_settings import Metals, MockSettings, Probability
from qmle.settings.section import Positive, Switchable

_QuasarRedshift = Annotated[float, Field(ge=1.7, le=5.5)]


class SdssMocks(MockSettings):
    """Mock spectra in SDSS's `spec` files, whose continua have yet to be fitted.

    See docs/how-to/mocks.md#sdss-spectra.
    """

    kind: Literal["sdss"] = "sdss"
    """`sdss` chooses these mocks."""
    count: int = Field(default=300, ge=1, le=1_000_000)
    """The number of objects, stars included. An object on two plates has two spectra."""
    z_qso_min: _QuasarRedshift = 2.1
    """The lowest redshift of a quasar. Quasars below 2.1 have next to no forest in SDSS's range, but they do
    have a side band.
    """
    z_qso_max: _QuasarRedshift = 3.6
    """The highest redshift of a quasar. The redshifts are drawn uniformly between the two limits."""
    noise: Positive = 0.2
    """The median σ of the sky's noise in a pixel, divided by the median quasar's continuum at 1115 Å in its
    rest frame. Its natural logarithm scatters by 0.3 between spectra, and the noise doubles towards 3600 Å.
    """
    source_noise: bool = True
    """Whether the variance of the noise grows with the flux. At the median quasar's continuum, it grows by a
    tenth.
    """
    diversity: Annotated[float, Field(ge=0, le=3)] = 1.0
    """How much the continua differ in shape. It scales the scatter of their slopes, and of the strengths and
    widths of their emission lines. With 0, they differ only in brightness.
    """
    bad_pixel_fraction: Probability = 0.002
    """The share of pixels that hold a false flux. Only the file's mask marks them, and their IVAR is left as
    it was.
    """
    dlas: Annotated[ListedDlas | None, Switchable] = ListedDlas()
    """The damped Lyα absorbers (DLAs) in front of the quasars. `false` leaves them out."""
    metals: Annotated[Metals | None, Switchable] = Metals()
    """The metal absorbers in front of the quasars. `false` leaves them out."""
    star_fraction: Probability = 0.02
    """The share of objects that are stars. The catalogue of quasars does not list them."""
    bad_redshift_fraction: Probability = 0.02
    """The share of the quasars' spectra whose file gives a wrong redshift and has a `ZWARNING`. The catalogue
    gives the true redshift.
    """
    repeat_fraction: Probability = 0.1
    """The share of objects that are also observed on a second plate."""
