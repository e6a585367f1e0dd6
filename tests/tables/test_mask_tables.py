"""Lists of intervals and of absorbers, as other tools and people write them."""

import numpy as np
import pytest
import yaml
from spectrum_files import table, write_fits

from qmle.config.settings_file import load_settings, settings_to_yaml
from qmle.errors import QmleError
from qmle.identifiers import quasar_id
from qmle.quasar_index import SoughtQuasar
from qmle.settings import Settings
from qmle.theory.absorbers import distinct_absorbers

INTERVALS = ((5570.5, 5586.5), (5885.0, 5902.0))


def masks_of(tmp_path, key, text):
    (tmp_path / "list.txt").write_text(text, encoding="utf-8")
    return load_settings({"masks": {key: "list.txt"}}, tmp_path).masks


def towards(absorbers, id_):
    rows = absorbers.rows_of(SoughtQuasar(id=id_)).rows
    return distinct_absorbers((absorbers.z[row], absorbers.log_nhi[row]) for row in rows)


@pytest.mark.parametrize(
    "text",
    [
        "5570.5 5586.5\n5885 5902\n",
        "# sky lines\nOI 5570.5 5586.5\nNaD 5885 5902\n",
        "wave_max;wave_min;note\n5586,5;5570,5;O I\n5902;5885;Na D\n",
        "start [nm],end [nm]\n557.05,558.65\n588.5,590.2\n",
        "# type wave_min wave_max frame\nOI 5570.5 5586.5 OBS\nNa 5885 5902 OBS\n",
    ],
)
def test_every_spelling_gives_the_same_intervals(tmp_path, text):
    np.testing.assert_allclose(masks_of(tmp_path, "observed", text).observed, INTERVALS)


def test_a_column_of_frames_sends_each_row_to_its_own(tmp_path):
    masks = masks_of(
        tmp_path, "observed", "type wave_min wave_max frame\nOI 5570.5 5586.5 OBS\nFe 1120 1126 RF\n"
    )
    assert (masks.observed, masks.rest_frame) == (INTERVALS[:1], ((1120, 1126),))


@pytest.mark.parametrize(
    "text",
    [
        "name,z_dla,nhi\nQ 1,2.3,21\nQ 1,2.8,20\nother,,\n",
        "Name;z_qso;z_abs;N_HI\nQ 1;3;2,3;1e21\nq1;3;2,8;1,0E+20\n",
        'qso_name,set,z_dlas,nhi_dlas\nQ 1,KOD,"2.3,2.8","21.0,20.0"\nother,KOD,nan,nan\n',
        '# QSO z logN\n"Q 1" 2.3 21\n"Q 1" 2.8 20\n"Q 1" 2.8 20\n',
    ],
)
def test_every_spelling_gives_the_same_absorbers(tmp_path, text):
    absorbers = masks_of(tmp_path, "absorbers", text).absorbers
    assert towards(absorbers, quasar_id("Q 1")) == [(2.3, 21), (2.8, 20)]
    assert towards(absorbers, quasar_id("other")) == []


def test_desis_catalogue_is_folded_into_settings_that_read_back(tmp_path):
    columns = {"TARGETID": np.array([2**62 + 1, 2**62 + 2]), "Z": np.array([3.0, 3.1])}
    columns |= {"Z_DLA": np.array([2.5, 2.25], "f4"), "NHI": np.array([20.5, 21.0], "f4")}
    write_fits(tmp_path / "dla.fits", table({"TARGETID": np.arange(2)}), table(columns, EXTNAME="DLACAT"))
    settings = load_settings({"masks": {"absorbers": "dla.fits", "observed": [5570, 5587]}}, tmp_path)
    assert towards(settings.masks.absorbers, 2**62 + 2) == [(2.25, 21)]
    assert Settings.model_validate_json(settings.model_dump_json()) == settings
    assert load_settings(yaml.safe_load(settings_to_yaml(settings)), tmp_path / "elsewhere") == settings


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("observed", "5586 5570\n", "line 1: .*the lower one first"),
        ("observed", "5570 5586 5578\n", "two columns"),
        ("observed", "557 558\n", "in Å"),
        ("observed", "wave_min wave_max frame\n1020 1030 RF_DLA\n", "line 2: the frame"),
        ("absorbers", "name,z\nQ1,2.3\n", "needs the column NHI"),
        ("absorbers", "name,z,nhi\nQ1,2.3,\n", "line 2: .*both"),
        ("absorbers", "name,z,nhi\nQ1,20.3,2.3\n", "line 2: .*no absorber"),
        ("absorbers", "name,z,nhi (1e20 cm-2)\nQ1,2.3,15\n", "give log"),
        ("absorbers", "targetid,z,nhi\n3.96336E+16,2.3,21\n", "lost digits"),
    ],
)
def test_faulty_lists_are_refused(tmp_path, key, text, message):
    with pytest.raises(QmleError, match=f"masks.{key}.*{message}"):
        masks_of(tmp_path, key, text)
