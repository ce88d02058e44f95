"""Outliers, or readings that cannot be true, and the gate that keeps their like out in use."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.gate import Gate
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import Estimator, trace_of
from qnnobs.trainer.replay.replay import Signals

_LONGEST = 4  # false readings in a row; more are a real jump
_UNUSUAL = 6.0  # times the error that nine readings in ten stay within: ten deviations, if normal
_ALONE, _NEARBY = 4.0, 8  # times the largest error within so many readings either side


def find_outliers(observer: Estimator, signals: Signals) -> Mask:
    """(N, p), the readings far from the estimate, after which the others carry on as before."""
    e = np.abs(trace_of(observer, signals).e)
    present = np.isfinite(signals.y)
    usual = np.array(
        [np.quantile(size[seen], 0.9) for size, seen in zip(e.T, present.T, strict=True)]
    )
    limit = _UNUSUAL * np.maximum(usual, quanta(signals.y) / 2)

    # A false reading upsets the errors after it, so take out only the first of each outbreak.
    suspect = np.zeros(e.shape, bool)
    for _ in range(_LONGEST):
        first = (e > limit) & (_nearby(e, present & ~suspect, _NEARBY, 0) <= limit)
        if not first.any():
            break
        suspect |= first
        e = np.abs(trace_of(observer, signals.without(suspect)).e)
    # Clearing one suspect changes the evidence against those near it.
    while suspect.any():
        trace = trace_of(observer, signals.without(suspect))
        missed = shortest(
            signals.y - observer.dynamics.measure(trace.x, signals.u), signals.periods
        )
        calm = _ALONE * _nearby(np.abs(trace.e), present & ~suspect, _NEARBY, _NEARBY)
        if not (cleared := suspect & ~(np.abs(missed) > np.maximum(limit, calm))).any():
            break
        suspect &= ~cleared
    return suspect


def gate_for(observer: Estimator, data: Dataset, outliers: Mask) -> Gate:
    """A gate well outside the errors of true readings, and patient enough for the `outliers`."""
    y, e = data.signals.y, np.abs(trace_of(observer, data.signals).e)
    errors = [size[data.scored & np.isfinite(seen)] for size, seen in zip(e.T, y.T, strict=True)]
    wide = [max(6 * np.sqrt(np.mean(size**2)), 1.5 * np.quantile(size, 0.999)) for size in errors]
    thrice = (outliers[2:] & outliers[1:-1] & outliers[:-2]).any()
    return Gate(np.maximum(wide, 2 * quanta(y)), _LONGEST + 1 if thrice else 3)


def quanta(y: Array) -> Array:
    """(p,), each output's least step. One count of a sensor at rest is no false reading."""
    steps = (np.abs(np.diff(column[np.isfinite(column)])) for column in y.T)
    return np.array([step[step > 0].min(initial=step.max(initial=1e-300)) for step in steps])


def _nearby(values: Array, present: Mask, before: int, after: int) -> Array:
    """For each row, the greatest of `values` among so many readings before it and from it on."""
    greatest = np.zeros_like(values)
    for i, seen in enumerate(present.T):
        windows = sliding_window_view(np.pad(values[seen, i], (before, after)), before + after)
        greatest[:, i] = windows.max(axis=1)[np.cumsum(seen) - seen]
    return greatest
