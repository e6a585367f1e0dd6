"""The parts of the project agree with each other."""

import ast
import re
import subprocess
import sys
import tomllib
import warnings
from collections import Counter

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from workflow_runner import ROOT

import qmle

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
# The top level, settings and records hold plain data, which every folder may import.
DATA = {"", "settings", "records"}
# What else each folder may import. A folder names only those above it, so the imports have no cycle.
FOLDERS = {
    "files": "",
    "theory": "",
    "numerics": "",
    "preparation": "theory numerics",
    "estimator": "theory numerics preparation",
    "inference": "theory numerics",
    "results": "files",
    "tables": "files results",
    "spectra": "files tables",
    "config": "files tables spectra",
    "report": "files theory preparation inference results spectra",
    "run": "files preparation estimator inference results spectra report",
    "mocks": "files theory numerics",
    "desi": "files theory tables mocks",
    "survey": "files inference results spectra config report run desi",
    "paper": "files theory numerics preparation estimator inference results config report run mocks",
    "api": "preparation inference results tables spectra config run",
    "cli": "files theory inference results spectra config report run mocks desi api",
}
MAY_IMPORT = dict.fromkeys(DATA, DATA) | {
    name: DATA | set(others.split()) for name, others in FOLDERS.items()
}
MAY_IMPORT["numerics"] = {""}
KNOW_NO_FILE = ("numerics", "preparation", "estimator", "inference")


def part_of(module):
    return next((name for name in module.split(".")[1:2] if name in MAY_IMPORT), "")


def imports():
    """(file, its part, module) for every import but those of the package's two entry points."""
    for path in (ROOT / "src/qmle").rglob("*.py"):
        name = ".".join(path.relative_to(ROOT / "src").with_suffix("").parts)
        for node in (
            ast.walk(ast.parse(path.read_text())) if name not in ("qmle.__init__", "qmle.__main__") else ()
        ):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{name} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((name, part_of(name), prefix + alias.name) for alias in node.names)


def test_imports_point_one_way():
    inner = [(name, part, module) for name, part, module in imports() if module.startswith("qmle.")]
    assert len(inner) > 100
    assert [
        (name, module) for name, part, module in inner if part_of(module) not in {part, *MAY_IMPORT[part]}
    ] == []


def test_the_order_of_the_folders_has_no_cycle_and_names_them_all():
    order = list(FOLDERS)
    for place, folder in enumerate(order):
        assert set(FOLDERS[folder].split()) <= set(order[:place]), folder
    on_disk = {path.parent.name for path in (ROOT / "src/qmle").glob("*/__init__.py")}
    assert on_disk == {*order, *DATA} - {"", "api"}


def test_tests_mirror_the_source():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/*/**/test_*.py")}
    assert {str(folder) for folder in folders if not (ROOT / "src/qmle" / folder).is_dir()} == {"workflow"}


def test_no_two_files_or_classes_share_a_name():
    files = [path for path in (ROOT / "src/qmle").rglob("*.py") if path.name != "__init__.py"]
    names = Counter(path.name for path in files)
    for path in files:
        names.update(node.name for node in ast.parse(path.read_text()).body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_module_imports_a_private_name():
    inner = [(name, module) for name, _, module in imports() if module.startswith("qmle.")]
    assert [(name, module) for name, module in inner if re.search(r"\._[^_]", module)] == []


@pytest.mark.slow
def test_every_module_can_be_imported_first():
    code = """
import importlib, pkgutil, sys, qmle
names = [module.name for module in pkgutil.walk_packages(qmle.__path__, "qmle.")]
for name in names:
    for loaded in [key for key in sys.modules if key.partition(".")[0] == "qmle"]:
        del sys.modules[loaded]
    importlib.import_module(name)
print(len(names))
"""
    assert int(subprocess.check_output([sys.executable, "-c", code])) > 100


def test_the_map_of_the_code_names_functions_that_exist():
    walk = (ROOT / "docs/code.md").read_text().partition("## One forest")[2].partition("\n## ")[0]
    places = re.findall(r"`([\w/]+\.py)`, `(\w+)`", walk)
    assert len(places) >= 10
    for file, name in places:
        assert re.search(rf"^(def|class) {name}\b", (ROOT / "src/qmle" / file).read_text(), re.M), name


def test_nothing_imports_the_package_itself():
    public = {"qmle", *(f"qmle.{name}" for name in dir(qmle))}
    assert [(name, module) for name, _, module in imports() if module in public] == []


def test_the_estimator_knows_nothing_of_files_and_the_package_nothing_of_snakemake():
    for name, part, module in imports():
        barred = {"snakemake"} | (
            {"astropy", "fitsio", "matplotlib", "pathlib", "yaml"} if part in KNOW_NO_FILE else set()
        )
        assert module.split(".")[0] not in barred, name


@pytest.mark.parametrize(
    "file", ["environment.yml", *(f"workflow/envs/{p.name}" for p in (ROOT / "workflow/envs").iterdir())]
)
def test_conda_environments_agree_with_pyproject(file):
    listed = yaml.safe_load((ROOT / file).read_text())["dependencies"]
    packages = [item for item in listed if isinstance(item, str) and item != "pip"]
    assert packages == [f"python{PROJECT['requires-python']}", *PROJECT["dependencies"]]


def test_the_lock_file_meets_pyproject():
    extras = PROJECT["optional-dependencies"]
    needs = {
        "requirements.lock": PROJECT["dependencies"] + extras["desi"] + extras["dev"],
        "requirements-docs.lock": extras["docs"] + extras["publish"],
    }
    assert len(extras) == 4
    names = []
    for file, requirements in needs.items():
        pins = [line.split("==") for line in (ROOT / file).read_text().splitlines()[1:]]
        locked = {canonicalize_name(name): version for name, version in pins}
        names += locked
        for requirement in map(Requirement, requirements):
            assert locked[canonicalize_name(requirement.name)] in requirement.specifier
    assert len(names) == len(set(names)), "both files go into one environment"


def test_one_file_holds_what_the_rules_use_of_snakemakes_internals():
    for path in [ROOT / "Snakefile", *ROOT.glob("workflow/rules/**/*.smk")]:
        if path.name != "snakemake_internals.smk":
            assert set(re.findall(r"(?<!/)\bworkflow\.(\w+)", path.read_text())) <= {"basedir", "cores"}, path
    tried = re.search(r'TRIED_SNAKEMAKE = "(.*)"', (ROOT / "Snakefile").read_text())[1]
    assert f"\nsnakemake=={tried}." in (ROOT / "requirements.lock").read_text()


@pytest.mark.parametrize("category", [DeprecationWarning, FutureWarning, UserWarning])
def test_a_deprecation_in_our_code_fails_a_test(category):
    with pytest.raises(category):
        warnings.warn_explicit("x is deprecated", category, "bins.py", 1, module="qmle.bins")


def test_one_version():
    assert (
        qmle.__version__
        == PROJECT["version"]
        == yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"]
    )


def test_the_public_api_is_documented():
    page = (ROOT / "docs/reference/python.md").read_text()
    for name in qmle.__all__:
        assert getattr(qmle, name).__doc__
        assert f"qmle.{name}" in page


@pytest.mark.parametrize(
    "page",
    [*ROOT.glob("*.md"), *ROOT.glob("[!.]*/README.md"), *ROOT.glob("docs/**/*.md")],
    ids=lambda p: str(p.relative_to(ROOT)),
)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
