"""A survey's config: its runs, and what they share."""

from itertools import permutations
from pathlib import Path

import pytest
import small_survey
import yaml
from workflow_runner import ROOT, config_of

from qmle import QmleError
from qmle.config.settings_file import load_settings
from qmle.settings import parse_settings
from qmle.survey.survey_runs import SurveyPlan

RAW = {"spectra": "healpix", "quasars": "quasars.fits", "dlas": "dlas.fits"}


def plan_of(**survey):
    return SurveyPlan(config_of({"survey": survey}).survey, Path("results"))


def test_the_template_and_a_side_band():
    survey = yaml.safe_load((ROOT / "config/survey.yaml").read_text())["survey"]
    survey["settings"]["cuts"] = {"min_snr": "1e-1"}
    survey["sideband"] = {"files": ["a, b"], "settings": {"cuts": {"rest_frame": [1268, 1380]}}}
    forest, sideband = plan_of(**survey).runs.values()
    assert (forest.settings.bins.shape, forest.settings.cuts.rest_frame) == ((14, 85), None)
    assert (sideband.settings.cuts.min_snr, sideband.settings.cuts.rest_frame) == (0.1, (1268, 1380))
    assert (sideband.settings.chunks, sideband.source.paths) == (2, ("a, b",))


def test_settings_may_be_a_file(tmp_path):
    path = small_survey.write_yaml(tmp_path / "settings.yaml", small_survey.KEYS)
    assert (
        plan_of(files="deltas", settings=str(path)).runs["forest"].settings
        == small_survey.estimate().settings
    )


def test_no_file_is_opened_until_it_is_needed():
    plan = plan_of(files="nowhere", settings="nothing.yaml", variants={"a": {"settings": {"chunks": 3}}})
    assert list(plan.runs) == ["forest", "forest-a"]
    with pytest.raises(QmleError, match=r"nothing\.yaml"):
        plan.check()


def test_a_variant_accumulates_only_what_differs():
    plan = plan_of(
        files="deltas",
        settings={"splits": ["snr"], "bootstrap": 100},
        sideband={"files": "metals", "settings": {"fiducial": "none"}},
        variants={
            "late": {"settings": {"smoothing": "linear", "iterations": 2, "bootstrap": 200}},
            "snr2.5": {"settings": {"cuts": {"min_snr": 2.5}}},
            "model": {"settings": {"fiducial": "lognormal"}},
            "other": {"files": "more", "sideband": False},
        },
    )
    assert {name: run.accumulated_by(1).name for name, run in plan.runs.items() if "-" in name} == {
        "forest-late": "forest",
        "sideband-late": "sideband",
        "forest-snr2.5": "forest-snr2.5",
        "sideband-snr2.5": "sideband-snr2.5",
        "forest-model": "forest-model",
        "sideband-model": "sideband",
        "forest-other": "forest-other",
    }
    assert plan.runs["forest-late"].accumulated_by(2).name == "forest-late"
    assert plan.runs["forest-late"].indexed_by.name == "forest"
    assert plan.runs["sideband-snr2.5"].settings.cuts.min_snr == 2.5
    assert not plan.runs["forest-model"].settings.splits


ABSORBERS = {"absorbers": [[1, 2.3, 20.5]], "observed": [4000, 4010]}


@pytest.mark.parametrize(
    ("baseline", "changes", "expected"),
    [
        (
            {"masks": ABSORBERS | {"correct_wings": False, "absorber_width": 2}},
            {"masks": {"absorbers": None}},
            {"masks": {"observed": [4000, 4010]}},
        ),
        (
            {"input": {"mean_flux": 0.8, "flux_limits": [-1, 2], "ivar_of": "delta"}},
            {"input": {"mean_flux": "null"}},
            {"input": {"ivar_of": "delta"}},
        ),
        ({"input": {"catalogue": "q.csv", "catalogue_first": True}}, {"input": {"catalogue": None}}, {}),
        (
            {"fisher": "tridiagonal", "fisher_threshold": 0.1, "accuracy": 2},
            {"fisher": "exact"},
            {"fisher": "exact"},
        ),
        (
            {"fisher": "tridiagonal", "fisher_threshold": 0.1, "accuracy": 2},
            {"fisher": "fast"},
            {"accuracy": 2},
        ),
    ],
)
def test_undoing_a_setting_undoes_those_that_depend_on_it(tmp_path, monkeypatch, baseline, changes, expected):
    monkeypatch.chdir(tmp_path)
    Path("q.csv").write_text("NAME,Z_QSO\nJ0100+2802,3.1\n")
    variants = {"a": {"settings": changes}, "b": {"sideband": {"settings": changes}}}
    runs = plan_of(files="deltas", settings=baseline, sideband={"files": "metals"}, variants=variants).runs
    for name in ("forest-a", "sideband-a", "sideband-b"):
        assert runs[name].settings == parse_settings(expected)
    assert runs["forest"].settings == runs["forest-b"].settings == load_settings(baseline, Path())


def test_a_variant_and_the_side_band_may_undo_what_the_other_depends_on():
    for forest, sideband in permutations([{"absorbers": None}, {"absorber_width": 2}]):
        plan = plan_of(
            files="deltas",
            settings={"masks": ABSORBERS},
            sideband={"files": "metals", "settings": {"masks": sideband}},
            variants={"a": {"settings": {"masks": forest}}},
        )
        assert {plan.runs[name].settings.masks.absorber_width for name in ("forest-a", "sideband")} == {1, 2}
        assert plan.runs["sideband-a"].settings == parse_settings({"masks": {"observed": [4000, 4010]}})


def test_raw_runs_with_the_same_options_share_their_deltas():
    variants = {"no_dla": {"raw": {"dlas": None}}, "chunks": {"settings": {"chunks": 3}}, "gone": False}
    plan = plan_of(raw=RAW, sideband=True, variants=variants)
    assert list(plan.raw) == ["forest", "sideband", "forest-no_dla"]
    assert (plan.raw["forest-no_dla"].dlas, plan.raw["sideband"].rest_frame) == (None, (1268, 1380))
    assert plan.runs["forest-chunks"].source.paths == ("results/deltas/forest",)
    assert plan.runs["sideband-no_dla"].accumulated_by(1).name == "sideband"
    assert plan.runs["sideband"].settings.fiducial != plan.runs["forest"].settings.fiducial


@pytest.mark.parametrize(
    ("survey", "message"),
    [
        ({"files": []}, "survey.files"),
        ({"files": None}, "either `files`"),
        ({"raw": RAW}, "either `files`"),
        ({"file": "a"}, "did you mean survey.files"),
        ({"settings": {"chunks": 0}}, "survey.settings: setting chunks"),
        ({"sideband": {"files": "b", "settings": {"z_bins": {}}}}, "must be the forest's"),
        ({"sideband": True}, "survey.sideband.files: is missing"),
        ({"cores_per_job": 0}, "survey.cores_per_job"),
        ({"variants": {"a/b": {"files": "b"}}}, "only letters"),
        ({"variants": {"a": None}}, "survey.variants.a: changes nothing"),
        ({"variants": {"a": {"setings": {"chunks": 2}}}}, "did you mean survey.variants.a.settings"),
        ({"variants": {"a": {"chunks": 2}}}, "survey.variants.a.*`chunks` belongs under `settings:`"),
        (
            {"variants": {"a": {"settings": {"chunk": 2}}}},
            "variants.a.settings: .*did you mean chunks",
        ),
        (
            {"settings": {"masks": {"correct_wings": False}}},
            "survey.settings: .*`correct_wings` has no effect",
        ),
        (
            {"variants": {"a": {"settings": {"masks": {"correct_wings": False}}}}},
            "variants.a.settings: .*`correct_wings` has no effect.*set that$",
        ),
        (
            {"sideband": {"files": "b", "settings": {"fisher_threshold": 0.1}}},
            "survey.sideband.settings: .*`fisher_threshold` has no effect",
        ),
        (
            {"settings": {"chunks": 2}, "variants": {"a": {"settings": {"chunk_length": 9000}}}},
            "variants.a.settings: .*not both .`chunks` is inherited",
        ),
        ({"variants": {"a": {"raw": {"dlas": None}}}}, "variants.a.raw` has no effect"),
        ({"settings": {"systematics": {"dla_completeness": {"variant": "x"}}}}, "names the variant x"),
        ({"files": None, "raw": RAW | {"dla": "x"}}, "survey.raw: .*did you mean dlas"),
    ],
)
def test_a_fault_names_its_key(tmp_path, survey, message):
    files = str(small_survey.write(tmp_path, files=1, count=1))
    with pytest.raises(QmleError, match=message):
        plan_of(**{"files": files} | survey).check()
