"""Table 3: the Fisher matrices of a five-year survey (paper, section 4.5)."""

import numpy as np
from astropy.table import Table

from qmle.paper.claims import Claim
from qmle.paper.study import Inputs, Numbers, Outcome

_COLUMNS = {"F1": "sn1", "F2": "sn2", "F4": "sn4"}


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    forecasts = {name: inputs.result(quality) for name, quality in _COLUMNS.items()}
    bins = forecasts["F1"].bins
    i, j = np.triu_indices(bins.size)
    whole = Table(
        {"z_i": bins.z[i].round(9), "k_i": bins.k[i], "z_j": bins.z[j].round(9), "k_j": bins.k[j]}
        | {name: result.fisher[i, j] for name, result in forecasts.items()},
        units={"k_i": "s/km", "k_j": "s/km"} | dict.fromkeys(_COLUMNS, "s2/km2"),
    )
    (z_i, k_i), (z_j, k_j) = np.divmod(i, bins.shape[1]), np.divmod(j, bins.shape[1])
    # As in the paper: each bin with itself, and with the next in k and in z.
    table = whole[abs(z_i - z_j) + abs(k_i - k_j) <= 1]

    claims = []
    places = np.array([table[name] for name in table.colnames[:4]]).T
    for printed in paper["rows"]:
        row = table[int(np.argmin(abs(np.log(places / printed[:4])).sum(axis=1)))]
        claims += [
            Claim(
                "{} of ({}, {}) and ({}, {})".format(name, *printed[:4]),
                value,
                row[name],
                0.01 * value,
                "1%: the paper drew its quasars at random",
            )
            for name, value in zip(_COLUMNS, printed[4:], strict=True)
        ]
    return Outcome(claims, tables={"table3": table, "fisher_matrices": whole[whole["F1"] != 0]})
