"""The benchmarks measure what they say, and give both codes the same data."""

import sys
from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
from workflow_runner import ROOT

from qmle import Forest
from qmle.mocks.delta_files import write_picca
from qmle.preparation.as_lyspeq import split_by_length
from qmle.preparation.chunks import common_cuts
from qmle.settings import parse_settings
from qmle.units import velocity


@pytest.fixture(autouse=True)
def benchmarks_on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)


@pytest.mark.skipif(sys.platform != "linux", reason="The benchmarks need Linux.")
def test_a_commands_memory_is_its_own_and_not_that_of_the_benchmark():
    measure = import_module("benchmarks.processes").measure
    held_here = b"x" * 200_000_000
    cost = measure([sys.executable, "-c", "print(len(b'x' * 50_000_000))"])
    assert 50 < cost.megabytes < len(held_here) / 1e6


def test_a_command_that_fails_stops_the_benchmark_with_its_message():
    with pytest.raises(SystemExit, match="no such table"):
        import_module("benchmarks.processes").measure([sys.executable, "-c", "exit('no such table')"])


@pytest.mark.parametrize("masked", [slice(0, 3), slice(-3, None)])
def test_with_common_ends_lyspeq_cuts_every_exposure_where_qmle_does(masked):
    settings = parse_settings({"chunks": 2, "as_lyspeq": {"max_forest_length": 36000}})
    wavelength = 3800 + 0.8 * np.arange(588)
    whole = Forest(wavelength=wavelength, delta=np.zeros(588), ivar=np.ones(588), resolution_sigma=50)
    shorter = replace(whole, ivar=np.ones(588))
    shorter.ivar[masked] = 0

    def cuts_agree(quasar):
        (ours,) = common_cuts(wavelength, [np.flatnonzero(forest.ivar) for forest in quasar], settings)
        theirs = [split_by_length(velocity(wavelength), forest.ivar > 0, settings) for forest in quasar]
        return all(second[0] == ours for _, second in theirs)

    assert not cuts_agree([whole, shorter])
    common = import_module("benchmarks.cross_exposure").with_common_ends([whole, shorter])
    assert cuts_agree(common)
    assert all(np.array_equal(forest.ivar, shorter.ivar) for forest in common)


@pytest.mark.parametrize(("suffix", "warns"), [("dat", True), ("fits", False)])
def test_tables_of_the_lyspeq_that_loses_long_lags_are_pointed_out(tmp_path, capsys, suffix, warns):
    lyspeq = import_module("benchmarks.lyspeq")
    work = import_module("benchmarks.workloads").WORKLOADS["high_resolution_chunk"]
    write_picca(tmp_path / "delta.fits", work.forests(1))
    table_program = tmp_path / lyspeq.TABLE_PROGRAM
    table_program.write_text(f'#!/bin/sh\ntouch "$(dirname "$1")/signal_R42000_dv3.0.{suffix}"\n')
    table_program.chmod(0o755)
    lyspeq.Lyspeq.with_tables(tmp_path / "peer", [tmp_path / "delta.fits"], work.settings, tmp_path)
    assert ("v6.1.0" in capsys.readouterr().err) == warns
