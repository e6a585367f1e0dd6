"""Table 1: the fiducial power, fitted to published measurements."""

import numpy as np
from astropy.table import Table

from qmle.paper.published_spectra import TABLES, read_published
from qmle.paper.study import Claim, Inputs, Numbers, Outcome
from qmle.theory.fiducial_fit import BOUNDS, fit_pd13


def table1(inputs: Inputs, paper: Numbers) -> Outcome:
    """Table 1: the PD13 form fitted to two published power spectra (paper, section 3.2).

    The form is that of Palanque-Delabrouille et al. (2013). It is fitted with and without the Lorentzian.
    """
    data = np.hstack([read_published(table, inputs.path(name)) for name, table in TABLES.items()])
    fits = {"without": fit_pd13(*data, lorentzian=False), "with": fit_pd13(*data)}
    rows = []
    for name, fit in fits.items():
        parameters = [getattr(fit.fiducial, parameter) for parameter in BOUNDS]
        rows.append((f"{name} Lorentzian", *parameters, fit.chi2 / fit.dof, fit.dof))
    table = Table(rows=rows, names=("fit", *BOUNDS, "reduced_chi2", "dof"), units={"k1": "s/km"})

    claims = []
    for parameter, printed in paper["parameters"].items():
        ours = getattr(fits["with"].fiducial, parameter)
        claims.append(_claim_to_printed_digits(parameter, printed, ours))
    for name, fit in fits.items():
        text = f"reduced chi2 {name} the Lorentzian"
        claims.append(_claim_to_printed_digits(text, paper["reduced_chi2"][name], fit.chi2 / fit.dof))
    return Outcome(claims, tables={"table1": table})


def _claim_to_printed_digits(name: str, printed: str, ours: float) -> Claim:
    """The claim that our value rounds to the number that the paper prints."""
    decimals = len(printed.partition(".")[2])
    return Claim(name, float(printed), ours, 0.5 / 10**decimals, "half of the last printed digit")
