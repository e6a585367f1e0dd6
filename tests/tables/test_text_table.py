"""Text tables as people save them."""

from pathlib import Path

import numpy as np
import pytest

from qmle.errors import QmleError
from qmle.tables.text_table import parse_table

ROWS = [[3600.25, -0.5, 0.001], [3601.05, 0.25, 0.125]]


def parse(text):
    return parse_table(text, Path("table.txt"), {"wave", "delta", "error"})


@pytest.mark.parametrize(
    "text",
    [
        "wave,delta,error\n3600.25,-0.5,1e-3\n3601.05,0.25,0.125",
        "wave delta error\n  3600.25   -0.5 1.0D-3\n\n3601.05 +.25 0.125  # a remark\n\n",
        "Wave\tDELTA\t Error \n3600.25\t-0.5\t0.001\n3601.05\t0.25\t0.125\n",
        "sep=;\nwave;delta;error\n3600,25;-0,5;0,001\n;;\n3601,05;0,25;0,125\n",
        '"wave","delta","error"\n"3600,25","-0,5","0,001"\n"3601,05","0,25","0,125"\n',
        "My best quasar\n\nwave, delta, error,\n3600.25, -0.5, 0.001,\n3601.05, 0.25, 0.125,\n",
        "Quasar 12 of 2024,,\nwave,delta,error\n3600.25,-0.5,0.001\n3601.05,0.25,0.125\n",
        "# wave delta error\n# made last night\n3600.25 -0.5 0.001\n3601.05 0.25 0.125\n",
        "# wave, delta, error\n3600.25 -0.5 0.001\n3601.05 0.25 0.125\n",
        "| wave | delta | error |\n|---|---|---|\n| 3600.25 | -0.5 | 0.001 |\n| 3601.05 | 0.25 | 0.125 |\n",
        "wave [Angstrom] delta error\n3600.25 -0.5 0.001\n3601.05 0.25 0.125\n",
    ],
)
def test_every_spelling_gives_the_same_table(text):
    table = parse(text)
    assert np.array([table.numbers(name) for name in ("wave", "delta", "error")]).T.tolist() == ROWS


@pytest.mark.parametrize(
    "header", ["wave (nm),delta,error", "wave,delta,error\nnm,,", "wave,delta,error\n[nm],-,-"]
)
def test_units_and_keywords(header):
    table = parse(f"# Z = 2.5\n# targetid: 12\n{header}\n360,0,1\n")
    assert table.units["wave"] == "nm"
    assert table.keywords == {"Z": "2.5", "TARGETID": "12"}


def test_a_remark_is_not_taken_for_a_header():
    table = parse("# my best quasar\n1 2 3\n4 5 6\n")
    assert not table.has_header
    assert table.numbers("2").tolist() == [2, 5]


def test_missing_cells_are_nan_even_in_the_first_row():
    table = parse("wave,delta,error\n1,,\n2,NA,3\n#N/A,4,nan\n")
    np.testing.assert_array_equal(table.numbers("wave"), [1, 2, np.nan])
    np.testing.assert_array_equal(table.numbers("delta"), [np.nan, np.nan, 4])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1;2;3\n4;5", "line 3: 2 values .* truncated"),
        ("1;2;3\n4;5;6;7", "line 3: 4 values"),
        ("#DIV/0!;2;3\n4;5;6", "line 2: '#DIV/0!'"),
        ("about one;two;3\n4;5;6", "line 2: 'about one'"),
        ("3,600;2;3\n3,601;5;6", "line 2: '3,600'"),
        ("3,600.5;2;3\n3,601.5;5;6", "line 2: '3,600.5'"),
    ],
)
def test_a_doubtful_row_is_refused_with_its_line(rows, message):
    with pytest.raises(QmleError, match=message):
        parse(f"wave;delta;error\n{rows}").numbers("wave")
