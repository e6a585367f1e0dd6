"""Quasars to leave out: by name, by the million, and from our own table."""

import json
import pickle

import numpy as np
import pytest
import small_survey

import qmle
from qmle.config.settings_file import load_settings, read_settings, settings_to_yaml
from qmle.errors import QmleError
from qmle.identifiers import quasar_id
from qmle.settings import parse_settings
from qmle.settings.id_list import ABRIDGED

NAMES = ["SDSS J010013.02+280225.8", "3C 273", "Q0002-422"]


@pytest.fixture
def ids_in(tmp_path):
    def ids_in(text):
        (tmp_path / "ids.txt").write_text(text)
        return tuple(load_settings({"cuts": {"exclude_ids": "ids.txt"}}, tmp_path).cuts.exclude_ids)

    return ids_in


@pytest.mark.parametrize(
    "layout",
    [
        "{}\n{}\n{}\n",
        "{}, {}, {}",
        "Bad quasars\nName\n{}  # BAL\n\n{}\n{}",
        "z,OBJECT,why\n2.5,{},BAL\n0.2,{},near\n2.8,{},\n",
        '# name z\n"{}" 2.5\n"{}" 0.2\n{} 2.8\n',
        "| name | z |\n|---|---|\n| {} | 2.5 |\n| {} | 0.2 |\n| {} | 2.8 |\n",
    ],
)
def test_names_give_the_ids_that_the_readers_give(ids_in, layout):
    assert ids_in(layout.format(*NAMES)) == tuple(map(quasar_id, NAMES))


def test_a_name_or_a_remark_that_holds_a_label_is_no_header(ids_in):
    names = ["QSO J0100+2802", "QSO B1937-101"]
    assert ids_in("\n".join(names)) == tuple(map(quasar_id, names))
    assert ids_in("# ID, one a line\n5\n6\n") == (5, 6)


def test_a_long_file(ids_in):
    text = "TARGETID\n" + "".join(f"{2**62 + n}\n" for n in range(1000))
    assert ids_in(text) == tuple(range(2**62, 2**62 + 1000))
    with pytest.raises(QmleError, match="line 1002"):
        ids_in(text + "4.6e18\n")


def test_names_and_numbers_mix(ids_in):
    expected = (quasar_id("J0100+2802"), 12, -1)
    assert ids_in("J0100+2802\n12\n18446744073709551615\n") == expected
    assert (
        parse_settings({"cuts": {"exclude_ids": ["J0100+2802", "12", 2**64 - 1]}}).cuts.exclude_ids
        == expected
    )


@pytest.mark.parametrize(
    "text", ["J0100+2802 2.5\nJ0200+1 2.6\n", "J01,2.5\nJ02,2.6\n", "name z\n3C 273 0.2\nQ1 2\n"]
)
def test_a_name_beside_something_else_is_refused(ids_in, text):
    with pytest.raises(QmleError, match=r"ids.txt, line [12]"):
        ids_in(text)


@pytest.mark.parametrize(("rows", "ids"), [("", ()), ("-7 3.1 50  # a spike: a b.fits[1]\n# 8 1 2\n", (-7,))])
def test_the_table_of_worst_forests(ids_in, rows, ids):
    assert ids_in(f"# To leave a quasar out, name the copy.\nID chi2 peak\n{rows}") == ids


def test_a_named_forest_is_left_out():
    forests = small_survey.forests(3)
    forests[1] = qmle.Forest(**vars(forests[1]) | {"id": "J0100+2802"})
    assert qmle.estimate(forests, small_survey.KEYS | {"cuts": {"exclude_ids": ["J0100+2802"]}}).forests == 2


def test_a_long_list_is_whole_in_a_result_and_a_digest_in_accumulation_files(tmp_path):
    ids = np.random.default_rng(0).integers(-(2**63), 2**63, 20_000)
    ids[77] = 1
    result = qmle.estimate(small_survey.forests(3), small_survey.KEYS | {"cuts": {"exclude_ids": ids}})
    assert result.forests == 2
    settings = result.settings
    qmle.write_result(result, tmp_path / "power.fits")
    assert list(qmle.read_result(tmp_path / "power.fits").settings.cuts.exclude_ids) == ids.tolist()
    assert pickle.loads(pickle.dumps(settings)) == settings

    short = settings.model_dump_json(context=ABRIDGED)
    assert len(short) < 5000
    abridged = parse_settings(json.loads(short))
    assert abridged == settings
    assert abridged.cuts != parse_settings({"cuts": {"exclude_ids": ids[1:]}}).cuts
    with pytest.raises(QmleError, match="only the digest"):
        abridged.cuts.exclude_ids.holds(ids)


def test_ids_survive_yaml(tmp_path):
    settings = parse_settings({"cuts": {"exclude_ids": ["J0100+2802", 2**62 + 1]}})
    (tmp_path / "settings.yaml").write_text(settings_to_yaml(settings))
    assert read_settings(tmp_path / "settings.yaml") == settings
