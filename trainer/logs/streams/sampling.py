"""A signal's values at times other than those of its readings."""

import math

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.limits import DT_TOLERANCE
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.logs.streams.recording import Series, usual_step
from qnnobs.trainer.logs.time import gridding
from qnnobs.trainer.logs.time.timing import MAX_GAP, nearest


def silent(time: Array, at: Array, dt: float, on_change: bool) -> Mask:
    """Which of `at` (K,) come before the first of `time`, or in a gap, or long after the last."""
    steps = np.diff(time, append=max(time[-1], at[-1]))
    # By the longer steps, so that what comes irregularly, as commands do, has no gaps.
    longest = math.inf if on_change else (MAX_GAP + 1.5) * np.quantile(steps, 0.9).clip(dt)
    latest = np.searchsorted(time, at + dt / 2) - 1
    return np.asarray((latest < 0) | ((steps[latest] > longest) & (at - time[latest] > dt / 2)))


def held(series: Series, at: Array, dt: float) -> Array:
    """The latest reading at each of `at` (K,). For quick ones, which jitter, the nearest."""
    slack = dt / 2 if usual_step(series.time) < (1 + DT_TOLERANCE) * dt else 1e-3 * dt
    closest = nearest(series.time, at)
    too_late = series.time[closest] > at + slack
    return np.asarray(series.values[(closest - too_late).clip(0)])


def averaged(series: Series, at: Array, dt: float) -> Array:
    """The mean over the dt after each of `at` (K,), dt apart. An angle goes the short way round."""
    period, near = _period(series.values), held(series, at, dt)
    values = np.unwrap(series.values, period=period) if period else series.values
    time = np.append(series.time, max(series.time[-1], at[-1])) - at[0]  # dates would lose digits
    time[0] = min(time[0], 0)
    mean = gridding.averaged(time, np.append(values, values[-1]), dt * np.arange(len(at)), dt)
    return near + shortest(mean - near, np.array(period))


def _period(values: Array) -> float:
    """A turn, in radians or degrees, if the values (N,) are smooth but for leaps of one; or 0."""
    for period in (2 * np.pi, 360.0):
        smooth = np.quantile(np.abs(shortest(np.diff(values), np.array(period))), 0.99) < period / 8
        if smooth and 0.8 < np.ptp(values) / period < 1.001 and len(np.unique(values)) > 3:
            return period
    return 0.0
