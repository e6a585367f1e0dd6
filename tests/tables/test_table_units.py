"""A unit that a table states is used or refused, in a header, under it or in a remark."""

import numpy as np
import pytest

from qmle.errors import QmleError
from qmle.quasar_index import SoughtQuasar
from qmle.tables.catalogue import open_catalogue
from qmle.tables.keywords import UnreadableKeyword
from qmle.tables.mask_tables import read_absorbers, read_intervals
from qmle.tables.model_tables import read_fiducial, read_mean_flux
from qmle.tables.power_tables import read_power, read_term_table

# The lines [O I] 5577.339 and Na D 5889.951 in vacuum, in Å.
IN_VACUUM = (5578.888, 5891.583)
POWER_ROW = "z k P error\n2.4 0.005 20 5\n"


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.txt").write_text(text, encoding="utf-8")
        return tmp_path / "table.txt"

    return save


@pytest.mark.parametrize(
    "text",
    [
        "# wavelengths in nm\n557.8888 589.1583\n",
        "Sky lines (nm)\n557.8888 589.1583\n",
        "start end [nm]\n557.8888 589.1583\n",
        "wave_min_nm,wave_max_nm\n557.8888,589.1583\n",
        "wave_min wave_max\num um\n0.5578888 0.5891583\n",
        "# in air\n5577.339 5889.951\n",
        "wave_min wave_max (air)\n5577.339 5889.951\n",
        "# the airglow at 557.7 nm, converted from air to vacuum\n5578.888 5891.583\n",
    ],
)
def test_intervals_come_out_in_angstrom_in_vacuum(saved, text):
    (interval,) = read_intervals(saved(text), "observed")
    assert (interval.low, interval.high) == pytest.approx(IN_VACUUM, abs=2e-3)


@pytest.mark.parametrize(
    "text",
    [
        "z k P error[%]\n2.4 0.005 20 5\n",
        "# errors in per cent\n" + POWER_ROW,
        "z k P error\n- s/km km/s %\n2.4 0.005 20 5\n",
        "z k P stat[%] syst[%]\n2.4 0.005 20 3 4\n",
        "# 68% intervals, for H0 = 70 km/s/Mpc\nz k P error\n2.4 0.005 20 1\n",
    ],
)
def test_a_published_error_comes_out_in_km_per_s(saved, text):
    np.testing.assert_allclose(read_power(saved(text)).error, [1])


def test_other_units_are_used(saved):
    assert read_mean_flux(saved("z flux[%]\n2 75\n3 50\n"))["flux"] == [0.75, 0.5]
    assert read_term_table(saved("# values in per cent\nk fraction\n0.01 0.5\n"))["values"] == [0.005]
    assert read_absorbers(saved("# RA in hours\nname ra dec z nhi\nQ1 1.5 10 2.4 20.5\n"))["ra"] == [22.5]
    assert read_absorbers(saved("name z nhi lognhi\nQ1 2.4 1e21 21\n"))["log_nhi"] == [21]
    assert resolution(saved("# FWHM in m/s\nname FWHM\nQ1 6000\n")) == pytest.approx(6 / 2.35482)


def resolution(path):
    (sigma,) = open_catalogue(str(path)).find(SoughtQuasar(names=["Q1"])).resolutions(1115)
    return sigma


@pytest.mark.parametrize(
    ("reader", "text", "message"),
    [
        (lambda path: read_intervals(path, "observed"), "5570 5586\n# in nm\n900 910\n", "line 2: .* of nm"),
        (read_absorbers, "# NHI in units of 1e20 cm-2\nname z nhi\nQ1 2.4 15\n", "is in '1e20'"),
        (read_absorbers, "name z_dla z_abs nhi\nQ1 2.4 2.5 20.5\n", "Z_DLA and Z_ABS .* disagree"),
        (resolution, "# FWHM in Angstrom\nname FWHM\nQ1 0.1\n", "line 3: .*angstrom"),
        (resolution, "# R in thousands\nname R\nQ1 110\n", "line 3: .*thousands"),
        (read_power, "# k in h/Mpc\n" + POWER_ROW, "k is in h/mpc"),
        (read_power, "# units: 1/A, A and A\n" + POWER_ROW, "line 1: .* of 1/a"),
        (read_power, "# The last column is in per cent\n" + POWER_ROW, "line 1: .* of per cent"),
        (read_power, "# P is given as kP/pi\n" + POWER_ROW, "line 1: .* of kp/pi"),
        (read_term_table, "# values in per cent\nk value\n0.01 2\n", "value is in per cent"),
        (read_term_table, "# in %\nk fraction\n0.01 0.2\n", "line 1: .* of %"),
        (read_fiducial, "# units: h/Mpc\n2 0.1 1\n2 0.2 1\n3 0.1 1\n3 0.2 1\n", "line 1: .* of h/mpc"),
    ],
)
def test_a_unit_that_cannot_be_used_is_refused(saved, reader, text, message):
    with pytest.raises((QmleError, UnreadableKeyword), match=message):
        reader(saved(text))
