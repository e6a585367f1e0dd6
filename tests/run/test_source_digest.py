"""Which edits to the source rerun a step."""

import ast

import pytest

from qmle.run.source_digest import source_digest

SCRIPT = '''
"""A script."""

def check(count):
    """Refuse a count."""
    if count < 0:  # No count is.
        raise QmleError("it is negative")
    return "fine"
'''


@pytest.mark.parametrize(
    ("old", "new", "reruns"),
    [
        ("A script.", "Another script.", False),
        ("Refuse a count.", "Check a count.", False),
        ("No count is.", "It cannot be.", False),
        ("it is negative", "it is below zero", False),
        ("< 0", "< 1", True),
        ('"fine"', '"good"', True),
        ("raise QmleError", "raise Unusable", True),
    ],
)
def test_only_what_can_change_an_output_counts(tmp_path, old, new, reruns):
    (tmp_path / "before.py").write_text(SCRIPT)
    (tmp_path / "after.py").write_text(SCRIPT.replace(old, new))
    assert (source_digest(tmp_path / "before.py") != source_digest(tmp_path / "after.py")) == reruns


def test_a_module_that_does_not_exist_is_a_fault():
    with pytest.raises(ValueError, match="no_such_module"):
        source_digest("qmle.run.no_such_module")


def test_a_kept_outline_gives_the_same_digest_without_parsing(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    for name in ("first.py", "second.py", "third.py"):
        (tmp_path / name).write_text(SCRIPT + "from qmle.wording import counted")
    (tmp_path / "alone.py").write_text(SCRIPT)
    parsed = source_digest(tmp_path / "first.py")
    with monkeypatch.context() as patch:
        patch.setattr(ast, "dump", lambda _: pytest.fail("parsed again"))
        assert source_digest(tmp_path / "second.py") == parsed
    for entry in (tmp_path / "cache/qmle").iterdir():
        entry.write_bytes(b"damaged")
    assert source_digest(tmp_path / "third.py") == parsed != source_digest(tmp_path / "alone.py")
