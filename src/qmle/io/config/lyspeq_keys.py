"""lyspeq's config files: their keys and defaults, and their lines of `Key value`."""

import difflib
import math
import re
from pathlib import Path
from typing import Any

from qmle.errors import QmleError
from qmle.io.spectra.file_lists import exists
from qmle.io.text import content_lines
from qmle.settings.values import to_number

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
