"""The forecast of a survey's Fisher matrix against the paper's."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from qmle.mocks.blocks import redshift_cells
from qmle.mocks.delta_settings import parse_survey
from qmle.paper.forecast import forecast
from qmle.settings import parse_settings

ROOT = Path(__file__).parents[2]


def test_the_forecast_gives_the_papers_table_3():
    """Quasars above z = 2.72 add nothing to its printed rows."""
    settings = parse_settings(yaml.safe_load((ROOT / "config/config.yaml").read_text())["paper"]["settings"])
    share = redshift_cells(2.1, 4.4, 0.02)[1][:31].sum()
    result = forecast(parse_survey({"count": round(800_000 * share), "z_qso_max": 2.72}), settings)
    assert result.warnings == ()
    for z_i, k_i, z_j, k_j, _, printed, _ in yaml.safe_load(
        (ROOT / "resources/paper_numbers.yaml").read_text()
    )["table3"]["rows"]:
        i, j = (np.argmin(abs(result.z - z) + abs(result.k - k)) for z, k in ((z_i, k_i), (z_j, k_j)))
        assert result.fisher[i, j] == pytest.approx(printed, rel=0.01)
