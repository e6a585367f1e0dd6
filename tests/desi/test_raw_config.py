"""`survey.raw`, qsonic's options, and the runs that a survey shares."""

import re
import shutil
from pathlib import Path

import pytest
from workflow_runner import ROOT

from qmle.config.config_keys import checked
from qmle.desi import fit_plan as plan
from qmle.desi import qsonic_job as messages
from qmle.desi.fit_plan import RawPlan
from qmle.desi.qsonic_job import QsonicJob
from qmle.desi.qsonic_options import option_words
from qmle.desi.raw_config import RawConfig
from qmle.errors import QmleError
from qmle.survey.survey_config import read_workflow_config
from qmle.survey.survey_runs import SurveyPlan

JOB = QsonicJob(
    words=[],
    links={},
    observed=(3600, 7000),
    quasars=5000,
    spectra=5000,
    region_angstrom=450,
    groups=12,
    too_few="too few quasars",
    notes={},
)


def raw(**keys):
    return checked(RawConfig, {"spectra": "healpix", "quasars": "quasars.fits"} | keys)


def plan_of(*names):
    files = [ROOT / "config" / name for name in ("config.yaml", *names)]
    survey = SurveyPlan(read_workflow_config(files, {}).survey, Path("results"))
    survey.check()
    return survey, RawPlan(survey.raw, Path("results"))


def test_the_defaults_are_those_of_dr1():
    assert " ".join(option_words(raw().all_options)) == (
        "--rfdwave=0.4 --cont-order=1 --coadd-arms=before --num-iterations=20 --skip=0.2 "
        "--var-fit-eta --var-use-cov --min-rsnr=1 --min-forestsnr=0.3"
    )


@pytest.mark.parametrize(
    "options",
    [
        {"min-rsnr": 3, "var-fit-eta": False},
        {"--min_rsnr": "3.0", "var_fit_eta": None, "cont-order": 1},
        {"min-rsnr": [3], "var-fit-eta": "false", "var-use-cov": "True"},
    ],
)
def test_every_spelling_of_the_same_options_is_one_run(options):
    assert raw(options=options) == raw(options={"min-rsnr": 3, "var-fit-eta": False})
    words = option_words(raw(options=options).all_options)
    assert "--min-rsnr=3" in words and "--var-fit-eta" not in words


def test_options_may_be_typed_as_a_command_line_and_stay_text():
    typed = raw(options="--min-rsnr 3 --minimizer='$(touch hacked); --x' --eta-calib-ivar")
    assert option_words(typed.options) == [
        "--eta-calib-ivar",
        "--min-rsnr=3",
        "--minimizer=$(touch hacked); --x",
    ]
    assert RawConfig.model_validate_json(typed.model_dump_json()) == typed


def test_values_may_be_text():
    typed = raw(
        arms="r, b", observed="[3600, 5e3]", bal="yes", dlas="false", exposures="true", mean_flux="0.8"
    )
    assert typed == raw(arms=["B", "R"], observed=[3600, 5000], bal=True, exposures="before", mean_flux=0.8)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"options": {"outdir": "/"}}, "sets --outdir itself"),
        ({"options": {"out": "/"}}, "sets --outdir itself"),
        ({"options": {"dla-mask": "x"}}, "from `dlas`"),
        ({"options": {"min-rs": 3}}, "in full, as min-rsnr"),
        ({"options": {"minimizer": ["a", "--outdir"]}}, "begins with a dash"),
        ({"observed": [360, 700]}, "in Å"),
        ({"rest_frame": [1180, 1050]}, "low, high"),
        ({"arms": ["B", "X"]}, "arms"),
        ({"mean_flux": 80}, "up to 1.5"),
        ({"dlas": True}, "name of one file"),
        ({"dla": "dlas.fits"}, "did you mean dlas"),
        ({"true_continuum": True}, "needs `mocks`"),
        ({"calibration": {"file": "a.fits", "quasars": "b.fits"}}, "no effect"),
    ],
)
def test_a_wrong_key_is_refused(keys, message):
    with pytest.raises(QmleError, match=re.escape(message)):
        raw(**keys)


def test_the_templates_variants_run_qsonic_only_where_they_differ():
    survey, runs = plan_of("desi.yaml")
    assert {name: fit.calibration for name, fit in runs.fits.items()} == {
        "calibration": None,
        "forest": "calibration",
        "sideband": "calibration",
        "forest-no_dla_mask": "calibration",
        "calibration-forest-no_bal_mask": None,
        "forest-no_bal_mask": "calibration-forest-no_bal_mask",
        "sideband-no_bal_mask": "calibration-forest-no_bal_mask",
        "forest-cross_exposure": "calibration",
        "sideband-cross_exposure": "calibration",
    }
    sideband, calibration = runs.fits["sideband"].raw, runs.fits["calibration"].raw
    assert (sideband.rest_frame, sideband.mean_flux, sideband.dlas) == ((1268, 1380), None, None)
    assert (calibration.rest_frame, calibration.mean_flux, calibration.dlas) == ((1600, 1800), None, None)
    assert survey.runs["sideband"].settings.fiducial.A == 2.084e-3


def test_the_studys_variants_share_their_mocks():
    _, runs = plan_of("desi_study.yaml")
    counts = {name: mocks.count for name, mocks in runs.mocks.items()}
    assert counts == {
        "forest": 10_000,
        "sideband": 3000,
        "forest-subset": 2000,
        "forest-fitted_continuum": 8000,
    }
    assert runs.mocks["forest-fitted_continuum"].seed not in {
        runs.mocks[n].seed for n in ("forest", "sideband")
    }
    assert runs.true_continua == {"forest-true_continuum": Path("results/raw_mocks/forest-fitted_continuum")}
    assert runs.fits["forest-all_dlas_masked"].raw.dlas == "results/raw_mocks/forest-subset/truth/dlas.fits"


@pytest.mark.parametrize(
    ("name", "reruns"),
    [
        ("quasars.fits", {"forest", "calibration"}),
        ("healpix/main/dark/1/100/coadd-main-dark-100.fits", {"forest", "calibration"}),
        ("dlas.fits", {"forest"}),
        ("varlss.fits", {"forest"}),
        ("healpix/main/dark/1/100/spectra-main-dark-100.fits", set()),
    ],
)
def test_a_file_replaced_with_its_size_and_time_kept_reruns_what_reads_it(
    tmp_path, monkeypatch, name, reruns
):
    monkeypatch.chdir(tmp_path)
    Path("healpix/main/dark/1/100").mkdir(parents=True)
    Path(name).write_text("old")
    Path("new").write_text("new")
    shutil.copystat(name, "new")
    keys = raw(dlas="dlas.fits", calibration=True, options={"fiducial-varlss": "varlss.fits"})

    def identities():
        plan._spectra_identity.cache_clear()
        return {name: fit.identity for name, fit in RawPlan({"forest": keys}, Path("results")).fits.items()}

    before = identities()
    Path("new").replace(name)
    assert {name for name, identity in identities().items() if identity != before[name]} == reruns


def test_a_job_takes_no_more_processes_than_it_has_files_or_memory_for():
    assert [JOB.processes(cores) for cores in (1, 4, 64)] == [1, 4, 12]
    assert JOB.processes(64, megabytes=JOB.megabytes(3) + 10) == 3
    assert JOB.processes(64, megabytes=100) == 1


@pytest.mark.parametrize(
    ("printed", "status", "message"),
    [
        ("t - INFO: Total time spent is 1 mins.\n", 0, None),
        ("usage: ...\n-c: error: unrecognized arguments: --x\n", 0, "(unrecognized arguments: --x)"),
        ("t - ERROR: VarLSSFitter failed at more than 40% points.\n", 1, "too few quasars"),
        ("t - INFO: All 0 spectra are read in 0.0 mins.\n", 1, "lower min-rsnr"),
        (
            "t - CRITICAL: Unexpected error on Rank1: full. Abort.\nt - INFO: Total time spent",
            0,
            "Rank1: full",
        ),
        ("t - INFO: Reading spectra.\n", -9, "memory"),
    ],
)
def test_qsonics_failures_become_one_line(printed, status, message):
    line = messages.failure(printed, status, JOB)
    assert line is None if message is None else message in line and "\n" not in line


def test_without_qsonic_one_message_names_the_extra(monkeypatch):
    monkeypatch.setattr(messages, "find_spec", lambda name: None)
    with pytest.raises(QmleError, match=re.escape("pip install '.[desi]'")):
        messages.require_qsonic()
