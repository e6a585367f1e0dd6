"""The table of the paper's equations names code that exists."""

import pkgutil
import re
from pathlib import Path


def test_every_equation_names_a_function():
    page = (Path(__file__).parents[1] / "docs/explanation/method.md").read_text()
    table = page.partition("## The paper's equations in the code")[2].partition("\n## ")[0]
    names = re.findall(r"`([\w.]+)`", table)
    assert len(names) > 25
    for name in names:
        assert callable(pkgutil.resolve_name(f"qmle.{name}")), name
