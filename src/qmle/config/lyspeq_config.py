"""Converting a lyspeq config to settings, and naming what does not carry over. See docs/other-tools.md."""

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

# MERGED: lyspeq's config files: their keys and defaults, and their lines of `Key value`.

# What lyspeq 6.1.0 takes when a key is absent.
DEFAULTS = {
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
    *("FileNameList", "FileInputDir", "FiducialPowerFile", "MeanFluxFile", "Targetids2Ignore"),
    "PrecomputedFisher",
)
# Keys for lyspeq's own files, memory and look-up tables.
WITHOUT_EFFECT = (
    *("OutputDir", "OutputFileBase", "TemporaryFolder", "AllocatedMemoryMB", "InputIsPicca"),
    *("SaveEachProcessResult", "SaveEachChunkResult", "SaveEachSpectrumResult", "SaveBootstrapRealizations"),
    *("FileNameRList", "LookUpTableDir", "SignalLookUpTableBase", "DerivativeSLookUpTableBase"),
    *("CacheAllSQTables", "NumberVPoints", "NumberZPoints", "VelocityLength"),
)
_KNOWN = {key.lower(): key for key in (*DEFAULTS, *_PATH_KEYS, *WITHOUT_EFFECT)}
_LINE = re.compile(r"([^\s=:]*)\s*[=:]?\s*(.*?)(?:\s+[#%;].*)?")
# An unknown key this like a known one is a misspelling.
_LIKENESS = 0.85


def is_lyspeq_config(text: str) -> bool:
    """No key of ours is one of lyspeq's, so one such line, not followed by YAML's colon, settles it."""
    return any(re.split(r"[\s=]", line)[0].lower() in _KNOWN for _, line in content_lines(text))


class LyspeqConfig:
    """A config's values under lyspeq's own spelling of the keys, and the notices so far."""

    def __init__(self, text: str, path: Path) -> None:
        self.path = path
        self.values: dict[str, str] = {}
        self.notices: list[str] = []
        for number, line in content_lines(text):
            if not line.startswith(";"):
                self._add(number, line)

    def _add(self, number: int, line: str) -> None:
        match = _LINE.fullmatch(line)
        assert match is not None  # Every part of the pattern may be empty.
        word, value = match[1] or line, match[2]
        key = _KNOWN.get(word.lower())
        if key is None:
            if nearest := difflib.get_close_matches(word.lower(), _KNOWN, 1, _LIKENESS):
                raise QmleError(
                    f"{self.path}, line {number}: unknown key {word}; did you mean {_KNOWN[nearest[0]]}?"
                )
            self.unsupported(word, "it is ignored")
        elif value.strip("\"'") and not value.startswith(("#", "%", ";")):
            value = self._first_word(key, value)
            if self.values.get(key, value) != value:
                self.notices.append(f"{key} is set twice; the last value, {value}, holds as in lyspeq")
            self.values[key] = value
        elif key in DEFAULTS:
            self.notices.append(f"{key} on line {number} has no value, and is ignored as in lyspeq")

    def _first_word(self, key: str, text: str) -> str:
        """lyspeq reads no further. The name of a file that exists may hold spaces all the same."""
        if quoted := re.match(r"""(["'])(.+?)\1""", text):
            return quoted[2]
        if key in _PATH_KEYS and any(map(exists, self._places(text))):
            return text
        first, *rest = text.split()
        if key in DEFAULTS and rest and rest[0][0].isdigit():
            self.notices.append(f"{key} {text} is read as {first}: lyspeq reads only a value's first word")
        return re.split("[#;]", first)[0] if key in DEFAULTS else first

    def number(self, key: str) -> Any:
        if key not in self.values:
            return DEFAULTS[key]
        try:
            value = to_number(self.values[key])
        except ValueError as error:
            raise QmleError(f"{self.path}: {key} {error}") from None
        if not math.isfinite(value):
            raise QmleError(f"{self.path}: {key} must be a finite number, not {value}")
        return value

    def is_on(self, key: str) -> bool:
        return bool(self.number(key) > 0)

    def positive(self, key: str) -> Any:
        if not self.is_on(key):
            raise QmleError(f"{self.path}: {key} must be given, and above 0")
        return self.number(key)

    def places(self, key: str) -> list[Path]:
        """Where a path may point. lyspeq starts from the working folder; the config's own comes second."""
        return self._places(self.values[key])

    def _places(self, name: str) -> list[Path]:
        return [Path(name).absolute(), (self.path.parent / name).absolute()]

    def file(self, key: str) -> Path:
        places = self.places(key)
        return next(filter(exists, places), places[0])

    def unsupported(self, what: str, instead: str) -> None:
        self.notices.append(f"{what} is not supported, and the answer may differ from lyspeq's: {instead}")


# MERGED: Convert a lyspeq config to settings, and name whatever does not carry over. See docs/other-tools.md.

# Keys with no counterpart: when a value changes the answer, and what happens here.
_UNSUPPORTED: dict[str, tuple[Callable[[float], bool], str]] = {
    "RedshiftBinningMethod": (lambda v: v == 0, "z bins are triangles, not top hats"),
    "RedshiftGrowthOn": (lambda v: v > 0, "band powers are not scaled by the fiducial's growth in z"),
    "OversampleRmat": (lambda v: v > 0, "the resolution matrix is used on the pixels' own grid"),
    "ResoMatDeconvolutionM": (lambda v: v > 0, "the resolution matrix is not deconvolved"),
    "SmoothResolutionMatrix": (lambda v: v > 0, "the resolution matrix is not smoothed"),
    "ChiSqConvergence": (lambda v: v > 0 and v != 0.01, "iterations stop at a change of 0.01"),
    "FastBootstrap": (lambda v: v <= 0, "the bootstrap does not resample the whole Fisher matrix"),
}
_CARD_OF_KEY = {"DifferentNight": "night", "DifferentFiber": "fiber", "DifferentPetal": "petal"}
# A cut this far below zero is how lyspeq's is turned off.
_NO_SNR_CUT = -100

# See "How near the answer is" in docs/other-tools.md.
_WHAT_REMAINS_WITH_A_MATRIX = (
    "outliers are masked and chunks are cut as in lyspeq 6.1.0. What remains: on 26 real DESI forests with "
    "DESI's config, band powers differ from lyspeq's by 0.006 of their errors (rms), and by 0.09 at most"
)
_WHAT_REMAINS_WITHOUT = (
    "outliers are masked and chunks are cut as in lyspeq 6.1.0. What remains: lyspeq rounds the resolving "
    "power of picca's files to 100, and qmle does not. On 54 real BOSS forests that moves band powers by "
    "up to 0.75 of their errors"
)
_NO_FIDUCIAL = (
    "it gives no FiducialAmplitude, which lyspeq would refuse. The fiducial is none, so only the "
    "bootstrap's errors count the signal; give a fiducial for a forest"
)
_LOST_PIXELS = (
    "lyspeq's way to smooth the noise gives no weight to the last 25 pixels of most chunks, and is copied; "
    "remove as_lyspeq.noise to use them"
)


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
        "noise_smoothing_pixels": _if_on(config, "SmoothNoiseWeights"),
        "cuts": _cuts(config),
        "as_lyspeq": _as_lyspeq(config),
        "input": _flux_conversion(config),
        "cross_exposure": _cross_exposure(config),
        "bootstrap": {"realizations": max(config.number("NumberOfBoots"), 0)},
    }
    files = _input_files(config)
    _note_differences(config)
    return mapping, files, config.notices


def _note_differences(config: LyspeqConfig) -> None:
    for key, (matters, instead) in _UNSUPPORTED.items():
        if matters(value := config.number(key)):
            config.unsupported(f"{key} {value:g}", instead)
    if "PrecomputedFisher" in config.values:
        config.unsupported("PrecomputedFisher", "the Fisher matrix is computed from the spectra")
    if config.is_on("SmoothNoiseWeights"):
        config.notices.append(_LOST_PIXELS)
    has_matrix = config.is_on("UseResoMatrix")
    config.notices.append(_WHAT_REMAINS_WITH_A_MATRIX if has_matrix else _WHAT_REMAINS_WITHOUT)
    if unused := [key for key in config.values if key in WITHOUT_EFFECT]:
        config.notices.append(f"not needed, and without effect on the answer: {', '.join(unused)}")


def _if_on(config: LyspeqConfig, key: str) -> float | None:
    return config.number(key) if config.is_on(key) else None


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


def _marginalize(config: LyspeqConfig) -> dict[str, Any]:
    """The polynomials in ln λ and in λ share their constant, which either of them turns on."""
    in_log, in_wavelength = (
        config.number("ContinuumLogLambdaMargOrder"),
        config.number("ContinuumLambdaMargOrder"),
    )
    if max(in_log, in_wavelength) < 0:
        return {"log_wavelength_order": None}
    return {
        "log_wavelength_order": max(in_log, 0),
        "wavelength_order": _if_on(config, "ContinuumLambdaMargOrder"),
    }


def _cuts(config: LyspeqConfig) -> dict[str, Any]:
    least = config.number("MinimumSnrCut")
    cuts = {"min_snr": least if least > _NO_SNR_CUT else None}
    if "Targetids2Ignore" in config.values:
        cuts["exclude_ids"] = config.file("Targetids2Ignore")
    return cuts


def _as_lyspeq(config: LyspeqConfig) -> dict[str, Any]:
    noise = None
    if config.number("SmoothNoiseWeights") >= 0:
        noise = "smoothed" if config.is_on("SmoothNoiseWeights") else "mean"
    return {
        "outliers": True,
        "noise": noise,
        "max_forest_length": _if_on(config, "MaximumForestLength"),
        "max_pixel_spacing": _if_on(config, "MaximumMeanPixelSize"),
        "header_snr": True,
    }


def _cross_exposure(config: LyspeqConfig) -> dict[str, Any] | None:
    """lyspeq has a program of its own for this, which alone takes these keys."""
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
    """In lyspeq, InputIsDeltaFlux overrides UseChunksMeanFlux, which overrides MeanFluxFile."""
    asked = ["UseChunksMeanFlux"] * config.is_on("UseChunksMeanFlux")
    asked += ["MeanFluxFile"] * ("MeanFluxFile" in config.values)
    chosen = "InputIsDeltaFlux" if config.is_on("InputIsDeltaFlux") or not asked else asked.pop(0)
    config.notices += [f"{key} is overridden by {chosen}, as in lyspeq" for key in asked]
    if chosen == "InputIsDeltaFlux":
        return {}
    mean_flux = "measured" if chosen == "UseChunksMeanFlux" else config.file("MeanFluxFile")
    return {"mean_flux": mean_flux, "columns": {"flux": "delta", "ignore": ["cont"]}}


def _input_files(config: LyspeqConfig) -> list[Path]:
    """A config from another machine still gives its settings, for files that are named some other way."""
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
