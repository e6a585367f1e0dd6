"""Table 3: the Fisher matrices of a five-year survey (paper, section 4.5)."""

import numpy as np
from astropy.table import Table

from qmle.paper.claims import Claim
from qmle.paper.study import Inputs, Numbers, Outcome

_COLUMNS = {"F1": "sn1", "F2": "sn2", "F4": "sn4"}
_PLACE = ("z_i", "k_i", "z_j", "k_j")


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    forecasts = {name: inputs.result(quality) for name, quality in _COLUMNS.items()}
    bins = forecasts["F1"].bins
    i, j = np.triu_indices(bins.size)
    whole = Table(
        {"z_i": bins.z[i].round(9), "k_i": bins.k[i], "z_j": bins.z[j].round(9), "k_j": bins.k[j]}
        | {name: result.fisher[i, j] for name, result in forecasts.items()},
        units={"k_i": "s/km", "k_j": "s/km"} | dict.fromkeys(_COLUMNS, "s2/km2"),
    )
    z_bin, k_band = np.divmod(np.arange(bins.size), bins.shape[1])
    # As in the paper: each bin with itself, and with the next in k and in z.
    table = whole[abs(z_bin[i] - z_bin[j]) + abs(k_band[i] - k_band[j]) <= 1]
    claims = [claim for printed in paper["rows"] for claim in _claims_of_row(printed, table)]
    return Outcome(claims, tables={"table3": table, "fisher_matrices": whole[whole["F1"] != 0]})


def _claims_of_row(printed: list[float], table: Table) -> list[Claim]:
    """A printed row has its place, then F at each S/N. The place is rounded, so ours is the nearest."""
    place, values = printed[: len(_PLACE)], printed[len(_PLACE) :]
    places = np.array([table[name] for name in _PLACE]).T
    distances = abs(np.log(places / place)).sum(axis=1)
    row = table[int(np.argmin(distances))]
    return [
        Claim(
            "{} of ({}, {}) and ({}, {})".format(name, *place),
            paper=value,
            ours=row[name],
            tolerance=0.01 * value,
            basis="1%: the paper drew its quasars at random",
        )
        for name, value in zip(_COLUMNS, values, strict=True)
    ]
