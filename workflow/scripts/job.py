"""What all scripts share. Importing it makes this workflow's own qmle importable, in a conda env too."""

import json
import os
import sys
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).resolve().parents[2]
if (_ROOT / "src").is_dir():
    sys.path.insert(0, str(_ROOT / "src"))
else:  # Packaged, as qmle/_workflow.
    sys.path.append(str(_ROOT.parents[1]))
# Each process of a job has one core. BLAS reads this as it loads.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from qmle.run.job_process import end_with_snakemake, tune_memory  # noqa: E402
from qmle.run.job_process import logged as logged  # noqa: E402
from qmle.settings import Settings, parse_settings  # noqa: E402

end_with_snakemake()
tune_memory()


def settings_of(job: Any) -> Settings:
    """The settings that the job's params hold as JSON."""
    return parse_settings(json.loads(job.params.settings))
