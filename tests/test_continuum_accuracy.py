"""What docs/validation/continuum.md promises of `input.continuum: fitted`, on mocks and on real spectra."""

from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest
import yaml
from workflow_runner import ROOT

import qmle

pytestmark = pytest.mark.slow


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return lambda name: import_module(f"benchmarks.{name}")


@pytest.mark.parametrize(
    ("name", "draws", "promise"), [("z3_n300_snr5", 2, 0.01), ("z5_n20_snr20", 10, 0.05)]
)
def test_the_power_is_that_from_the_true_continua(benchmark, name, draws, promise):
    mocks = benchmark("continuum_bias")
    values, errors = mocks.measure_bias(replace(mocks.SAMPLES[name], draws=draws)).by_k
    # The first band lies below 0.001 s/km.
    assert np.all(abs(values[1:]) < promise)
    assert np.all(errors[1:] < promise / 2)


def test_the_power_is_that_from_qsonics_continua(benchmark, tmp_path):
    pytest.importorskip("qsonic")
    offsets = benchmark("continuum_qsonic").differences(tmp_path)
    promised = [offset for (low, _), offset in offsets.items() if low >= 0.001]
    assert len(promised) == 6
    assert all(abs(offset.value) < 0.01 for offset in promised)


def assert_near(result, table, k_range, allowance):
    """The amplitudes agree to 3σ, beyond an allowance for the differences of method."""
    offset = qmle.compare(result, table, k_range=k_range).difference.offsets["amplitude"]
    assert abs(offset.value) < allowance + 3 * offset.error < 0.4


def test_real_sdss_spectra_run_from_their_own_files(shared):
    settings = yaml.safe_load((ROOT / "config/sdss.yaml").read_text(encoding="utf-8"))["survey"]["settings"]
    settings |= {"input": {"continuum": "fitted"}, "z_bins": {"first": 2.2, "width": 0.4, "count": 2}}
    del settings["masks"]["absorbers"]
    result = qmle.estimate(shared / "data/sdss", settings)
    assert result.forests + result.sums.tally.skipped.total() == 57
    # The published table has the metals' power subtracted, which is a tenth of P.
    assert_near(result, shared / "data/published/eboss_dr14.txt", (0.001, 0.02), allowance=0.1)


def test_real_echelle_spectra_give_a_power_that_rises_with_redshift(shared):
    listed = {"catalogue": shared / "data/catalogues/high_redshift.csv"}
    settings = {
        "k_bins": [0, 0.002, 0.0056, 0.014, 0.035, 0.06, 0.09],
        "z_bins": {"first": 4.245, "width": 0.7, "count": 2},
        "input": listed | {"continuum": "fitted"},
        "cuts": {"rest_frame": [1050, 1180], "outlier_sigma": 7},
        "rebin": 25,
        "chunks": 2,
        "bootstrap": 500,
    }
    result = qmle.estimate(shared / "data/high_redshift", settings)
    assert result.forests == 15
    low, high = result.power.reshape(2, -1)[:, 2:5]
    assert np.all(high > low)
    assert_near(result, shared / "data/published/boera2019.txt", (0.005, 0.06), allowance=0)

    measured = qmle.estimate(
        shared / "data/high_redshift", settings | {"input": listed | {"mean_flux": "measured"}}
    )
    assert any("distorts the trend" in warning for warning in measured.warnings)
