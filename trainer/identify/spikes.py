"""False readings that can be told with no model, and that would steer a least-squares fit."""

import numpy as np
from scipy.ndimage import median_filter

from qnnobs.runtime.common.arrays import Array, Mask

_WINDOW = 5  # readings, so a spike lasts for one or two
_USUAL, _TIMES = 0.95, 10  # a quantile of the distance from the median, and how far past it


def spikes(column: Array) -> Mask:
    """(N,), readings far from their neighbours, beside both the noise and the signal's range."""
    found, known = np.zeros(len(column), bool), np.isfinite(column)
    if known.sum() > _WINDOW:
        medians = median_filter(column[known], _WINDOW, mode="mirror")
        apart = np.abs(column[known] - medians)
        found[known] = apart > max(_TIMES * np.quantile(apart, _USUAL), np.ptp(medians) / 2)
    return found
