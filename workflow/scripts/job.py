"""What all scripts share. Importing it makes this workflow's own qmle importable, in a conda env too."""

import json
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

_ROOT = Path(__file__).resolve().parents[2]
if (_ROOT / "src").is_dir():
    sys.path.insert(0, str(_ROOT / "src"))
else:  # Packaged, as qmle/_workflow.
    sys.path.append(str(_ROOT.parents[1]))
# Each process of a job has one core. BLAS reads this as it loads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from qmle.errors import QmleError  # noqa: E402
from qmle.run.memory_reuse import tune_memory  # noqa: E402
from qmle.settings import Settings, parse_settings  # noqa: E402

tune_memory()


@contextmanager
def logged(job: Any) -> Iterator[None]:
    """Send output to the job's log. A fault shows on the terminal too, as one line if it is the user's."""
    terminal = sys.stderr
    with Path(job.log[0]).open("w", encoding="utf-8") as log, redirect_stdout(log), redirect_stderr(log):
        try:
            yield
        except Exception as error:
            message = f"qmle: error: {error}" if isinstance(error, QmleError) else traceback.format_exc()
            print(message, file=terminal)
            print(message)
            sys.exit(1)


def settings_of(job: Any) -> Settings:
    """The settings that the job's params hold as JSON."""
    return parse_settings(json.loads(job.params.settings))


def client_of(job: Any) -> ModuleType:
    """The module that knows where the forests and settings of the job's run come from."""
    return import_module(job.params.module)


def with_fitted_fiducial(settings: Settings, job: Any) -> Settings:
    if not job.input.fiducial:
        return settings
    return parse_settings(dict(settings) | {"fiducial": json.loads(Path(job.input.fiducial[0]).read_text())})
