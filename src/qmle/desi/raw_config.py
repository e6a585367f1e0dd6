"""The key `survey.raw`, which describes one run of qsonic. It opens no file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from qmle.desi.qsonic_options import DR1_OPTIONS, Options, parse_options
from qmle.mocks.instrument import FOREST_ANGSTROM
from qmle.mocks.raw_settings import RawMocks
from qmle.settings.input import MeanFluxTable
from qmle.settings.section import Listed, Positive, Section, as_switch, is_null, to_list, to_number

# DR1's first side band. It holds no Lyα absorption, so it has no mean flux and no damping wings.
SIDEBAND_RAW: dict[str, Any] = {
    "rest_frame": [1268, 1380],
    "mean_flux": None,
    "dlas": None,
    "true_continuum": False,
}
# The side band's power is that of metals alone, so it has a fiducial of its own.
SIDEBAND_SETTINGS: dict[str, Any] = {
    "fiducial": {"A": 2.084e-3, "n": -3.075, "alpha": -0.07423, "B": 1.599, "beta": -0.2384, "k1": ".inf"}
}
# A fit of order 1 to each forest distorts its longest modes. DR1 marginalises one order more than it fits.
RAW_SETTINGS: dict[str, Any] = {"marginalize": {"log_wavelength_order": 2}}

# The keys, and then the options of qsonic, that a calibration does not take over from the run it calibrates.
_OFF_IN_CALIBRATION = ("calibration", "mean_flux", "dlas", "exposures")
_NOT_FOR_CALIBRATION = (
    "flux-calibration",
    "noise-calibration",
    "varlss-as-additive-noise",
    "fiducial-varlss",
    "dla-dont-mask-metals",
    "input-continuum-dir",
    "continuum-model",
    "true-continuum",
)
# qsonic masks a BAL's troughs on the blue side of C IV and of bluer lines, so none lies beyond this.
_REDDEST_TROUGH_ANGSTROM = 1549.0


def _switch_or_value(value: Any) -> Any:
    """True or False for a value that turns a key on or off, as null does too. Any other is passed on."""
    if is_null(value):
        return False
    is_on = as_switch(value)
    return value if is_on is None else is_on


def _to_file_name(value: Any) -> str:
    if isinstance(value, bool | Mapping | list | tuple) or value is None or str(value).strip() == "":
        raise ValueError("must be the name of one file or folder")
    return str(Path(str(value)))


def _to_optional_file_name(value: Any) -> str | None:
    return None if _switch_or_value(value) is False else _to_file_name(value)


def _check_range(limits: tuple[float, ...]) -> tuple[float, ...]:
    if len(limits) != 2 or not 800 <= limits[0] < limits[1] <= 11_000:
        raise ValueError(f"must be [low, high] in Å, between 800 and 11000, not {list(limits)}")
    return limits


FileName = Annotated[str, BeforeValidator(_to_file_name)]
OptionalFileName = Annotated[str | None, BeforeValidator(_to_optional_file_name)]
Range = Annotated[tuple[Positive, ...], Listed, AfterValidator(_check_range)]


class Calibration(Section):
    """A first run on a region without absorption, whose stacked flux and noise factor correct the others."""

    rest_frame: Range = (1600.0, 1800.0)
    quasars: OptionalFileName = None
    file: OptionalFileName = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file is not None:
            self._refuse_unused(["rest_frame", "quasars"], "`file: null`")
        return self


class RawConfig(Section):
    """The spectra, catalogues, masks and options of one run of qsonic. See docs/desi.md."""

    spectra: FileName
    quasars: FileName
    surveys: tuple[str, ...] | None = None
    arms: tuple[Literal["B", "R", "Z"], ...] | None = None
    observed: Range = (3600.0, 7000.0)
    rest_frame: Range = (1050.0, 1180.0)
    mean_flux: float | MeanFluxTable | str | None = None
    dlas: OptionalFileName = None
    bal: bool | str = False
    sky_mask: OptionalFileName = None
    calibration: Calibration | None = None
    exposures: Literal["before", "after"] | None = None
    options: Annotated[Options, BeforeValidator(parse_options)] = Field(default_factory=dict)
    mocks: RawMocks | None = None
    true_continuum: bool = False

    @classmethod
    def _expand(cls, value: Any) -> Any:
        """Mocks have their spectra and their catalogue at known places in their folder."""
        if isinstance(value, Mapping) and not is_null(value.get("mocks")):
            return {"spectra": "healpix", "quasars": "quasars.fits", **value}
        return value

    @model_validator(mode="after")
    def _check_true_continuum(self) -> Self:
        if self.true_continuum and not (self.mocks and self.mocks.true_deltas):
            raise ValueError("`true_continuum` needs `mocks` that keep their `true_deltas`")
        if self.true_continuum and (self.rest_frame != FOREST_ANGSTROM or self.exposures):
            raise ValueError("`true_continuum` gives only coadds of the default `rest_frame`")
        return self

    @field_validator("surveys", mode="before")
    @classmethod
    def _list_surveys(cls, value: Any) -> Any:
        return sorted({str(name).strip().lower() for name in to_list(value)}) or None

    @field_validator("arms", mode="before")
    @classmethod
    def _list_arms(cls, value: Any) -> Any:
        """The arms' letters in order, so that [B, R], "b r" and BR are the same."""
        typed = "".join(map(str, to_list(value)))
        letters = re.sub(r"\s", "", typed).upper()
        return sorted(set(letters)) or None

    @field_validator("mean_flux", mode="before")
    @classmethod
    def _choose_mean_flux(cls, value: Any) -> Any:
        """The mean flux is a table, one number for all redshifts, or the name of a file."""
        if isinstance(value, Mapping | MeanFluxTable):
            return MeanFluxTable.model_validate(value)
        try:
            level = to_number(value)
        except ValueError:
            return _to_optional_file_name(value)
        if isinstance(level, int | float):
            return MeanFluxTable(z=(0, 1), flux=(level, level)).flux[0]  # The table checks the range.
        return _to_optional_file_name(value)

    @field_validator("bal", mode="before")
    @classmethod
    def _choose_bal(cls, value: Any) -> Any:
        """`true` takes the troughs from the quasar catalogue, and a name takes them from that file."""
        value = _switch_or_value(value)
        return value if isinstance(value, bool) else _to_file_name(value)

    @field_validator("calibration", mode="before")
    @classmethod
    def _choose_calibration(cls, value: Any) -> Any:
        """`true` stands for the defaults, a list for `rest_frame`, and a name for `file`."""
        value = _switch_or_value(value)
        if isinstance(value, bool):
            return {} if value else None
        if isinstance(value, list | tuple):
            return {"rest_frame": value}
        return {"file": value} if isinstance(value, str | Path) else value

    @field_validator("exposures", mode="before")
    @classmethod
    def _choose_exposures(cls, value: Any) -> Any:
        """`true` stands for "before". "disable" is qsonic's own word for off."""
        value = _switch_or_value(value)
        if isinstance(value, bool):
            return "before" if value else None
        return None if value == "disable" else value

    @property
    def all_options(self) -> Options:
        """DR1's options for qsonic, with the user's over them."""
        return DR1_OPTIONS | self.options

    @property
    def calibration_run(self) -> Self | None:
        """The run whose results calibrate this one. None if there is no calibration, or a file gives it.

        Keys that have no effect on a calibration are reset, so runs that differ only in those share one.
        """
        if self.calibration is None or self.calibration.file is not None:
            return None
        options = {name: value for name, value in self.options.items() if name not in _NOT_FOR_CALIBRATION}
        changes = {
            "rest_frame": self.calibration.rest_frame,
            "bal": self.bal if self.calibration.rest_frame[0] < _REDDEST_TROUGH_ANGSTROM else False,
            "quasars": self.calibration.quasars or self.quasars,
            "options": parse_options(options | {"skip-resomat": True}),
        }
        return self.model_copy(update=changes | dict.fromkeys(_OFF_IN_CALIBRATION))
