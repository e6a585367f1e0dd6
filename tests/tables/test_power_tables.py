"""Other people's tables, in their layouts and units."""

import numpy as np
import pytest

from qmle import QmleError
from qmle.tables.power_tables import read_power

Z, K = np.repeat([2.2, 2.4], 3), np.tile([0.002, 0.004, 0.008], 2)
POWER = np.array([18.0, 14, 11, 24, 19, 14])
ERROR = POWER / 20
ANGSTROM = 1215.67 * (1 + Z) / 299792.458
VIZIER = """#   VizieR Astronomical Server
#---Details of Columns:
#    z           (F6.3)  [1.8/3.4] Redshift
#    k (s/km)    (E9.2)  [0.002/0.4] Mode
#    k.P(k)/pi   (E9.2)  Power
#    e_k.P(k)/pi (E9.2)  Its error
#z      k (s/km)  k.P(k)/pi k.P(k)/pi"""
DIMENSIONLESS = [Z, K, K * POWER / np.pi, K * ERROR / np.pi]


def written(folder, header, columns, row="{}", between=" "):
    rows = [row.format(between.join(map(str, cells))) for cells in np.transpose(columns)]
    (folder / "table.txt").write_text("\n".join([header, *rows[::-1]]) + "\n")
    return folder / "table.txt"


@pytest.mark.parametrize(
    ("header", "columns", "style"),
    [
        (
            "# z k1 k2 kc p_final e_total\n# k1: Lower edge of k bin",
            [Z, 0.9 * K, 1.1 * K, K, POWER, ERROR],
            {},
        ),
        ("# zLya k PLya stat Pnoise PSB", [Z, K, POWER, ERROR, Z, Z], {}),
        ("| z | k | P | e |", [Z, K, POWER, ERROR], {"row": "| {} |", "between": " | "}),
        ("", [np.ones(6), np.arange(6), Z, K, POWER, 0.6 * ERROR, Z, Z, 0.8 * ERROR], {}),
        (VIZIER, DIMENSIONLESS, {}),
        ("z,k (1/Å),P(k),error", [Z, K / ANGSTROM, POWER * ANGSTROM, ERROR * ANGSTROM], {"between": ","}),
    ],
    ids=["DESI EDR", "eBOSS", "KODIAQ", "PD13", "VizieR", "Angstrom"],
)
def test_each_layout_gives_the_same_points(tmp_path, header, columns, style):
    found = read_power(written(tmp_path, header, columns, **style))
    np.testing.assert_allclose([found.z, found.k, found.power, found.error], [Z, K, POWER, ERROR])


def test_a_table_without_a_header_needs_its_columns_named(tmp_path):
    path = written(tmp_path, "", [Z, *DIMENSIONLESS])
    with pytest.raises(QmleError, match=r"no header.*--columns"):
        read_power(path)
    found = read_power(path, ["-", "z", "k", "kP/pi", "error"])
    np.testing.assert_allclose([found.power, found.error], [POWER, ERROR])


def test_rows_without_a_measurement_are_counted(tmp_path):
    found = read_power(written(tmp_path, "z k P error", [Z, K, [np.nan, *POWER[1:]], [*ERROR[:-1], 0]]))
    np.testing.assert_array_equal(found.power, POWER[1:-1])
    assert "2 rows without a power or an error are left out." in found.notes


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("z k P error", [Z, K / ANGSTROM * 10, POWER, ERROR], "k reaches"),
        ("z k[h/Mpc] P error", [Z, K, POWER, ERROR], "k is in h/Mpc"),
        ("z k P[Mpc/h] error", [Z, K, POWER, ERROR], "the column p is in Mpc/h"),
        ("z k P noise", [Z, K, POWER, ERROR], "is the error"),
        ("z k P error", [Z, np.log10(K), POWER, ERROR], "line 2"),
        ("z k P error", [0 * Z + 3, K, POWER, ERROR], "two rows for z = 3"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, header, columns, message):
    with pytest.raises(QmleError, match=message):
        read_power(written(tmp_path, header, columns))


@pytest.mark.parametrize(
    ("name", "rows", "first"),
    [
        ("desi_edr_qmle.txt", 283, (2.0, 7.5e-4, 19.8519, 1.5915)),
        ("eboss_dr14.txt", 455, (2.2, 0.001084, 19.2561, 0.252723)),
        ("kodiaq_squad_xq100.txt", 182, (2.0, 0.0055, 12.7501, 1.03685)),
        ("pd13_table5a.dat", 384, (2.2, 1.34705e-3, 17.2092, np.hypot(0.497676, 0.471382))),
        ("walther_table5.dat", 198, (1.83, 2.86e-3, np.pi * 7.12 / 2.86, np.pi * 2.75 / 2.86)),
    ],
)
def test_the_published_tables(shared, name, rows, first):
    found = read_power(shared / "data/published" / name)
    assert len(found.k) == rows
    assert (found.z[0], found.k[0], found.power[0], found.error[0]) == pytest.approx(first)
