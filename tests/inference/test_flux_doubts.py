"""Flux that is not normalised never passes in silence, and normalised flux is not doubted."""

import pytest
from quasar_flux import SETTINGS, quasars, write_quasars

from qmle.cli.main import main

CURE = "continuum: fitted"
BECKER = {"tau0": 0.751, "beta": 2.9, "offset": -0.132}


@pytest.fixture
def inspected(tmp_path, capsys):
    def run(sample, options, reddest=1400, **changes):
        (tmp_path / "settings.yaml").write_text(str(SETTINGS | {"input": options} | changes))
        path = write_quasars(tmp_path / "a.fits", sample, reddest)
        main(["inspect", str(path), "--config", str(tmp_path / "settings.yaml")])
        return "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("reddest", [1190, 1400], ids=["forest only", "whole"])
@pytest.mark.parametrize("mean_flux", ["fitted", BECKER], ids=["fitted", "given"])
@pytest.mark.parametrize("level", [1e-17, 1e-3, 0.3, 0.6, 30])
def test_flux_that_is_not_normalised_is_recognised_at_any_level(inspected, level, mean_flux, reddest):
    sample = [quasar.times(level) for quasar in quasars()]
    assert CURE in inspected(sample, {"mean_flux": mean_flux}, reddest)


def test_one_quasar_with_a_flux_of_one_is_recognised_by_its_line(inspected):
    (quasar,) = quasars(1)
    assert CURE in inspected([quasar.times(1 / quasar.continuum[700])], {"mean_flux": "fitted"})


def test_forests_with_the_right_mean_are_recognised_by_their_scatter(inspected):
    sample = [quasar.normalised().times(0.5 + quasar.id % 2) for quasar in quasars()]
    assert "mean fluxes differ" in inspected(sample, {"mean_flux": "fitted"}, 1190)


@pytest.mark.parametrize("rest_frame", [[1050, 1180], [1268, 1380]])
def test_normalised_flux_is_not_doubted(inspected, rest_frame):
    sample = [quasar.normalised() for quasar in quasars()]
    assert "Warning" not in inspected(sample, {"mean_flux": "fitted"}, cuts={"rest_frame": rest_frame})


@pytest.mark.parametrize(("z_qso", "warns"), [((5.2, 5.5), True), ((2.2, 2.5), False)])
def test_a_measured_mean_flux_warns_where_it_distorts_the_trend(inspected, z_qso, warns):
    sample = [quasar.normalised() for quasar in quasars(z=z_qso)]
    z_bins = {"first": 4.4 if warns else 1.9, "width": 0.3, "count": 3 if warns else 2}
    assert ("distorts the trend" in inspected(sample, {"mean_flux": "measured"}, z_bins=z_bins)) == warns


def test_a_fit_warns_of_few_quasars_and_of_too_little_marginalisation(inspected):
    printed = inspected(quasars(3), {"continuum": "fitted"}, marginalize=0)
    assert "from only 3 forests" in printed
    assert "not both marginalised" in printed
