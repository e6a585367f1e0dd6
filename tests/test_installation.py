"""A wheel and a git URL, each installed in a new environment outside the checkout, and the newest Python."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import small_survey
from small_survey import KEYS, assert_same, write_yaml
from workflow_runner import ROOT, TINY_DESI_LITE

import qmle

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_estimate_and_workflow_run_from_an_installation(tmp_path, source):
    (tmp_path / "no-slurm.conf").touch()
    environment = os.environ | {"SLURM_CONF": str(tmp_path / "no-slurm.conf"), "PYTHONPATH": ""}

    def run(*words):
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]
        return done.stdout + done.stderr

    if source == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", ROOT)
        (package,) = tmp_path.glob("dist/*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    run(sys.executable, "-m", "venv", "new env")
    run("new env/bin/python", "-m", "pip", "install", "--constraint", ROOT / "requirements.lock", package)
    program = "new env/bin/qmle"

    deltas = small_survey.write(tmp_path / "deltas")
    run(
        program,
        "estimate",
        deltas,
        "--config",
        write_yaml(tmp_path / "settings.yaml", KEYS),
        "--output",
        "out",
    )
    assert_same(qmle.read_result(tmp_path / "out"), small_survey.estimate())

    page = (ROOT / "docs/how-to/snakemake-module.md").read_text()
    snakefile, config = re.findall(r"```\w+\n(.*?)```", page, re.S)
    (tmp_path / "theirs.smk").write_text(snakefile)
    (tmp_path / "config.yaml").write_text(config)
    write_yaml(deltas / "settings.yaml", KEYS)
    assert "qmle_index" in run(
        "new env/bin/python", "-m", "snakemake", "--snakefile", "theirs.smk", "--dry-run"
    )

    tiny = write_yaml(tmp_path / "tiny.yaml", {"paper": {"mocks": {"desi_lite": TINY_DESI_LITE}}})
    run(program, "workflow", "figure2", "--cores", "2", "--configfile", "config/quick.yaml", tiny)
    assert qmle.read_result(tmp_path / "results/quick/estimates/desi_lite").forests == TINY_DESI_LITE["count"]
    assert (tmp_path / "results/quick/figures/figure2.png").exists()
    assert "_workflow/profiles/slurm" in run(
        program, "workflow", "figure5", "--profile", "slurm", "--dry-run"
    )


def newest_python():
    """The version and the program of the newest released Python on the PATH or under pyenv."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    found = [(sys.version_info[:2], sys.executable)]
    for folder in [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]:
        for program in folder.glob("python3.*"):
            named = re.fullmatch(r"python3\.(\d+)", program.name)
            if named and (version := (3, int(named[1]))) > sys.version_info[:2]:
                # A shim of pyenv may lead nowhere, and Debian's Python may lack the means to make a venv.
                check = "import ensurepip, sys; assert sys.version_info.releaselevel == 'final'"
                if subprocess.run([program, "-c", check], capture_output=True).returncode == 0:
                    found.append((version, str(program)))
    return max(found)


def test_an_estimate_on_the_newest_python(tmp_path):
    version, python = newest_python()
    if version == sys.version_info[:2]:
        pytest.skip("this machine has no newer Python")
    # An estimate needs nothing of Snakemake, which would take longest to install.
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    needed = [requirement for requirement in listed if not requirement.startswith("snakemake")]
    subprocess.run([python, "-m", "venv", tmp_path / "env"], check=True)
    python = tmp_path / "env/bin/python"
    install = [python, "-m", "pip", "install", "--quiet", "--no-compile"]
    subprocess.run([*install, "--constraint", ROOT / "requirements.lock", *needed], check=True)

    small_survey.write(tmp_path / "deltas")
    write_yaml(tmp_path / "settings.yaml", KEYS)
    words = ["estimate", "deltas", "--config", "settings.yaml", "--output", "out", "--cores", "2"]
    done = subprocess.run(
        [python, "-W", "always::DeprecationWarning", "-m", "qmle", *words],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT / "src")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-4000:]
    assert_same(qmle.read_result(tmp_path / "out"), small_survey.estimate())
    # Python lays the warning about a fork beside threads at the door of its own module.
    assert re.findall(r"(?:src/qmle/|popen_fork)\S*: \w*DeprecationWarning.*", done.stderr) == []
