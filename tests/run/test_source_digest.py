"""Which edits to the source rerun a step."""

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
