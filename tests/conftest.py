"""Fixtures that every test may use."""

import os
from pathlib import Path

import pytest

# Tests run side by side, so each keeps to one thread.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared():
    """The folder that holds the reference `cases/` and the public `data/`."""
    folder = os.environ.get("QMLE_TEST_DATA")
    if not folder:
        pytest.skip("QMLE_TEST_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def fields():
    """`fields(rng, count, theta)` draws stacks of Gaussian forests."""
    from gaussian_fields import drawer  # NumPy must not load before the setting above.

    return drawer()
