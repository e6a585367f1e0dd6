"""The runs of qsonic that a survey needs, and what makes them run again."""

import re
import shutil
from pathlib import Path

import pytest
from workflow_runner import ROOT

from qmle.config.config_keys import checked
from qmle.desi import fit_plan
from qmle.desi.fit_plan import RawPlan
from qmle.desi.raw_config import RawConfig
from qmle.survey.survey_config import read_workflow_config
from qmle.survey.survey_runs import SurveyPlan


def raw(**keys):
    return checked(RawConfig, {"spectra": "healpix", "quasars": "quasars.fits"} | keys)


def plan_of(*names):
    files = [ROOT / "config" / name for name in ("config.yaml", *names)]
    survey = SurveyPlan(read_workflow_config(files, {}).survey, Path("results"))
    survey.check()
    return survey, RawPlan(survey.raw, Path("results"))


def test_the_templates_variants_run_qsonic_only_where_they_differ():
    survey, runs = plan_of("desi.yaml")
    assert {name: fit.calibration for name, fit in runs.fits.items()} == {
        "calibration": None,
        "forest": "calibration",
        "sideband": "calibration",
        "forest-no_dla_mask": "calibration",
        "forest-no_bal_mask": "calibration",
        "sideband-no_bal_mask": "calibration",
        "forest-cross_exposure": "calibration",
        "sideband-cross_exposure": "calibration",
    }
    sideband, calibration = runs.fits["sideband"].raw, runs.fits["calibration"].raw
    assert (sideband.rest_frame, sideband.mean_flux, sideband.dlas) == ((1268, 1380), None, None)
    assert (calibration.rest_frame, calibration.mean_flux, calibration.dlas) == ((1600, 1800), None, None)
    assert survey.runs["sideband"].settings.fiducial.A == 2.084e-3


def test_dr2s_changes_to_the_template_are_as_the_docs_give_them(tmp_path):
    docs = (ROOT / "docs/desi.md").read_text()
    (tmp_path / "dr2.yaml").write_text(re.search(r"```yaml\n(# dr2.yaml.*?)```", docs, re.S)[1])
    _, runs = plan_of("desi.yaml", tmp_path / "dr2.yaml")
    forest, sideband = runs.fits["forest"].raw, runs.fits["sideband"].raw
    assert (forest.rest_frame, sideband.rest_frame) == ((1045, 1185), (1268, 1380))
    assert forest.observed == sideband.observed == (3600, 6360)
    assert forest.options == {"min-forestsnr": ("1",), "min-rsnr": ("2",), "rfdwave": ("0.8",)}


def test_a_calibrations_catalogue_of_mocks_starts_from_their_folder():
    keys = raw(mocks={"catalogues": "dr1"}, calibration={"quasars": "tile_quasars.fits"})
    calibration = RawPlan({"forest": keys}, Path("results")).fits["calibration"]
    assert calibration.raw.quasars == "results/raw_mocks/forest/tile_quasars.fits"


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
        fit_plan._spectra_identity.cache_clear()
        return {name: fit.identity for name, fit in RawPlan({"forest": keys}, Path("results")).fits.items()}

    before = identities()
    Path("new").replace(name)
    assert {name for name, identity in identities().items() if identity != before[name]} == reruns
