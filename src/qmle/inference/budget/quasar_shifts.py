"""From the sums of each hashed group of quasars to how far it moves the band powers."""

import numpy as np

from qmle.bins import Bins
from qmle.records.breakdown import QUASAR_GROUPS, Filled
from qmle.records.differences import QuasarShifts
from qmle.units import Array

# A group that holds all of a bin's weight has no scatter left to scale up.
_MOST_SHARE = 0.9


def quasar_shifts(by_quasar: Filled, inverse_fisher: Array, bins: Bins) -> QuasarShifts:
    """½ F⁻¹ (d − b − t − 2Fθ) of each group, with its 2Fθ taken as its share of the total d − b − t."""
    sums = by_quasar.dense(QUASAR_GROUPS, bins.shape[0])
    residual = sums[:, :, 0].reshape(QUASAR_GROUPS, bins.size)
    response = np.maximum(sums[:, :, 1], 0).reshape(QUASAR_GROUPS, bins.size)
    total = response.sum(axis=0)
    share = response / np.where(total > 0, total, np.inf)
    centred = residual - share * residual.sum(axis=0)
    # A group scatters about a mean that it is part of, and so by 1 − share too little in variance.
    scores = centred / np.sqrt(1 - np.minimum(share, _MOST_SHARE))
    quasars = 1 / np.where(total > 0, np.sum(share**2, axis=0), np.inf)
    return QuasarShifts((scores @ inverse_fisher / 2).astype(np.float32), quasars)
