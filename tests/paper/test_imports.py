"""The measurements and the parsing of the workflow do not depend on the code that draws figures."""

import subprocess
import sys


def test_measurements_and_the_published_tables_load_no_drawing_code():
    code = """
import sys
from qmle.paper import fft, forecast, published_spectra, stored_mocks, timing
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"matplotlib", "astropy.table", "qmle.paper.study"} & set(loaded) == set()
