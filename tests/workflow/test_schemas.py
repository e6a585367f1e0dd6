"""The JSON schemas agree with the models, and with the YAML that people write."""

import json
import re

import generate
import pytest
import yaml
from jsonschema import Draft7Validator
from workflow_runner import ROOT

from qmle import QmleError
from qmle.settings import parse_settings

FOLDER = ROOT / "workflow/schemas"


def validator(path):
    return Draft7Validator(json.loads(path.read_text(encoding="utf-8")))


SETTINGS, CONFIG = (validator(FOLDER / f"{name}.schema.json") for name in ("settings", "config"))


def test_the_schemas_are_those_of_the_models():
    for path, text in generate.schema_files().items():
        Draft7Validator.check_schema(json.loads(text))
        is_current = path.read_text(encoding="utf-8") == text
        assert is_current, "run python workflow/schemas/generate.py"


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.yaml")), ids=lambda path: path.name)
def test_each_config_names_a_schema_that_it_meets(path):
    text = path.read_text(encoding="utf-8")
    named = re.search(r"^# yaml-language-server: \$schema=(.*)", text, re.M)
    validator(path.parent / named[1]).validate(yaml.safe_load(text))


@pytest.mark.parametrize(
    "text",
    [
        "",
        "k_bins: {linear_count: 5, linear_width: 1e-3}",
        "k_bins: [0, 1e-3, 2.0e-3]",
        "fiducial: none",
        "fiducial: {A: 2e-3, k1: .inf}",
        "resolution: matrix",
        "marginalize: 2",
        "marginalize: null",
        "marginalize: off",
        "nyquist_fraction: none",
        "bootstrap: 5000",
        "bootstrap: false",
        "cuts: {exclude_ids: 7, rest_frame: [1050, 1180], min_snr: 1}",
        "cuts:",
        "cross_exposure: true",
        "cross_exposure: {differ_in: night}",
        "splits: [snr, {by: MEANSNR, edges: [2, 3]}]",
        "splits: petal",
        "systematics: {noise_scale: 2e-2, dla_completeness: {variant: no_dla}}",
        "input: {mean_flux: measured, columns: {wavelength: 1, error: sigma}}",
    ],
)
def test_what_the_settings_take_the_schemas_take(text):
    keys = yaml.safe_load(text)
    parse_settings(keys)
    SETTINGS.validate(keys)
    CONFIG.validate({"survey": {"settings": keys, "variants": {"a": {"settings": keys}}}})


@pytest.mark.parametrize(
    "text",
    [
        "chunk: 2",
        "chunks: two",
        "chunks: 0",
        "chunks: 2.5",
        "fisher: fsat",
        "fiducial: pd14",
        "z_bins: 5",
        "z_bins: {width: -0.2}",
        "k_bins: {linear_cuont: 5}",
        "cuts: {rest_frame: [1050, 1100, 1180]}",
        "splits: [{by: snr, edge: 2}]",
    ],
)
def test_what_the_settings_refuse_the_schemas_refuse(text):
    keys = yaml.safe_load(text)
    with pytest.raises(QmleError):
        parse_settings(keys)
    assert not SETTINGS.is_valid(keys)
    assert not CONFIG.is_valid({"paper": {"runs": {"clean": {"settings": keys}}}})


def test_the_names_of_files_and_the_keys_of_mocks_and_raw_spectra():
    SETTINGS.validate(
        {"fiducial": {"file": "p.txt"}, "cuts": {"exclude_ids": "ids.txt"}, "input": {"mean_flux": "f.txt"}}
    )
    CONFIG.validate({"name": 2024, "survey": {"files": "deltas", "settings": "my.yaml", "sideband": False}})
    CONFIG.validate({"survey": {"raw": {"arms": "BR", "bal": True, "calibration": True}, "sideband": True}})
    assert not CONFIG.is_valid({"survey": {"raw": {"dla": "dlas.fits"}}})
    assert not CONFIG.is_valid({"paper": {"mocks": {"desi_lite": {"cuont": 5}}}})
