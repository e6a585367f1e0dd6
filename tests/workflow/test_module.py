"""Another workflow uses ours as a module, as docs/how-to/snakemake-module.md says."""

import os
import re
import shutil
import subprocess
import sys

import pytest
import small_survey
import yaml
from small_survey import KEYS, assert_same, write_yaml
from workflow_runner import ROOT

import qmle

PAGE = (ROOT / "docs/how-to/snakemake-module.md").read_text()
SNAKEFILE, CONFIG = re.findall(r"```\w+\n(.*?)```", PAGE, re.S)
INSTALLED_COPY = 'str(files("qmle") / "_workflow/Snakefile")'


@pytest.fixture
def folder(tmp_path):
    """A user's folder, with the page's config and the spectra that it names."""
    small_survey.write(tmp_path / "deltas")
    write_yaml(tmp_path / "deltas/settings.yaml", KEYS)
    (tmp_path / "config.yaml").write_text(CONFIG + "another_tool: {key: 1}\n")
    (tmp_path / "no-slurm.conf").touch()
    return tmp_path


def snakemake(folder, source, *words, fails=False):
    assert INSTALLED_COPY in SNAKEFILE
    (folder / "Snakefile").write_text(SNAKEFILE.replace(INSTALLED_COPY, source))
    environment = os.environ | {"SLURM_CONF": str(folder / "no-slurm.conf"), "XDG_CACHE_HOME": str(folder)}
    command = [sys.executable, "-m", "snakemake", *words, "--cores", "1"]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert bool(done.returncode) == fails, (done.stdout + done.stderr)[-4000:]
    return done.stdout + done.stderr


@pytest.mark.slow
def test_a_module_measures_what_the_api_does(folder):
    config = yaml.safe_load(CONFIG)
    config["qmle"]["survey"]["variants"] = {"smoothed": {"settings": {"smoothing": "linear"}}}
    write_yaml(folder / "config.yaml", config)
    comparison = "results/my_survey/variants/smoothed/comparison.txt"
    snakemake(folder, repr(str(ROOT / "Snakefile")), "forests.txt", comparison)
    assert (folder / "forests.txt").read_text() == "24\n"
    assert_same(qmle.read_result(folder / "results/my_survey"), small_survey.estimate())
    assert (folder / comparison).exists()


def test_a_prefix_is_refused(folder):
    source = f"{str(ROOT / 'Snakefile')!r}\n    prefix: 'elsewhere'"
    assert "takes no `prefix`" in snakemake(folder, source, "--dry-run", fails=True)


@pytest.mark.parametrize("version", [qmle.__version__, "0.9.0"])
def test_a_repositorys_entry_runs_the_installed_rules_of_its_version(folder, version):
    repository = folder / "repository"
    for name in ("workflow", "src/qmle"):
        (repository / name).mkdir(parents=True)
    shutil.copy(ROOT / "workflow/Snakefile", repository / "workflow")
    (repository / "src/qmle/version.py").write_text(f'__version__ = "{version}"\n')
    for words in ("init", "add .", "-c user.name=test -c user.email= commit -m test", "tag release"):
        subprocess.run(["git", *words.split()], cwd=repository, check=True, capture_output=True)
    source = f"gitfile({str(repository)!r}, path='workflow/Snakefile', tag='release')"
    printed = snakemake(folder, source, "--dry-run", fails=version != qmle.__version__)
    assert ("qmle_index" if version == qmle.__version__ else "install qmle 0.9.0") in printed
