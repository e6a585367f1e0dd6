"""The top level of the workflow's config, however it was saved."""

from pathlib import Path

import pytest
import yaml
from workflow_runner import ROOT, config_of

from qmle import QmleError
from qmle.cli.workflow_command import with_usable_files


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"nmae": "x"}, "did you mean name"),
        ({"name": "../x"}, "name: must be one folder's name"),
        ({"name": "{x}"}, "braces"),
        ({"name": None}, "name: is empty"),
        ({"name": " "}, "name: is empty"),
        ({"fisher": "exact"}, "fisher belongs under"),
    ],
)
def test_a_fault_names_its_key(changes, message):
    with pytest.raises(QmleError, match=message):
        config_of(changes)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("option", ["--configfile", "--configfile="])
def test_snakemake_gets_a_config_that_it_can_read(tmp_path, monkeypatch, encoding, option):
    monkeypatch.chdir(tmp_path)
    Path("my.yaml").write_bytes("# 1050 Å\r\nname: forêt\r\nsurvey:\r\n  files: deltas\r\n".encode(encoding))
    words = with_usable_files(["survey", *f"{option} my.yaml".replace("= ", "=").split(), "-n"], ROOT)
    path = Path(words[-2].removeprefix("--configfile="))
    assert yaml.safe_load(path.read_text(encoding="utf-8")) == {
        "name": "forêt",
        "survey": {"files": "deltas"},
    }
    assert (words[0], words[-1], path.name) == ("survey", "-n", "my.yaml")
    assert (path == Path("my.yaml")) == (encoding == "utf-8")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "needs lines of"),
        (b"name: [a\n", "not valid YAML"),
        (b"\0\0\1\2\0\0", "binary"),
        (None, "no such"),
    ],
)
def test_a_config_that_nobody_can_read_gets_one_message(tmp_path, content, message):
    if content is not None:
        (tmp_path / "my.yaml").write_bytes(content)
    with pytest.raises(QmleError, match=message):
        with_usable_files(["--configfile", str(tmp_path / "my.yaml")], ROOT)
