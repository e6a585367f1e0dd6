"""The function behind each of the paper's targets. workflow/rules/paper/study_table.smk has their inputs."""

from collections.abc import Callable

from qmle.paper.cross_exposure import cross_exposure_study
from qmle.paper.desi_lite import bootstrap_errors_study, figure2, independent_runs_study
from qmle.paper.fft_comparison import fft_study
from qmle.paper.fiducial_choice import continuum_limit_study, figure7
from qmle.paper.forecast_studies import figure4, noise_scaling_study, table2, table3
from qmle.paper.gaps_and_continua import figure5, figure6
from qmle.paper.instrument_errors import miscalibration_study, resolution_matrix_study
from qmle.paper.published_fit import table1
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.paper.timing_studies import figure3, tridiagonal_study
from qmle.paper.validation import figure1, saddle_point_study

STUDIES: dict[str, Callable[[Inputs, Numbers], Outcome]] = {
    "figure1": figure1,
    "figure2": figure2,
    "figure3": figure3,
    "figure4": figure4,
    "figure5": figure5,
    "figure6": figure6,
    "figure7": figure7,
    "table1": table1,
    "table2": table2,
    "table3": table3,
    "independent_runs": independent_runs_study,
    "bootstrap_errors": bootstrap_errors_study,
    "tridiagonal": tridiagonal_study,
    "noise_scaling": noise_scaling_study,
    "saddle_point": saddle_point_study,
    "continuum_limit": continuum_limit_study,
    "fft": fft_study,
    "resolution_matrix": resolution_matrix_study,
    "miscalibration": miscalibration_study,
    "cross_exposure": cross_exposure_study,
}
