"""The key `survey.raw`, and qsonic's options in it."""

import re

import pytest

from qmle.config.config_keys import checked
from qmle.desi import raw_config
from qmle.desi.qsonic_options import option_words
from qmle.desi.raw_config import RawConfig
from qmle.errors import QmleError


def raw(**keys):
    return checked(RawConfig, {"spectra": "healpix", "quasars": "quasars.fits"} | keys)


def test_the_defaults_are_those_of_dr1():
    assert " ".join(option_words(raw().all_options)) == (
        "--rfdwave=0.4 --cont-order=1 --coadd-arms=before --num-iterations=20 --skip=0.2 "
        "--var-fit-eta --var-use-cov --min-rsnr=1 --min-forestsnr=0.3 "
        "--stack-dA=8 --dla-dont-mask-metals --skip-min-pixels=0"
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


def test_a_calibration_masks_troughs_only_where_they_can_lie():
    assert raw(bal=True, calibration=True).calibration_run == raw(calibration=True).calibration_run
    assert raw(bal=True, calibration=[1409, 1523]).calibration_run.bal is True
    lines = pytest.importorskip("qsonic.masks").BALMask.lines["value"]
    assert lines.max() == raw_config._REDDEST_TROUGH_ANGSTROM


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


@pytest.mark.parametrize(("word", "is_on"), [("yes", True), (" On", True), ("no", False), ("OFF", False)])
def test_every_switch_takes_the_same_words(word, is_on):
    def with_switches(value):
        return raw(bal=value, calibration=value, exposures=value, options={"eta-calib-ivar": value})

    assert with_switches(word) == with_switches(is_on) != with_switches(not is_on)
