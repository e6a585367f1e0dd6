"""Table 1: the PD13 form fitted to published power spectra (paper, section 3.2)."""

import numpy as np
from astropy.table import Table

from qmle.paper.claims import Claim
from qmle.paper.published import TABLES, read_published
from qmle.paper.study import Inputs, Numbers, Outcome
from qmle.theory.fit import BOUNDS, fit_pd13


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    data = np.hstack([read_published(table, inputs.path(name)) for name, table in TABLES.items()])
    fits = {"without": fit_pd13(*data, lorentzian=False), "with": fit_pd13(*data)}
    table = Table(
        rows=[
            (f"{name} Lorentzian", *(getattr(fit.fiducial, p) for p in BOUNDS), fit.chi2 / fit.dof, fit.dof)
            for name, fit in fits.items()
        ],
        names=("fit", *BOUNDS, "reduced_chi2", "dof"),
        units={"k1": "s/km"},
    )
    claims = [
        _to_printed_digits(p, text, getattr(fits["with"].fiducial, p))
        for p, text in paper["parameters"].items()
    ]
    claims += [
        _to_printed_digits(
            f"reduced chi2 {name} the Lorentzian", paper["reduced_chi2"][name], fit.chi2 / fit.dof
        )
        for name, fit in fits.items()
    ]
    return Outcome(claims, tables={"table1": table})


def _to_printed_digits(name: str, printed: str, ours: float) -> Claim:
    return Claim(
        name,
        float(printed),
        ours,
        0.5 / 10 ** len(printed.partition(".")[2]),
        "half of the last printed digit",
    )
