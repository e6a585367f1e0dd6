"""`qmle convert`."""

import argparse

import pytest

from qmle.cli.spectra_commands import add_convert_arguments, convert
from qmle.config.settings_file import read_config
from qmle.errors import QmleError

CONFIG = """NumberOfLinearBins 4
LinearKBinWidth 1e-3
FirstRedshiftBinCenter 2.2
RedshiftBinWidth 0.2
NumberOfRedshiftBins 3
FiducialAmplitude 0.06
ContinuumLogLambdaMargOrder -1
OversampleRmat 3
"""


def run(*words):
    parser = argparse.ArgumentParser()
    add_convert_arguments(parser)
    return convert(parser.parse_args(list(map(str, words))))


def test_the_yaml_gives_the_same_settings_and_keeps_the_notices(tmp_path, capsys):
    (config := tmp_path / "lyspeq.config").write_text(CONFIG)
    output = tmp_path / "settings.yaml"
    assert run(config, "--output", output) == 0
    assert "OversampleRmat 3 is not supported" in capsys.readouterr().err
    assert read_config(output) == (read_config(config)[0], [], [])
    assert "# OversampleRmat 3" in output.read_text(encoding="utf-8")
    run(config)
    assert capsys.readouterr().out == output.read_text(encoding="utf-8")


def test_it_overwrites_nothing(tmp_path):
    (config := tmp_path / "lyspeq.config").write_text(CONFIG)
    with pytest.raises(QmleError, match="exists already"):
        run(config, "--output", config)
    assert config.read_text() == CONFIG


def test_yaml_is_not_a_lyspeq_config(tmp_path):
    (config := tmp_path / "settings.yaml").write_text("chunks: 2\n")
    with pytest.raises(QmleError, match="not a lyspeq config"):
        run(config)
