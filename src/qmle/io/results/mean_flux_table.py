"""The table MEAN_FLUX of power.fits. It is for other programs: qmle reads the curve from the settings."""

from typing import Any

import numpy as np
from astropy.io import fits

from qmle.settings import Settings


def mean_flux_hdus(settings: Settings) -> list[Any]:
    """Empty unless the mean flux was fitted."""
    curve = settings.input.fitted_mean_flux
    if curve is None:
        return []
    z = np.array(curve.z)
    columns = {"Z": z, "MEASURED": curve.flux, "ERROR": curve.error, "FITTED": curve(z)}
    cards = [
        ("TAU0", curve.tau0, "-ln F = OFFSET + TAU0 ((1+z) / 4.5)**BETA"),
        ("BETA", curve.beta),
        ("OFFSET", curve.offset),
    ]
    fields = [fits.Column(name, "D", array=np.array(values)) for name, values in columns.items()]
    return [fits.BinTableHDU.from_columns(fields, fits.Header(cards), name="MEAN_FLUX")]
