"""The tutorial of docs/desi.md, as it stands there, with the real qsonic."""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from workflow_runner import ROOT

import qmle
from qmle.mocks.contaminants import dla_transmission
from qmle.mocks.raw_quasars import draw_quasars, trough_transmission
from qmle.mocks.raw_settings import RawMocks
from qmle.paper.against_truth import chi2, true_power
from qmle.paper.raw_study import amplitude, trusted
from qmle.settings.estimation import Bootstrap
from qmle.units import redshift

pytestmark = pytest.mark.slow
WORKFLOW = "qmle workflow --cores 2 --configfile config/desi.yaml small.yaml"
MOCKS = RawMocks(count=3200, z_qso_min=1.05, z_qso_max=2.9)
VARIANTS = ("no_dla_mask", "no_bal_mask", "high_snr", "cross_exposure")


def shell(script, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "SLURM_CONF": os.devnull}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.run(["bash", "-e", "-c", script], cwd=folder, env=environment, **options)


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    pytest.importorskip("qsonic")
    folder = tmp_path_factory.mktemp("raw [spectra]")
    section = re.search(r"## Tutorial\n(.*?)\n## ", (ROOT / "docs/desi.md").read_text(), re.S)[1]
    done = shell("".join(re.findall(r"```sh\n(.*?)```", section, re.S)), folder)
    assert done.returncode == 0, done.stdout[-4000:]
    return folder


@pytest.fixture(scope="module")
def quasars(tutorial):
    """The truth about each of the tutorial's quasars, by its ID."""
    by_id = {quasar.id: quasar for piece in range(MOCKS.pieces) for quasar in draw_quasars(MOCKS, piece)}
    listed = fits.getdata(tutorial / "desi/quasars.fits")
    assert [by_id[id_].z for id_ in listed["TARGETID"].tolist()] == listed["Z"].tolist()
    return by_id


def result_of(tutorial, variant=None):
    return qmle.read_result(tutorial / "results/desi" / (f"variants/{variant}" if variant else ""))


def deltas_of(tutorial, run):
    return list(qmle.read_spectra(tutorial / "results/desi/deltas" / run))


def assert_true_power(result, covariance):
    used = trusted(result)
    power, truth = result.power[used], true_power(result)[used]
    covariance = covariance[np.ix_(used, used)]
    assert chi2(power - truth, covariance) < used.sum() + 4 * np.sqrt(2 * used.sum())
    value, error = amplitude(power, truth, covariance)
    assert abs(value - 1) < 4 * error < 0.15


def power_added_by(transmission_of, tutorial, run):
    """What a known absorption adds to each bin of a run. It uses the run's pixels and noise, but not its δ.

    The continuum takes up a straight line, and leaves a ripple. The ripple's power is so steep that the
    bands' window matters, so it goes through the estimator.
    """
    result = qmle.read_result(tutorial / f"results/desi/estimates/{run}/power.fits")
    ripples = []
    for forest in deltas_of(tutorial, run):
        transmission = transmission_of(forest)
        if transmission.min() < 0.99:
            line = np.polynomial.Polynomial.fit(forest.wavelength, transmission, 1)
            ripples.append(replace(forest, delta=transmission / line(forest.wavelength) - 1))
    settings = result.settings.model_copy(update={"bootstrap": Bootstrap(realizations=0), "splits": ()})
    return np.linalg.solve(result.fisher, qmle.estimate(ripples, settings).sums.d) / 2


def assert_adds(implied, variant, baseline):
    """Below 0.003 s/km, where broad absorption has its power, a variant exceeds the baseline by `implied`.

    What is left to chance is the ripple's product with the forest, and the pixels that only the variant has.
    """
    of_product = 2 * abs(implied) / true_power(baseline) * baseline.error**2
    variance = of_product + abs(baseline.error**2 - variant.error**2)
    low = baseline.k < 0.003
    value, error = amplitude((variant.power - baseline.power)[low], implied[low], np.diag(variance[low]))
    assert abs(value - 1) < 3 * error < 0.75


def test_the_final_table_has_the_true_power_and_its_budget(tutorial):
    result = result_of(tutorial)
    assert_true_power(result, result.total_covariance)
    assert result.sideband_power[trusted(result)].mean() > 0
    budget = fits.getdata(tutorial / "results/desi/p1d_qmle_desi.fits", "SYSTEMATICS")
    assert budget["E_DLA_COMPLETENESS"].any() and budget["E_BAL_COMPLETENESS"].any()
    assert (tutorial / "report.html").exists()


def test_data_of_dr1s_nights_are_labelled_as_blinded(tutorial):
    assert {result_of(tutorial, variant).blinding for variant in (None, *VARIANTS)} == {"desi_y1"}


def test_without_their_mask_the_listed_dlas_add_the_power_of_their_profiles(tutorial, quasars):
    def transmission(forest):
        return dla_transmission(forest.wavelength, [dla for dla in quasars[forest.id].dlas if dla.listed])

    implied = power_added_by(transmission, tutorial, "forest-no_dla_mask")
    assert_adds(implied, result_of(tutorial, "no_dla_mask"), result_of(tutorial))


def test_without_their_mask_the_troughs_add_their_power_to_the_forest_and_the_side_band(tutorial, quasars):
    def transmission(forest):
        return trough_transmission(forest.wavelength / (1 + forest.z_qso), quasars[forest.id].trough)

    implied = power_added_by(transmission, tutorial, "forest-no_bal_mask")
    implied -= power_added_by(transmission, tutorial, "sideband-no_bal_mask")
    assert_adds(implied, result_of(tutorial, "no_bal_mask"), result_of(tutorial))


@pytest.mark.parametrize("name", ["high_snr", "cross_exposure"])
def test_a_variant_that_must_not_change_the_power(tutorial, name):
    variant, baseline = result_of(tutorial, name), result_of(tutorial)
    assert_true_power(variant, variant.best_covariance)
    change = qmle.compare(variant, baseline).difference.amplitude
    assert 0 < abs(change.value) < 4 * change.error < 0.02


def test_those_variants_cut_the_noisy_forests_and_subtract_no_noise(tutorial):
    high_snr, bright = result_of(tutorial, "high_snr"), 0
    for forest in deltas_of(tutorial, "forest"):
        used = (forest.ivar > 0) & (abs(redshift(forest.wavelength) - 2.3) < 0.2)  # The two z bins.
        snr = (1 + forest.delta[used]) * np.sqrt(forest.ivar[used])
        bright += len(snr) >= high_snr.settings.min_pixels and snr.mean() >= 3
    assert high_snr.forests == bright < 0.8 * result_of(tutorial).forests
    assert not result_of(tutorial, "cross_exposure").sums.b.any()
    assert np.all(result_of(tutorial).sums.b > 0)


def test_qsonic_behaves_as_in_dr1(tutorial, quasars):
    stack = fits.getdata(tutorial / "results/desi/qsonic/calibration/attributes.fits", "STACKED_FLUX")
    assert np.allclose(np.diff(stack["lambda"]), 8)
    # qsonic's own default would mask every pixel within 1.5 Å of a DLA's Fe II line at 1144.94 Å.
    is_kept = [
        forest.ivar[np.searchsorted(forest.wavelength, line)] > 0
        for forest in deltas_of(tutorial, "forest")
        for line in [1144.94 * (1 + dla.z) for dla in quasars[forest.id].dlas if dla.listed]
        if forest.wavelength[0] < line < forest.wavelength[-1]
    ]
    assert len(is_kept) > 20 and np.mean(is_kept) > 0.5
    assert "--skip-min-pixels=0" in (tutorial / "results/desi/logs/forest/qsonic.log").read_text()


def test_qsonic_got_the_masks_the_calibration_and_both_cores(tutorial):
    results = tutorial / "results/desi"
    log = (results / "logs/forest/qsonic.log").read_text()
    for sign in (
        "-n 2",
        "Reading DLA mask",
        "Setting up BAL mask",
        "Reading sky mask",
        "Applying flux calibration",
    ):
        assert sign in log
    notes = json.loads((results / "qsonic/forest/notes.json").read_text())
    assert notes["DLAs masked"] > 0
    assert "DLAs masked" in (results / "summary.txt").read_text()
    assert {path.name for path in (results / "deltas").iterdir()} == {
        "forest",
        "sideband",
        "forest-no_dla_mask",
        "forest-no_bal_mask",
        "sideband-no_bal_mask",
        "forest-cross_exposure",
        "sideband-cross_exposure",
    }


def test_a_replaced_catalogue_of_dlas_reruns_only_the_forests_that_mask_them(tutorial):
    def pending():
        printed = shell(f"{WORKFLOW} --dry-run", tutorial).stdout
        return set(re.findall(r"log: results/desi/logs/(\S+)/qsonic.log", printed))

    assert pending() == set()
    shutil.copy2(tutorial / "desi/truth/dlas.fits", tutorial / "desi/dlas.fits")
    assert pending() == {"forest", "forest-no_bal_mask", "forest-cross_exposure"}


def test_an_option_that_qsonic_refuses_is_one_line_with_the_log(tutorial):
    raw = {
        "spectra": "desi/healpix",
        "quasars": "desi/quasars.fits",
        "options": {"minimizer": "$(touch hacked)"},
    }
    (tutorial / "bad.yaml").write_text(json.dumps({"name": "bad", "survey": {"raw": raw}}))
    done = shell("NUMBA_DISABLE_JIT=1 qmle workflow --cores 1 --configfile bad.yaml", tutorial)
    (line,) = re.findall("^qmle: error: .*", done.stdout, re.M)
    assert done.returncode != 0
    assert "invalid choice: '$(touch hacked)'" in line
    assert line.endswith("(log: results/bad/logs/forest/qsonic.log)")
    assert not list(tutorial.rglob("hacked"))
