"""How far two results differ."""

import numpy as np

from qmle import Result


def largest_gaps(ours: Result, theirs: Result) -> tuple[float, float]:
    """The largest differences: of F over √(F_aa F_bb), and of θ over its error.

    A bin with under 1% of its band's largest F_aa counts as having that much, and its θ is not compared.
    """
    diagonal = np.diag(theirs.fisher).reshape(theirs.bins.shape)
    floored = np.maximum(diagonal, 0.01 * diagonal.max(axis=0)).ravel()
    scale = np.sqrt(np.where(floored > 0, floored, 1e-30))
    compared = (diagonal.ravel() == floored) & np.isfinite(theirs.theta)
    fisher = abs(ours.fisher - theirs.fisher) / scale / scale[:, None]
    return float(fisher.max()), float((abs(ours.theta - theirs.theta) / theirs.error)[compared].max())
