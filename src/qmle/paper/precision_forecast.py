"""Table 2: the precision of a five-year survey at one k (paper, section 4.5)."""

import numpy as np
from astropy.table import Table

from qmle.paper.claims import Claim
from qmle.paper.study import Inputs, Numbers, Outcome


def study(inputs: Inputs, paper: Numbers) -> Outcome:
    forecasts = {quality: inputs.result(quality) for quality in inputs.files}
    model = forecasts["sn2"]
    band = model.k == model.k[np.argmin(abs(model.k - paper["k"]))]
    precisions = {f"precision_{quality}": (r.error / r.p_fid)[band] for quality, r in forecasts.items()}
    table = Table({"z": model.z[band].round(9), "P": model.p_fid[band], **precisions}, units={"P": "km/s"})
    table.meta["k"] = f"{model.k[band][0]:.4g} s/km"

    claims = []
    for z, power, *percents in paper["rows"]:
        row = table[int(np.argmin(abs(table["z"] - z)))]
        claims.append(
            Claim(f"P at z = {z}", power, row["P"], 0.005 * power, "0.5%: three digits are printed")
        )
        for name, percent in zip(precisions, percents, strict=True):
            printed = percent / 100
            basis = "4%: the paper drew its quasars at random"
            claims.append(Claim(f"{name} at z = {z}", printed, row[name], 0.04 * printed, basis))
    whole = Table({"z": model.z.round(9), "k": model.k, "P": model.p_fid}, units={"k": "s/km", "P": "km/s"})
    return Outcome(claims, tables={"table2": table, "model_power": whole})
