"""The generated pages of docs/reference/ are current, and a description reaches both them and the schemas."""

import json

import generate
import pytest
from descriptions import description, split_docstring
from reference_pages import FOLDER, Reference
from workflow_runner import ROOT

import qmle
from qmle.settings import Settings
from qmle.settings.systematics import TermTable

REFERENCE = Reference(generate.checked_later)


@pytest.mark.parametrize("path", REFERENCE.files, ids=lambda path: path.name)
def test_each_page_is_that_of_the_source(path):
    is_current = path.read_text(encoding="utf-8") == REFERENCE.files[path]
    assert is_current, "run python workflow/schemas/generate.py"


def test_every_key_and_public_attribute_is_described():
    assert not REFERENCE.undescribed


def test_a_fields_docstring_reaches_the_page_and_the_schema():
    text = description(TermTable, "relative")
    assert text
    assert text in " ".join((ROOT / "src/qmle/settings/systematics.py").read_text(encoding="utf-8").split())
    assert f"| `false` | {text} |" in REFERENCE.files[FOLDER / "settings.md"]
    schema = json.loads((ROOT / "workflow/schemas/settings.schema.json").read_text(encoding="utf-8"))
    assert schema["definitions"]["TermTable"]["anyOf"][0]["properties"]["relative"]["description"] == text


def test_every_key_of_the_schemas_has_a_row():
    schema = json.loads((ROOT / "workflow/schemas/config.schema.json").read_text(encoding="utf-8"))
    pages = "".join(REFERENCE.files.values())
    for definition in schema["definitions"].values():
        for key in definition.get("anyOf", [definition])[0]["properties"]:
            assert f".{key}` |" in pages or f"| `{key}` |" in pages


def test_a_row_gives_the_limits_and_the_default():
    default = Settings().accuracy
    assert (
        f"| `accuracy` | a whole number from 1 to 4 | `{default}` |"
        in REFERENCE.files[FOLDER / "settings.md"]
    )


def test_arguments_are_taken_from_a_docstring():
    prose, entries = split_docstring("Title.\n\nArgs:\n    a: one: first\n        line.\n    b: δ.\n\nMore.")
    assert (prose.split(), entries) == (["Title.", "More."], {"a": "One: first line.", "b": "δ."})
    assert description(qmle.Forest, "z_qso")


def test_notebooks_hold_no_outputs():
    notebooks = list(ROOT.glob("docs/*/*.ipynb"))
    assert notebooks
    for path in notebooks:
        assert not any(cell.get("outputs") for cell in json.loads(path.read_text(encoding="utf-8"))["cells"])
