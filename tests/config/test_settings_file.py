"""Settings files as people save them, and the files that they point to."""

import struct

import numpy as np
import pytest

from qmle.config.settings_file import load_settings, read_config, read_settings, settings_to_yaml
from qmle.errors import QmleError
from qmle.settings import Settings, parse_settings

YAML = "k_bins:\n  linear_count: 10\n  linear_width: 0.001\nmarginalize: null  # Lyα\n"
GRID = ((2.0, 3.0), (0.001, 0.01, 0.1), ((30, 20, 1), (60, 40, 2.5)))
ROWS = [(z, k, p) for z, row in zip(GRID[0], GRID[2], strict=True) for k, p in zip(GRID[1], row, strict=True)]


@pytest.fixture
def save(tmp_path):
    def save(content, name="settings.yaml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def lines(form, rows=ROWS):
    return "".join(form.format(*row) + "\n" for row in rows)


@pytest.mark.parametrize(
    "content",
    [
        YAML.encode("utf-8-sig"),
        YAML.replace("\n", "\r\n").encode("utf-16"),
        YAML.replace("0.001", "1e-3"),
        YAML.replace("10", "010"),
        YAML.replace("10", "10.0"),
        YAML.replace("  linear", "\tlinear").replace(": ", ":\t"),
        YAML.replace("null", "None"),
        f"---\n{YAML}---\n",
        '{"k_bins": {"linear_count": 10, "linear_width": 1E-3}, "marginalize": null}',
    ],
    ids=range(9),
)
def test_yaml_as_it_is_saved(save, content):
    expected = parse_settings({"k_bins": {"linear_count": 10, "linear_width": 0.001}, "marginalize": None})
    assert read_config(save(content)) == (expected, [], [])


@pytest.mark.parametrize("content", ["", "# nothing yet\n"])
def test_an_empty_file_gives_the_defaults(save, content):
    assert read_settings(save(content)) == Settings()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("chunks: 2\nfisher: fast\nchunks: 3\n", "line 3: .*`chunks` is already set on line 1"),
        ("z_bins: {first: 2\nchunks: 3\n", "lines 1 to 2: not valid YAML"),
        ("chunks: 2\n---\nchunks: 3\n", "2 YAML documents"),
        ("chunks: 1:30\n", "setting chunks: must be a number"),
        ("nyquist_fraction: 0,85\n", "decimals with a point"),
        ("chunks = 2\n", "group of keys"),
        ("chunks: !!python/object/apply:os.getcwd []\n", "not valid YAML"),
        ("fiducial: {file: absent.txt}\n", "fiducial.file: .*absent.txt: no such file"),
        ("fiducial: {model: pd13, file: a.txt}\n", "no effect without `model: table`"),
    ],
)
def test_faults_name_the_file(save, content, message):
    with pytest.raises(QmleError, match=f"settings.yaml.*{message}"):
        read_settings(save(content))


@pytest.mark.parametrize(
    "content",
    [
        "# my fiducial power\n" + lines("{} {} {}"),
        "Fiducial\nP;Z;k\n" + lines("{2};{0};{1}", ROWS[::-1]).replace(".", ","),
        "# %ECSV 1.0\n# ---\n# datatype:\n# - {name: z, datatype: float64}\n"
        "# - {name: k, unit: s / km, datatype: float64}\n# - {name: P, unit: km / s, datatype: float64}\n"
        "z k P\n" + lines("{} {} {}"),
        struct.pack("ii", 3, 2) + np.r_[GRID[0], GRID[1], np.ravel(GRID[2])].tobytes(),
    ],
    ids=["bare", "spreadsheet", "ecsv", "lyspeq"],
)
def test_a_fiducial_file_becomes_values(save, content):
    table = save(content, "power table")
    settings = read_settings(save("fiducial: {file: power table}"))
    assert (settings.fiducial.z, settings.fiducial.k, settings.fiducial.power) == GRID
    table.unlink()
    assert load_settings(settings.model_dump(), table.parent) == settings


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines("{} {} {}", ROWS[:-1]), "not a grid"),
        (lines("{} {} {}", [*ROWS[:-1], ROWS[0]]), "not a grid"),
        (lines("{1} {0} {2}"), "give z, k in s/km, and P"),
        (lines("{} {} nan"), "line 1: .*finite"),
        ("z,k [1/Mpc],P\n" + lines("{},{},{}"), "must be in s/km"),
        ("z k\n" + lines("{} {}"), "needs the columns z, k, P"),
        (struct.pack("ii", 3, 2) + np.ones(10).tobytes(), "whole lyspeq binary"),
    ],
    ids=range(7),
)
def test_a_bad_fiducial_file(save, tmp_path, content, message):
    with pytest.raises(QmleError, match=message):
        load_settings({"fiducial": {"file": save(content, "power.txt")}}, tmp_path)


@pytest.mark.parametrize(
    "content",
    ["3 0.7\n2 0.9\n", "z,Mean flux\n2,0.9\n3,0.7", struct.pack("<i4d", 2, 2, 3, 0.9, 0.7)],
    ids=range(3),
)
def test_a_mean_flux_file_becomes_values(save, tmp_path, content):
    save(content, "mean.dat")
    mapping = {"input": {"mean_flux": "mean.dat"}}
    table = load_settings(mapping, tmp_path).input.mean_flux
    assert (table.z, table.flux) == ((2, 3), (0.9, 0.7))
    assert mapping == {"input": {"mean_flux": "mean.dat"}}


@pytest.mark.parametrize(
    "content",
    [
        "39633560331617317\n12\n",
        "\ufeffBad quasars\r\nTARGETID\r\n39633560331617317  # BAL\r\n\r\n12",
        "39633560331617317, 12",
        "TARGETID,why\n39633560331617317,a broad line\n12,DLA\n",
        "name TARGETID\nfirst 39633560331617317\nsecond 12\n",
        "Z,TARGETID\n2.5,39633560331617317\n2.6,12\n",
    ],
)
def test_a_file_of_ids(save, tmp_path, content):
    save(content, "ids.txt")
    assert load_settings({"cuts": {"exclude_ids": "ids.txt"}}, tmp_path).cuts.exclude_ids == (
        39633560331617317,
        12,
    )


@pytest.mark.parametrize(
    "content", ["3.96336E+16\n", "12 2\n13 3\n", "239,720,736\n", "#REF!\n12\n", "nan\n12\n"]
)
def test_doubtful_ids_are_refused(save, tmp_path, content):
    with pytest.raises(QmleError, match=r"ids.txt, line 1"):
        load_settings({"cuts": {"exclude_ids": save(content, "ids.txt")}}, tmp_path)


def test_only_a_missing_file_of_ids_may_be_the_name_of_a_quasar(save, tmp_path):
    with pytest.raises(QmleError, match="no such file or folder; names of quasars go in brackets"):
        load_settings({"cuts": {"exclude_ids": "J0100+2802"}}, tmp_path)
    with pytest.raises(QmleError, match=r"where plain text is needed$"):
        load_settings({"cuts": {"exclude_ids": save(np.arange(9.0).tobytes(), "ids.dat")}}, tmp_path)


def test_text_that_is_a_value_is_not_taken_for_a_file(tmp_path):
    settings = load_settings({"cuts": {"exclude_ids": "[1, 2]"}, "input": {"mean_flux": "8e-1"}}, tmp_path)
    assert (settings.cuts.exclude_ids, settings.input.mean_flux) == ((1, 2), 0.8)
    empty = {"cuts": {"exclude_ids": "null"}, "input": {"mean_flux": "None"}, "fiducial": {"file": "null"}}
    assert load_settings(empty, tmp_path) == Settings()


@pytest.mark.parametrize(
    "mapping",
    [
        {
            "fiducial": {"k1": np.inf},
            "marginalize": None,
            "nyquist_fraction": None,
            "k_bins": {"log_count": 0},
        },
        {"fiducial": dict(zip(("z", "k", "power"), GRID, strict=True)), "k_bins": [0, 1e-5]},
        {"fiducial": "none", "input": {"mean_flux": {"z": [2, 3], "flux": [0.9, 0.7]}}},
    ],
)
def test_written_yaml_reads_back(save, mapping):
    settings = parse_settings(mapping)
    assert read_settings(save(settings_to_yaml(settings))) == settings


def test_the_reference_cases_read(shared):
    files = sorted(shared.glob("cases/*/settings.yaml"))
    assert [read_settings(file).bins.size for file in files] == [65, 1190, 65, 228, 10]
