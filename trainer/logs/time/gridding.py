"""Putting a log's rows on an even grid of times. Values are inputs first, then measurements."""

from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.logs.table import Indices, check_size
from qnnobs.trainer.logs.time.timing import Timing, nearest

_MAX_UPSAMPLING = 100


class Gridded(NamedTuple):
    time: Array
    values: Array
    recorded: Mask  # False for a row that only fills a gap
    starts: list[int]  # of runs
    origins: Indices  # for each row, the given row that it is, or is held from, or is nearest


def filled(timing: Timing, values: Array, model: Model) -> Gridded:
    """Put a row into each short gap, with the inputs held and the outputs missing."""
    if timing.steps.max() == 1:
        everything = np.ones(len(values), bool)
        return Gridded(
            timing.time, values, everything, timing.starts.tolist(), np.arange(len(values))
        )
    places = np.cumsum(timing.steps) - 1
    check_size(int(places[-1]), values.shape[1])
    recorded = np.zeros(places[-1] + 1, bool)
    recorded[places] = True
    origins = np.cumsum(recorded) - 1
    rows = values[origins]
    rows[~recorded, model.m :] = np.nan
    time = np.interp(np.arange(len(rows)), places, timing.time)
    return Gridded(time, rows, recorded, places[timing.starts].tolist(), origins)


def can_resample(own: float, dt: float) -> bool:
    return 1 / _MAX_UPSAMPLING**2 < own / dt <= _MAX_UPSAMPLING


def resampled(
    timing: Timing, values: Array, model: Model, periods: Array, late: Array | None
) -> Gridded:
    """Interpolate each run at the model's dt. See `can_resample` for how far that may be.

    A measurement whose entry in `periods` is not zero goes the short way round. `late`, shaped like
    `values`, is how long after its row's time each was taken.
    """
    dt, own = model.dt, timing.dt or model.dt
    check_size(int(timing.steps.sum() * own / dt), values.shape[1])
    times, blocks, origins, reach = [], [], [], _reach(timing, dt)
    taken = np.broadcast_to(timing.time[:, None] + (0 if late is None else late), values.shape)
    runs = (np.split(a, timing.starts[1:]) for a in (timing.time, taken, values))
    for first, time, when, run in zip(timing.starts, *runs, strict=True):
        at = _grid(time, dt)
        signals = list(zip(when.T, run.T, strict=True))
        inputs = [averaged(np.append(time[0], t[1:]), u, at, dt) for t, u in signals[: model.m]]
        measured = [
            interpolated(*signal, at, dt, reach, period)
            for signal, period in zip(signals[model.m :], periods, strict=True)
        ]
        times.append(at)
        blocks.append(np.column_stack(inputs + measured))
        origins.append(first + nearest(time, at))
    *starts, count = np.cumsum([0, *map(len, times)]).tolist()
    return Gridded(
        np.concatenate(times),
        np.vstack(blocks),
        np.ones(count, bool),
        starts,
        np.concatenate(origins),
    )


def _grid(time: Array, dt: float) -> Array:
    """Times dt apart, from the first of `time` to no later than the last."""
    return np.asarray(
        time[0] + dt * np.arange(int((time[-1] - time[0]) / dt + 1e-6) + 1), np.float64
    )


def interpolated(
    time: Array, values: Array, at: Array, dt: float, reach: float, period: float = 0
) -> Array:
    """A measurement (N,) at the times `at`, dt apart; NaN inside a hole longer than `reach`.

    A value with such a hole on each side goes to the nearest of `at`.
    """
    known = np.isfinite(values)
    time, values = time[known], values[known]
    if not len(time):
        return np.full(len(at), np.nan)
    slack = 1e-6 * reach
    edges = np.concatenate([[-np.inf], time, [np.inf]])
    before, after = (
        edges[np.searchsorted(time, at + slack)],
        edges[np.searchsorted(time, at - slack) + 1],
    )
    if period:
        unwound = np.unwrap(values, period=period)
        between = np.interp(at, time, unwound) - (unwound - values)[nearest(time, at)]
    else:
        between = np.interp(at, time, values)
    result = np.where(after - before <= reach, between, np.nan)
    places = nearest(at, time)
    lone = _isolated(time, reach) & (np.abs(at[places] - time) <= dt / 2 + slack)
    result[places[lone]] = values[lone]
    return result


def _isolated(time: Array, reach: float) -> Mask:
    holes = np.abs(np.diff(time, prepend=-np.inf, append=np.inf)) > reach
    return holes[:-1] & holes[1:]


def count_isolated(timing: Timing, measured: Array, dt: float) -> int:
    """How many of the measurements (N, k) `resampled` has no neighbour to interpolate with."""
    reach = _reach(timing, dt)
    return sum(int(_isolated(timing.time[known], reach).sum()) for known in np.isfinite(measured).T)


def _reach(timing: Timing, dt: float) -> float:
    return 1.75 * max(timing.dt or dt, dt)


def on_nearest_rows(time: Array, values: Array, at: Array, dt: float) -> Array:
    """Each reading (N,) on the nearest of `at`, and NaN elsewhere. A row takes its nearest one."""
    closest = nearest(time, at)
    own = nearest(at, time)[closest] == np.arange(len(at))
    within = np.abs(time[closest] - at) <= 0.501 * dt
    return np.where(own & within, values[closest], np.nan)


def averaged(time: Array, values: Array, at: Array, dt: float) -> Array:
    """The mean of a held input (N,) over the dt after each of `at`, which is what moves the rig."""
    edges = np.append(time, time[-1] + 2 * dt) - time[0]
    area = np.append(0, np.cumsum(values * np.diff(edges)))
    return np.ediff1d(np.interp(np.append(at, at[-1] + dt) - time[0], edges, area / dt))
