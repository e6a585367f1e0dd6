"""Convert a lyspeq config (lines of `Key value`) to settings, and name whatever does not carry over."""

import difflib
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qmle.errors import QmleError
from qmle.io.spectra.file_lists import exists, read_file_list
from qmle.io.text import content_lines
from qmle.settings import parse_settings
from qmle.settings.values import to_number
from qmle.sums import Tally

# Keys that become settings, with the value that lyspeq takes when they are absent.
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
    "TurnOffBaseline": -1,
    "FiducialAmplitude": 0,
    "FiducialSlope": 0,
    "FiducialCurvature": 0,
    "FiducialRedshiftPower": 0,
    "FiducialRedshiftCurvature": 0,
    "FiducialLorentzianLambda": 0,
    "UseResoMatrix": -1,
    "ContinuumLogLambdaMargOrder": 1,
    "NumberOfIterations": 1,
    "SmoothLnkLnP": 1,
    "DynamicChunkNumber": 1,
    "SmoothNoiseWeights": -1,
    "MinimumSnrCut": 0,
    "NumberOfBoots": 20000,
    "InputIsDeltaFlux": 1,
    "UseChunksMeanFlux": -1,
}
_PATH_KEYS = ("FileNameList", "FileInputDir", "FiducialPowerFile", "MeanFluxFile", "Targetids2Ignore")
# Keys with no counterpart: lyspeq's default, when a value changes the answer, and what happens here.
_UNSUPPORTED: dict[str, tuple[float, Callable[[float], bool], str]] = {
    "RedshiftBinningMethod": (1, lambda v: v == 0, "z bins are triangles, not top hats"),
    "RedshiftGrowthOn": (-1, lambda v: v > 0, "band powers are not scaled by the fiducial's growth in z"),
    "ContinuumLambdaMargOrder": (-1, lambda v: v > 0, "only polynomials in ln λ are marginalised"),
    "OversampleRmat": (-1, lambda v: v > 0, "the resolution matrix is used on the pixels' own grid"),
    "ResoMatDeconvolutionM": (-1, lambda v: v > 0, "the resolution matrix is not deconvolved"),
    "SmoothResolutionMatrix": (-1, lambda v: v > 0, "the resolution matrix is not smoothed"),
    "ChiSqConvergence": (0.01, lambda v: v > 0 and v != 0.01, "iterations stop at a change of 0.01"),
    "FastBootstrap": (1, lambda v: v <= 0, "the bootstrap does not resample the whole Fisher matrix"),
    "MaximumForestLength": (
        35000,
        lambda v: v > 1000,
        "chunks below 45% of this length over DynamicChunkNumber are kept if they have min_pixels",
    ),
    "MaximumMeanPixelSize": (
        150,
        lambda v: v < 1e4,
        "chunks with a larger mean spacing of unmasked pixels are kept if they have min_pixels",
    ),
}
# Keys for lyspeq's own files, memory and look-up tables.
_WITHOUT_EFFECT = (
    *("OutputDir", "OutputFileBase", "TemporaryFolder", "AllocatedMemoryMB", "InputIsPicca"),
    *("SaveEachProcessResult", "SaveEachChunkResult", "SaveEachSpectrumResult", "SaveBootstrapRealizations"),
    *("FileNameRList", "LookUpTableDir", "SignalLookUpTableBase", "DerivativeSLookUpTableBase"),
    *("CacheAllSQTables", "NumberVPoints", "NumberZPoints", "VelocityLength"),
)
_KNOWN = {key.lower(): key for key in (*_DEFAULTS, *_PATH_KEYS, *_UNSUPPORTED, *_WITHOUT_EFFECT)}
_LINE = re.compile(r"([^\s=:]*)\s*[=:]?\s*(.*?)(?:\s+[#%].*)?")
_OUTLIER_NOTICE = "lyspeq always masks outliers; qmle does so only if cuts.outlier_sigma is set"


def is_lyspeq_config(text: str) -> bool:
    """No key of ours is one of lyspeq's, so one such line, not followed by YAML's colon, settles it."""
    return any(re.split(r"[\s=]", line)[0].lower() in _KNOWN for _, line in content_lines(text))


class _Config:
    """The config's values under lyspeq's own spelling of the keys, and the notices so far."""

    def __init__(self, text: str, path: Path) -> None:
        self.path = path
        self.values: dict[str, str] = {}
        self.notices: list[str] = []
        for number, line in content_lines(text):
            match = _LINE.fullmatch(line)
            assert match is not None  # Every part of the pattern may be empty.
            key, value = _KNOWN.get(match[1].lower(), match[1] or line), match[2].strip("\"'")
            if key not in _KNOWN.values():
                nearest = difflib.get_close_matches(key.lower(), _KNOWN, 1, 0.85)
                if nearest:
                    raise QmleError(
                        f"{path}, line {number}: unknown key {key}; did you mean {_KNOWN[nearest[0]]}?"
                    )
                self.unsupported(key, "it is ignored")
            elif not value:
                self.notices.append(f"{key} on line {number} has no value, and is ignored as in lyspeq")
            else:
                if self.values.get(key, value) != value:
                    self.notices.append(f"{key} is set twice; the last value, {value}, holds as in lyspeq")
                self.values[key] = value

    def number(self, key: str) -> Any:
        if key not in self.values:
            return _DEFAULTS[key] if key in _DEFAULTS else _UNSUPPORTED[key][0]
        try:
            value = to_number(self.values[key])
        except ValueError as error:
            raise QmleError(f"{self.path}: {key} {error}") from None
        if not math.isfinite(value):
            raise QmleError(f"{self.path}: {key} must be a finite number, not {value}")
        return value

    def positive(self, key: str) -> Any:
        if self.number(key) <= 0:
            raise QmleError(f"{self.path}: {key} must be given, and above 0")
        return self.number(key)

    def file(self, key: str) -> Path:
        """lyspeq starts from the working folder. The config's own folder serves where that fails."""
        named = Path(self.values[key])
        return next((p for p in (named, self.path.parent / named) if exists(p)), named).absolute()

    def unsupported(self, what: str, instead: str) -> None:
        self.notices.append(f"{what} is not supported, and the answer may differ from lyspeq's: {instead}")


def convert_lyspeq_config(text: str, path: Path) -> tuple[dict[str, Any], list[Path], list[str]]:
    """A mapping for `load_settings`, the input files, and a notice for each key that does not carry over."""
    config = _Config(text, path)
    mapping: dict[str, Any] = {
        "k_bins": _k_bins(config),
        "z_bins": {
            "first": config.positive("FirstRedshiftBinCenter"),
            "width": config.positive("RedshiftBinWidth"),
            "count": config.positive("NumberOfRedshiftBins"),
        },
        "fiducial": _fiducial(config),
        "resolution": _resolution(config),
        "marginalize": {"log_wavelength_order": _marginalized_order(config)},
        "nyquist_fraction": 0.85,
        "min_pixels": 100,
        "iterations": config.number("NumberOfIterations"),
        "smoothing": "log" if config.number("SmoothLnkLnP") > 0 else "linear",
        "chunks": _chunks(config),
        "noise_smoothing_pixels": _noise_smoothing(config),
        "cuts": _cuts(config),
        "input": _flux_conversion(config),
        "bootstrap": {"realizations": max(config.number("NumberOfBoots"), 0)},
    }
    files = _input_files(config)
    for key, (_, matters, instead) in _UNSUPPORTED.items():
        if matters(value := config.number(key)):
            default = "" if key in config.values else " (lyspeq's default)"
            config.unsupported(f"{key} {value:g}{default}", instead)
    config.notices.append(_OUTLIER_NOTICE)
    if unused := [key for key in config.values if key in _WITHOUT_EFFECT]:
        config.notices.append(f"not needed, and without effect on the answer: {', '.join(unused)}")
    return mapping, files, config.notices


def _k_bins(config: _Config) -> dict[str, Any]:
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


def _fiducial(config: _Config) -> dict[str, Any]:
    if config.number("TurnOffBaseline") > 0:
        return {"model": "none"}
    if "FiducialPowerFile" in config.values:
        return {"model": "table", "file": config.file("FiducialPowerFile")}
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


def _resolution(config: _Config) -> dict[str, Any]:
    if config.number("UseResoMatrix") <= 0:
        return {"source": "header"}
    return {"source": "matrix", "fold_above_nyquist": config.number("OversampleRmat") <= 0}


def _marginalized_order(config: _Config) -> int | None:
    order = config.number("ContinuumLogLambdaMargOrder")
    if order > 2:
        config.unsupported(f"ContinuumLogLambdaMargOrder {order}", "order 2, the highest, is used")
    # lyspeq's polynomials in λ share their constant with those in ln λ.
    if order < 0:
        return 0 if config.number("ContinuumLambdaMargOrder") >= 0 else None
    return min(order, 2)


def _chunks(config: _Config) -> int:
    chunks = max(config.number("DynamicChunkNumber"), 1)
    if chunks > 1:
        config.notices.append(
            f"DynamicChunkNumber {chunks} becomes up to {chunks} chunks of equal span in every forest; "
            "lyspeq splits by MaximumForestLength, and so leaves short forests whole"
        )
    return chunks


def _noise_smoothing(config: _Config) -> float | None:
    pixels = config.number("SmoothNoiseWeights")
    if pixels == 0:
        config.unsupported("SmoothNoiseWeights 0", "weights use each pixel's noise, not the forest's mean")
    return pixels if pixels > 0 else None


def _cuts(config: _Config) -> dict[str, Any]:
    least = config.number("MinimumSnrCut")
    cuts = {
        "min_snr": least if least > -100 else None
    }  # A hugely negative value is how the cut is turned off.
    if least > 0:
        config.notices.append("MinimumSnrCut applies to the S/N measured from the pixels, not to MEANSNR")
    if "Targetids2Ignore" in config.values:
        cuts["exclude_ids"] = config.file("Targetids2Ignore")
    return cuts


def _flux_conversion(config: _Config) -> dict[str, Any]:
    """In lyspeq, InputIsDeltaFlux overrides UseChunksMeanFlux, which overrides MeanFluxFile."""
    asked = ["UseChunksMeanFlux"] * (config.number("UseChunksMeanFlux") > 0)
    asked += ["MeanFluxFile"] * ("MeanFluxFile" in config.values)
    chosen = "InputIsDeltaFlux" if config.number("InputIsDeltaFlux") > 0 or not asked else asked.pop(0)
    config.notices += [f"{key} is overridden by {chosen}, as in lyspeq" for key in asked]
    if chosen == "InputIsDeltaFlux":
        return {}
    mean_flux = "measured" if chosen == "UseChunksMeanFlux" else config.file("MeanFluxFile")
    return {"mean_flux": mean_flux, "columns": {"flux": "delta", "ignore": ["cont"]}}


def _input_files(config: _Config) -> list[Path]:
    """A config from another machine still gives its settings, for files that are named some other way."""
    if "FileNameList" not in config.values:
        return []
    listing = config.file("FileNameList")
    folder = config.file("FileInputDir") if "FileInputDir" in config.values else listing.parent
    tally = Tally()
    try:
        files = read_file_list(listing, [folder], tally)
    except QmleError as error:
        config.notices.append(f"FileNameList gives no input files: {error}")
        return []
    config.notices += [f"{count} {note}" for note, count in tally.notes.items()]
    return files
