"""Titles, remarks and empty lines, put anywhere in any kind of table, change no row or end in a refusal."""

import numpy as np
import pytest

from qmle.errors import QmleError
from qmle.quasar_index import SoughtQuasar
from qmle.tables.catalogue import open_catalogue
from qmle.tables.id_table import read_ids
from qmle.tables.mask_tables import read_absorbers, read_intervals
from qmle.tables.model_tables import read_fiducial, read_mean_flux
from qmle.tables.power_tables import read_power, read_term_table


def intervals(path):
    return read_intervals(path, "observed")


def ids(path):
    return read_ids(path).tolist()


def catalogue(path):
    opened = open_catalogue(str(path))
    entries = [opened.find(SoughtQuasar(id=1000 + n, names=[f"J010{n}+2802"])) for n in range(4)]
    return len(opened.table), [entry and (entry.redshifts(), entry.resolutions(1115)) for entry in entries]


def published(path):
    power = read_power(path)
    return [values.tolist() for values in (power.z, power.k, power.power, power.error)]


GRID = [[z, k, 20 + 10 * z - 500 * k] for z in (2.2, 2.4) for k in (0.002, 0.004, 0.008)]
LINES = [[4050, 4060], [4100.5, 4120], [4200, 4210], [5570, 5586]]
# Each kind has its reader, its header and its rows. Without a header, the columns go by their order.
KINDS = {
    "intervals": (intervals, "wave_min wave_max", LINES),
    "bare intervals": (intervals, "", LINES),
    "picca's sky mask": (intervals, "", [["sky", *line, "OBS"] for line in LINES]),
    "absorbers": (read_absorbers, "TARGETID Z_DLA NHI", [[1000 + n, 2.4 + n / 8, 20.5] for n in range(4)]),
    "named absorbers": (read_absorbers, "QSO z logN", [[f"J010{n}+2802", 2.5, 20.5] for n in range(4)]),
    "catalogue": (catalogue, "name R", [[1000 + n, 1500 + n] for n in range(4)]),
    "named catalogue": (catalogue, "name z_qso FWHM", [[f"J010{n}+2802", 3.25, 6 + n] for n in range(4)]),
    "IDs": (ids, "TARGETID", [[39627890123456789 + n] for n in range(4)]),
    "bare IDs": (ids, "", [[1000 + n] for n in range(4)]),
    "IDs in a table": (ids, "ID chi2", [[1000 + n, 1.5] for n in range(4)]),
    "mean flux": (read_mean_flux, "z flux", [[2 + n / 2, 0.875 - n / 8] for n in range(4)]),
    "bare mean flux": (read_mean_flux, "", [[2 + n / 2, 0.875 - n / 8] for n in range(4)]),
    "fiducial": (read_fiducial, "z k P", GRID),
    "systematics": (lambda path: read_term_table(path) | {"source": ""}, "z k value", GRID),
    "published power": (published, "z k P error", [[*row, 1.5] for row in GRID]),
}
# One word with digits in it, such as DR16, is a quasar's name wherever a list of IDs has it.
SENTENCES = [
    *("blue arm", "QSO list", "Table 1", "DLAs of 2024", "name of the run", "my best quasar", "second half"),
    *("z and P", "from here on", "made by hand, not checked", "see the paper (2020)", "version 2 of 3"),
    *(
        "low quality",
        "start of the red arm",
        "the k are rounded",
        "3 more to come",
        "notes; old; new",
        "id list",
    ),
]
EMPTY_LINES = ["", "   ", "\t", "#", "--------", ",,"]


def table_lines(rng, header, rows):
    separator = rng.choice([" ", "  ", ",", "\t", ";"])
    lines = [separator.join(map(str, row)) for row in rows]
    return [rng.choice(["", "# "]) + separator.join(header.split()), *lines] if header else lines


def read_with_insertions(tmp_path, kind, choices, trials):
    """Yield the text of each trial and whether it was refused. Any that is read must give the clean rows."""
    reader, header, rows = KINDS[kind]
    rng = np.random.default_rng(list(KINDS).index(kind))
    (tmp_path / "clean.txt").write_text("\n".join([header, *(" ".join(map(str, row)) for row in rows)]))
    expected = reader(tmp_path / "clean.txt")
    for trial in range(trials):
        lines = table_lines(rng, header, rows)
        for _ in range(rng.integers(1, 4)):
            lines.insert(rng.integers(len(lines) + 1), rng.choice(choices))
        text = "\n".join(lines) + "\n"
        (path := tmp_path / f"{trial}.txt").write_text(text)
        try:
            assert reader(path) == expected, text
        except QmleError as refusal:
            assert str(path) in str(refusal)
            yield text, True
        else:
            yield text, False


@pytest.mark.parametrize("kind", KINDS)
def test_remarks_and_empty_lines_change_nothing(tmp_path, kind):
    remarks = [f"# {sentence}" for sentence in SENTENCES] + EMPTY_LINES
    assert [text for text, refused in read_with_insertions(tmp_path, kind, remarks, 200) if refused] == []


@pytest.mark.parametrize("kind", KINDS)
def test_a_title_anywhere_changes_nothing_or_is_refused(tmp_path, kind):
    anything = SENTENCES + [f"# {sentence}" for sentence in SENTENCES] + EMPTY_LINES
    refused = [refused for _, refused in read_with_insertions(tmp_path, kind, anything, 400)]
    assert any(refused)
    assert not all(refused)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("comment_mark", ["", "# "])
def test_two_tables_joined_keep_all_their_rows(tmp_path, kind, comment_mark):
    reader, header, rows = KINDS[kind]
    heading = [comment_mark + header] if header else []
    lines = [" ".join(map(str, row)) for row in rows]
    (tmp_path / "whole.txt").write_text("\n".join(heading + lines))
    (tmp_path / "joined.txt").write_text("\n".join(heading + lines[:2] + heading + lines[2:]))
    assert reader(tmp_path / "joined.txt") == reader(tmp_path / "whole.txt")


@pytest.mark.parametrize("second_header", ["# TARGETID NHI Z_DLA", "TARGETID NHI Z_DLA"])
def test_two_tables_with_other_columns_are_refused(tmp_path, second_header):
    (tmp_path / "a.txt").write_text(f"TARGETID Z_DLA NHI\n1 2.4 20.5\n{second_header}\n2 20.5 2.4\n")
    with pytest.raises(QmleError, match="line 3: it heads the rows below it otherwise"):
        read_absorbers(tmp_path / "a.txt")
