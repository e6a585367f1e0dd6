"""Runs the real workflow, on a copy of the project."""

import os
import re
import shutil
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import psutil
import yaml

from qmle.survey.survey_config import read_workflow_config

ROOT = Path(__file__).parents[1]
TINY_DESI_LITE = {"count": 3000, "redshift_step": 0.2, "z_qso_max": 2.5}


def config_of(changes):
    """The config that these keys give on top of the default one."""
    return read_workflow_config([ROOT / "config/config.yaml"], changes)


def wait_until(condition):
    """Wait for something that must happen. The limit only keeps a failing test from hanging."""
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    raise AssertionError("it did not happen")


def descendants(process):
    return psutil.Process(process.pid).children(recursive=True)


def assert_all_end(processes):
    """These processes, which a test has started, end by themselves. Any that does not is killed."""

    def is_alive(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    try:
        wait_until(lambda: not any(map(is_alive, processes)))
    finally:
        for process in filter(is_alive, processes):
            process.kill()


class Workflow:
    def __init__(self, folder, config):
        self.folder, self.config = folder, config
        for name in ("src", "workflow", "config", "profiles", "resources"):
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("published"))
        shutil.copy(ROOT / "Snakefile", folder)
        shutil.copy(ROOT / "slurm", folder, follow_symlinks=False)
        # Where SLURM is installed but has no config, Snakemake would ask DNS for a controller.
        (folder / "no-slurm.conf").touch()
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        self.environment = os.environ | {"SLURM_CONF": str(folder / "no-slurm.conf"), "PATH": path}

    @property
    def results(self):
        return self.folder / "results" / self.config["name"]

    def batches(self):
        """When each accumulation file was written."""
        estimates = self.results / "estimates"
        return {str(p.relative_to(estimates)): p.stat().st_mtime_ns for p in estimates.rglob("batch*.npz")}

    def batches_made_by(self, *words, **options):
        before = self.batches()
        self.run(*words, **options)
        return sorted(name for name, made in self.batches().items() if before.get(name) != made)

    def start(self, *words, config=None, base=(), **options):
        (self.folder / "my config.yaml").write_text(yaml.safe_dump(config or self.config))
        command = [sys.executable, "-m", "snakemake", *words, "--configfile", *base, "my config.yaml"]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True} | options
        return subprocess.Popen(command, cwd=self.folder, env=self.environment, **options)

    def run(self, *words, fails=False, cores=1, **options):
        with self.start(*words, "--cores", str(cores), **options) as process:
            printed = process.communicate()[0]
        assert bool(process.returncode) == fails, printed[-4000:]
        return printed

    def pending(self, *words, **options):
        """How many jobs of each rule a run would start."""
        return Counter(
            re.findall(
                r"^(?:local)?(?:rule|checkpoint) (\w+):$", self.run(*words, "--dry-run", **options), re.M
            )
        )

    def pending_after_editing(self, module, line, *words):
        path = self.folder / "src/qmle" / module
        original = path.read_text()
        path.write_text(f"{original}{line}\n")
        try:
            return self.pending(*words)
        finally:
            path.write_text(original)
