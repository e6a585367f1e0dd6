"""Converting a lyspeq config to settings, and naming what does not carry over.

See docs/how-to/other-tools.md.

Such a config has lines of `Key value`. Its switches are numbers, and a number above 0 means on.
"""

import difflib
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qmle.errors import QmleError
from qmle.files.text import content_lines
from qmle.records.tally import Tally
from qmle.settings import parse_settings
from qmle.settings.section import to_number
from qmle.spectra.file_lists import exists, read_file_list

# What lyspeq 6.1.0 takes when a key is absent.
_DEFAULTS = {
    "K0": 0,
    "NumberOfLinearBins": 0,
    "LinearKBinWidth": 0,
    "NumberOfLog10Bins": 0,
    "Log10KBinWidth": 0,
    "LastKEdge": -1,
    "FirstRedshiftBinCenter": 0,
    "RedshiftBinWidth": 0,
    "NumberOfRedshiftBins": 0,
    "RedshiftBinningMethod": 1,
    "RedshiftGrowthOn": -1,
    "TurnOffBaseline": -1,
    "FiducialAmplitude": 0,
    "FiducialSlope": 0,
    "FiducialCurvature": 0,
    "FiducialRedshiftPower": 0,
    "FiducialRedshiftCurvature": 0,
    "FiducialLorentzianLambda": 0,
    "UseResoMatrix": -1,
    "OversampleRmat": -1,
    "ResoMatDeconvolutionM": -1,
    "SmoothResolutionMatrix": -1,
    "ContinuumLogLambdaMargOrder": 1,
    "ContinuumLambdaMargOrder": -1,
    "NumberOfIterations": 1,
    "ChiSqConvergence": 0.01,
    "SmoothLnkLnP": 1,
    "DynamicChunkNumber": 1,
    "MaximumForestLength": 35000,
    "MaximumMeanPixelSize": 150,
    "SmoothNoiseWeights": -1,
    "MinimumSnrCut": 0,
    "NumberOfBoots": 20000,
    "FastBootstrap": 1,
    "InputIsDeltaFlux": 1,
    "UseChunksMeanFlux": -1,
    "DifferentNight": 1,
    "DifferentFiber": -1,
    "DifferentPetal": -1,
    "MinXWaveOverlapRatio": 0.6,
}
_PATH_KEYS = (
    "FileNameList",
    "FileInputDir",
    "FiducialPowerFile",
    "MeanFluxFile",
    "Targetids2Ignore",
    "PrecomputedFisher",
)
# Keys for lyspeq's own files, memory and look-up tables, which do not change the answer.
_WITHOUT_EFFECT = (
    "OutputDir",
    "OutputFileBase",
    "TemporaryFolder",
    "AllocatedMemoryMB",
    "InputIsPicca",
    "SaveEachProcessResult",
    "SaveEachChunkResult",
    "SaveEachSpectrumResult",
    "SaveBootstrapRealizations",
    "FileNameRList",
    "LookUpTableDir",
    "SignalLookUpTableBase",
    "DerivativeSLookUpTableBase",
    "CacheAllSQTables",
    "NumberVPoints",
    "NumberZPoints",
    "VelocityLength",
)
_KNOWN_KEYS = {key.lower(): key for key in (*_DEFAULTS, *_PATH_KEYS, *_WITHOUT_EFFECT)}
# A key and its value. An = or a : may stand between them, and a comment after them.
_LINE = re.compile(r"([^\s=:]*)\s*[=:]?\s*(.*?)(?:\s+[#%;].*)?")
# An unknown key that is at least this similar to a known one, by difflib's ratio, is taken for a misspelling.
_LIKENESS = 0.85

# Keys that qmle has no setting for. Each has a test of whether its value matters, and what qmle does instead.
_UNSUPPORTED: dict[str, tuple[Callable[[float], bool], str]] = {
    "RedshiftBinningMethod": (lambda value: value == 0, "z bins are triangles, not top hats"),
    "RedshiftGrowthOn": (lambda value: value > 0, "band powers are not scaled by the fiducial's growth in z"),
    "OversampleRmat": (lambda value: value > 0, "the resolution matrix is used on the pixels' own grid"),
    "ResoMatDeconvolutionM": (lambda value: value > 0, "the resolution matrix is not deconvolved"),
    "SmoothResolutionMatrix": (lambda value: value > 0, "the resolution matrix is not smoothed"),
    "ChiSqConvergence": (lambda value: value > 0 and value != 0.01, "iterations stop at a change of 0.01"),
    "FastBootstrap": (lambda value: value <= 0, "the bootstrap does not resample the whole Fisher matrix"),
}
# The keys by which two exposures must differ, and their names in `cross_exposure.differ_in`.
_CARD_OF_KEY = {"DifferentNight": "night", "DifferentFiber": "fiber", "DifferentPetal": "petal"}
# A MinimumSnrCut this far below zero is how a config turns that cut off.
_NO_SNR_CUT = -100

# Notices for the user. For the figures, see docs/validation/lyspeq-configs.md.
_WHAT_REMAINS_WITH_A_MATRIX = (
    "outliers are masked and chunks are cut as in lyspeq 6.1.0. What remains: on 26 real DESI forests with "
    "DESI's config, band powers differ from lyspeq's by 0.006 of their errors (rms), and by 0.09 at most"
)
_WHAT_REMAINS_WITHOUT_A_MATRIX = (
    "outliers are masked and chunks are cut as in lyspeq 6.1.0. What remains: lyspeq rounds the resolving "
    "power of picca's files to 100, and qmle does not. On 54 real BOSS forests that moves band powers by "
    "up to 0.75 of their errors. As in lyspeq, MEANRESO is taken not to include the pixel; DESI's does, so "
    "for DESI's deltas remove input.meanreso"
)
_NO_FIDUCIAL = (
    "it gives no FiducialAmplitude, which lyspeq would refuse. The fiducial is none, so only the "
    "bootstrap's errors count the signal; give a fiducial for a forest"
)
_LOST_PIXELS = (
    "lyspeq's way to smooth the noise gives no weight to the last 25 pixels of most chunks, and is copied; "
    "remove as_lyspeq.noise to use them"
)


class LyspeqConfig:
    """A config's values as text, under lyspeq's own spelling of the keys. It also gathers the notices."""

    def __init__(self, text: str, path: Path) -> None:
        self.path = path
        self.values: dict[str, str] = {}
        self.notices: list[str] = []
        for number, line in content_lines(text):
            if not line.startswith(";"):
                self._read_line(number, line)

    def _read_line(self, number: int, line: str) -> None:
        match = _LINE.fullmatch(line)
        assert match is not None  # Every part of the pattern may be empty.
        word = match[1] or line
        value = match[2]
        key = _KNOWN_KEYS.get(word.lower())
        if key is None:
            if nearest := difflib.get_close_matches(word.lower(), _KNOWN_KEYS, n=1, cutoff=_LIKENESS):
                meant = _KNOWN_KEYS[nearest[0]]
                raise QmleError(f"{self.path}, line {number}: unknown key {word}; did you mean {meant}?")
            self.note_unsupported(word, "it is ignored")
        elif value.strip("\"'") and not value.startswith(("#", "%", ";")):
            value = self._first_word(key, value)
            if self.values.get(key, value) != value:
                self.notices.append(f"{key} is set twice; the last value, {value}, holds as in lyspeq")
            self.values[key] = value
        elif key in _DEFAULTS:
            self.notices.append(f"{key} on line {number} has no value, and is ignored as in lyspeq")

    def _first_word(self, key: str, text: str) -> str:
        """The first word of a value, which is all that lyspeq reads.

        A text in quotes, or the name of a file that exists, is kept whole even if it holds spaces.
        """
        if quoted := re.match(r"""(["'])(.+?)\1""", text):
            return quoted[2]
        if key in _PATH_KEYS and any(map(exists, self._places(text))):
            return text
        first, *rest = text.split()
        if key in _DEFAULTS and rest and rest[0][0].isdigit():
            self.notices.append(f"{key} {text} is read as {first}: lyspeq reads only a value's first word")
        return re.split("[#;]", first)[0] if key in _DEFAULTS else first

    def number(self, key: str) -> Any:
        """A key's value as an int or a float, or lyspeq's default if the config lacks the key."""
        if key not in self.values:
            return _DEFAULTS[key]
        try:
            value = to_number(self.values[key])
        except ValueError as error:
            raise QmleError(f"{self.path}: {key} {error}") from None
        if not math.isfinite(value):
            raise QmleError(f"{self.path}: {key} must be a finite number, not {value}")
        return value

    def is_on(self, key: str) -> bool:
        """Whether a key's number is above 0, which is how lyspeq turns a feature on."""
        return bool(self.number(key) > 0)

    def number_if_on(self, key: str) -> float | None:
        """A key's number, or None if that turns its feature off."""
        return self.number(key) if self.is_on(key) else None

    def positive(self, key: str) -> Any:
        """The number of a key that must be above 0."""
        if not self.is_on(key):
            raise QmleError(f"{self.path}: {key} must be given, and above 0")
        return self.number(key)

    def places(self, key: str) -> list[Path]:
        """Where a key's path may point: from the working folder, as in lyspeq, or else from the config's."""
        return self._places(self.values[key])

    def _places(self, name: str) -> list[Path]:
        return [Path(name).absolute(), (self.path.parent / name).absolute()]

    def file(self, key: str) -> Path:
        """The first of a key's `places` that exists. If none does, it is the one that lyspeq would try."""
        places = self.places(key)
        return next(filter(exists, places), places[0])

    def note_unsupported(self, what: str, instead: str) -> None:
        """Add a notice that a key does not carry over, and say what qmle does `instead`."""
        self.notices.append(f"{what} is not supported, and the answer may differ from lyspeq's: {instead}")


def is_lyspeq_config(text: str) -> bool:
    """Whether a text is a lyspeq config, and not YAML.

    No setting shares its name with a key of lyspeq's. So one line that begins with such a key, without YAML's
    colon after it, settles the question.
    """
    return any(re.split(r"[\s=]", line)[0].lower() in _KNOWN_KEYS for _, line in content_lines(text))


def convert_lyspeq_config(text: str, path: Path) -> tuple[dict[str, Any], list[Path], list[str]]:
    """A mapping for `load_settings`, the input files, and a notice for each key that does not carry over."""
    config = LyspeqConfig(text, path)
    mapping: dict[str, Any] = {
        "k_bins": _k_bins(config),
        "z_bins": {
            "first": config.positive("FirstRedshiftBinCenter"),
            "width": config.positive("RedshiftBinWidth"),
            "count": config.positive("NumberOfRedshiftBins"),
        },
        "fiducial": _fiducial(config),
        "resolution": _resolution(config),
        "marginalize": _marginalize(config),
        "nyquist_fraction": 0.85,
        "min_pixels": 100,
        "iterations": config.number("NumberOfIterations"),
        "smoothing": "log" if config.is_on("SmoothLnkLnP") else "linear",
        "chunks": max(config.number("DynamicChunkNumber"), 1),
        "noise_smoothing_pixels": config.number_if_on("SmoothNoiseWeights"),
        "cuts": _cuts(config),
        "as_lyspeq": _as_lyspeq(config),
        "input": _flux_conversion(config) | _meanreso(config),
        "cross_exposure": _cross_exposure(config),
        "bootstrap": {"realizations": max(config.number("NumberOfBoots"), 0)},
    }
    files = _input_files(config)
    _note_differences(config)
    return mapping, files, config.notices


def _note_differences(config: LyspeqConfig) -> None:
    """Add a notice for each way in which the answer may differ from lyspeq's, and for unused keys."""
    for key, (matters, instead) in _UNSUPPORTED.items():
        value = config.number(key)
        if matters(value):
            config.note_unsupported(f"{key} {value:g}", instead)
    if "PrecomputedFisher" in config.values:
        config.note_unsupported("PrecomputedFisher", "the Fisher matrix is computed from the spectra")
    if config.is_on("SmoothNoiseWeights"):
        config.notices.append(_LOST_PIXELS)
    has_matrix = config.is_on("UseResoMatrix")
    config.notices.append(_WHAT_REMAINS_WITH_A_MATRIX if has_matrix else _WHAT_REMAINS_WITHOUT_A_MATRIX)
    if unused := [key for key in config.values if key in _WITHOUT_EFFECT]:
        config.notices.append(f"not needed, and without effect on the answer: {', '.join(unused)}")


def _k_bins(config: LyspeqConfig) -> dict[str, Any]:
    bins = {"start": config.number("K0")}
    for kind, count, width in (
        ("linear", "NumberOfLinearBins", "LinearKBinWidth"),
        ("log", "NumberOfLog10Bins", "Log10KBinWidth"),
    ):
        bins[f"{kind}_count"] = max(config.number(count), 0)
        if config.number(count) > 0:
            bins[f"{kind}_width"] = config.positive(width)
    if bins["linear_count"] + bins["log_count"] == 0:
        raise QmleError(f"{config.path}: NumberOfLinearBins or NumberOfLog10Bins must be given, and above 0")
    try:
        edges = parse_settings({"k_bins": bins, "z_bins": {"count": 1}}).k_bins.all_edges.tolist()
    except QmleError as error:
        raise QmleError(f"{config.path}: {error}") from None
    # LastKEdge adds one more band, which counts and widths cannot describe.
    last = config.number("LastKEdge")
    return {"edges": [*edges, last]} if last > edges[-1] else bins


def _fiducial(config: LyspeqConfig) -> dict[str, Any]:
    if config.is_on("TurnOffBaseline"):
        return {"model": "none"}
    if "FiducialPowerFile" in config.values:
        return {"model": "table", "file": config.file("FiducialPowerFile")}
    if not any(key.startswith("Fiducial") for key in config.values):
        # DESI's generator writes such configs for its far side bands.
        config.notices.append(_NO_FIDUCIAL)
        return {"model": "none"}
    lorentzian = config.number("FiducialLorentzianLambda")
    if lorentzian < 0:
        raise QmleError(f"{config.path}: FiducialLorentzianLambda is 1/k1², and cannot be negative")
    return {
        "model": "pd13",
        "A": config.positive("FiducialAmplitude"),
        "n": config.number("FiducialSlope"),
        "alpha": config.number("FiducialCurvature"),
        "B": config.number("FiducialRedshiftPower"),
        "beta": config.number("FiducialRedshiftCurvature"),
        "k1": lorentzian**-0.5 if lorentzian else math.inf,
    }


def _resolution(config: LyspeqConfig) -> dict[str, Any]:
    if not config.is_on("UseResoMatrix"):
        return {"source": "header"}
    return {"source": "matrix", "fold_above_nyquist": not config.is_on("OversampleRmat")}


def _meanreso(config: LyspeqConfig) -> dict[str, Any]:
    """The setting under `input` that reads MEANRESO as lyspeq does. With a matrix, lyspeq does not use it."""
    return {} if config.is_on("UseResoMatrix") else {"meanreso": "without_pixel"}


def _marginalize(config: LyspeqConfig) -> dict[str, Any]:
    """The orders of the polynomials in ln λ and in λ. They share their constant, which either turns on."""
    log_order = config.number("ContinuumLogLambdaMargOrder")
    linear_order = config.number("ContinuumLambdaMargOrder")
    if log_order < 0 and linear_order < 0:
        return {"log_wavelength_order": None}
    return {
        "log_wavelength_order": max(log_order, 0),
        "wavelength_order": config.number_if_on("ContinuumLambdaMargOrder"),
    }


def _cuts(config: LyspeqConfig) -> dict[str, Any]:
    min_snr = config.number("MinimumSnrCut")
    cuts = {"min_snr": min_snr if min_snr > _NO_SNR_CUT else None}
    if "Targetids2Ignore" in config.values:
        cuts["exclude_ids"] = config.file("Targetids2Ignore")
    return cuts


def _as_lyspeq(config: LyspeqConfig) -> dict[str, Any]:
    """The settings that make qmle prepare the forests by lyspeq's own rules."""
    smoothing_width = config.number("SmoothNoiseWeights")
    if smoothing_width > 0:
        noise = "smoothed"
    elif smoothing_width == 0:
        noise = "mean"
    else:
        noise = None
    return {
        "outliers": True,
        "noise": noise,
        "max_forest_length": config.number_if_on("MaximumForestLength"),
        "max_pixel_spacing": config.number_if_on("MaximumMeanPixelSize"),
        "header_snr": True,
    }


def _cross_exposure(config: LyspeqConfig) -> dict[str, Any] | None:
    """The setting `cross_exposure`, which is on if the config has a key of lyspeq's program for it."""
    given = [key for key in (*_CARD_OF_KEY, "MinXWaveOverlapRatio") if key in config.values]
    if not given:
        return None
    config.notices.append(
        f"{given[0]} marks a config of LyaPowerxQmlExposure, so cross_exposure is on, with bootstrap errors"
    )
    return {
        "differ_in": [card for key, card in _CARD_OF_KEY.items() if config.is_on(key)],
        "min_overlap": max(config.number("MinXWaveOverlapRatio"), 0),
    }


def _flux_conversion(config: LyspeqConfig) -> dict[str, Any]:
    """The settings under `input` that turn flux into δ. They are empty if the files hold δ already.

    In lyspeq, InputIsDeltaFlux overrides UseChunksMeanFlux, which overrides MeanFluxFile.
    """
    asked = []
    if config.is_on("UseChunksMeanFlux"):
        asked.append("UseChunksMeanFlux")
    if "MeanFluxFile" in config.values:
        asked.append("MeanFluxFile")
    if config.is_on("InputIsDeltaFlux"):
        asked.insert(0, "InputIsDeltaFlux")
    if not asked:
        return {}
    chosen, *overridden = asked
    config.notices += [f"{key} is overridden by {chosen}, as in lyspeq" for key in overridden]
    if chosen == "InputIsDeltaFlux":
        return {}
    mean_flux = "measured" if chosen == "UseChunksMeanFlux" else config.file("MeanFluxFile")
    # lyspeq takes the column of δ for the flux, and does not divide it by a continuum.
    return {"mean_flux": mean_flux, "columns": {"flux": "delta", "ignore": ["cont"]}}


def _input_files(config: LyspeqConfig) -> list[Path]:
    """The files that FileNameList names. A list that cannot be read gives a notice, and no files.

    So a config from another machine still gives its settings, and the user can name the files another way.
    """
    if "FileNameList" not in config.values:
        return []
    listing = config.file("FileNameList")
    folders = config.places("FileInputDir") if "FileInputDir" in config.values else [listing.parent]
    # A list that lies beside the config names that folder's files, whatever the working folder holds.
    if listing != config.places("FileNameList")[0]:
        folders.reverse()
    tally = Tally()
    try:
        files = read_file_list(listing, folders, tally)
    except QmleError as error:
        config.notices.append(f"FileNameList gives no input files: {error}")
        return []
    config.notices += [f"{count} {note}" for note, count in tally.notes.items()]
    return files
