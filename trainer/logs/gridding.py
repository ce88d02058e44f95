"""Putting a log's rows on an even grid of times. Values are inputs first, then measurements."""

import numpy as np

from qnnobs.runtime.arrays import Array, Mask
from qnnobs.runtime.errors import InputError
from qnnobs.runtime.model import Model
from qnnobs.trainer.logs.table import check_size
from qnnobs.trainer.logs.timing import Timing

_MAX_UPSAMPLING = 100

Gridded = tuple[Array, Array, Mask, list[int]]  # times, values, rows that were recorded, run starts


def filled(timing: Timing, values: Array, model: Model) -> Gridded:
    """Put a row into each short gap, with the inputs held and the outputs missing."""
    if timing.steps.max() == 1:
        return timing.time, values, np.ones(len(values), bool), timing.starts.tolist()
    places = np.cumsum(timing.steps) - 1
    check_size(int(places[-1]), values.shape[1])
    recorded = np.zeros(places[-1] + 1, bool)
    recorded[places] = True
    rows = values[np.cumsum(recorded) - 1]
    rows[~recorded, model.m :] = np.nan
    time = np.interp(np.arange(len(rows)), places, timing.time)
    return time, rows, recorded, places[timing.starts].tolist()


def resampled(timing: Timing, values: Array, model: Model) -> Gridded:
    """Interpolate each run at the model's dt. Raises InputError if that is far from the log's."""
    dt, own = model.dt, timing.dt or model.dt
    if not 1 / _MAX_UPSAMPLING**2 < own / dt <= _MAX_UPSAMPLING:
        raise InputError(
            f"{own:.4g} s is too far from the model's {dt:.4g} s to resample. "
            "Check --time-unit and dt"
        )
    check_size(int(timing.steps.sum() * own / dt), values.shape[1])
    times, blocks, reach = [], [], 1.75 * max(own, dt)
    for time, run in zip(
        *(np.split(a, timing.starts[1:]) for a in (timing.time, values)), strict=True
    ):
        at = _grid(time, dt)
        inputs = [_averaged(time, u, at, dt) for u in run.T[: model.m]]
        measured = [_interpolated(time, y, at, reach) for y in run.T[model.m :]]
        times.append(at)
        blocks.append(np.column_stack(inputs + measured))
    starts = np.cumsum([0, *map(len, times)])
    return np.concatenate(times), np.vstack(blocks), np.ones(starts[-1], bool), starts[:-1].tolist()


def _grid(time: Array, dt: float) -> Array:
    """Times dt apart, from the first of `time` to no later than the last."""
    return np.asarray(
        time[0] + dt * np.arange(int((time[-1] - time[0]) / dt + 1e-6) + 1), np.float64
    )


def _interpolated(time: Array, values: Array, at: Array, reach: float) -> Array:
    """A measurement (N,) at the times `at`; NaN inside a hole longer than `reach`."""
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
    return np.where(after - before <= reach, np.interp(at, time, values), np.nan)


def _averaged(time: Array, values: Array, at: Array, dt: float) -> Array:
    """The mean of a held input (N,) over the dt after each of `at`, which is what moves the rig."""
    edges = np.append(time, time[-1] + 2 * dt) - time[0]
    area = np.append(0, np.cumsum(values * np.diff(edges)))
    return np.ediff1d(np.interp(np.append(at, at[-1] + dt) - time[0], edges, area / dt))
