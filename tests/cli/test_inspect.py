"""`qmle inspect`."""

import argparse
import subprocess
import sys

from spectrum_files import COLUMNS, RESOMAT, forest_table, table, write_fits, write_forests

from qmle.cli.spectra_commands import add_inspect_arguments, inspect


def run(*words):
    parser = argparse.ArgumentParser()
    add_inspect_arguments(parser)
    return inspect(parser.parse_args(list(map(str, words))))


def test_it_describes_a_file_and_what_would_be_skipped(tmp_path, capsys):
    short = {name: values[:50] for name, values in COLUMNS.items()}
    write_fits(tmp_path / "a.fits", forest_table(1, COLUMNS | {"RESOMAT": RESOMAT}), forest_table(2, short))
    assert run(tmp_path) == 0
    out = " ".join(capsys.readouterr().out.split())
    for fact in (
        "layout picca Pk1D tables",
        "forests 2, of which 1 would be used",
        "grid linear, 0.8 Å",
        "length 50 to 120",
        "z range 2.29 to 2.37",
        "δ 0.112 to 0.15",
        "matrix of 3 diagonals; σ = 50 km/s",
        "min_pixels",
    ):
        assert fact in out


def test_it_goes_on_after_a_refusal(tmp_path, capsys):
    bare, good = write_fits(tmp_path / "a.fits", table()), write_forests(tmp_path / "b.fits", 1)
    assert run(tmp_path / "absent", bare, good) == 1
    out, err = capsys.readouterr()
    assert "resolution  none" in out
    assert "1, of which 1 would be used" in out
    assert "absent: no such file" in err
    assert "a.fits, HDU 1: no resolution" in err

    (config := tmp_path / "settings.yaml").write_text("resolution: {source: fixed, resolving_power: 3200}")
    assert run(bare, "--config", config) == 0
    assert "39.8 km/s, fixed" in capsys.readouterr().out


def test_the_commands_load_without_numpy():
    code = "import sys, qmle.cli.spectra_commands; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
