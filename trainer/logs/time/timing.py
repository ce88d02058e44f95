"""What a column of times says: the sample time, jitter, gaps and runs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.trainer.logs.table import Indices

MAX_GAP = 10  # missing samples; a longer gap starts a new run
_COUNTER_PERIODS = (2.0**32, 2.0**32 / 1e3, 2.0**32 / 1e6)  # as counted, or divided down to seconds
_CATCH_UP = 8  # rows within which a late sample's followers are back on time
_OTHER_RATE, _LASTING = 1.2, 20  # a rate has changed if it is out by this factor for so many rows


class OtherRate(NamedTuple):
    """A stretch of rows that come at another rate than most do."""

    first: int
    last: int
    step: float  # in seconds
    usual: float
    as_gaps: bool  # its steps are whole numbers of samples, so it is read rightly


@dataclass(frozen=True)
class Timing:
    """All indices but `steps` and `starts` are rows of the table."""

    rows: Indices  # (N,), those that are kept
    time: Array  # (N,), in seconds
    dt: float | None  # None for fewer than two rows
    jitter: float  # the standard deviation of a step, in seconds
    steps: Indices  # (N,), samples from the row before; 1 at the start of a run
    starts: Indices  # where each run starts among the kept rows
    duplicates: Indices
    out_of_order: Indices
    restarts: Indices
    long_gaps: Indices
    other_rate: OtherRate | None = None

    @property
    def short_gaps(self) -> Indices:
        return self.rows[self.steps > 1]

    @property
    def changes_rate(self) -> bool:
        """Whether the rows cannot be put on one grid without resampling."""
        return self.other_rate is not None and not self.other_rate.as_gaps


def analyse(
    raw: Array, rows: Indices, scale: float, period: float = math.inf, dt: float | None = None
) -> Timing:
    """Study the finite times `raw` of `rows`, with `scale` seconds to a count.

    The clock wraps after `period` counts, or at 32 bits. Gaps are counted in units of `dt`, which
    is by default the commonest step.
    """
    time = unwrapped(raw, period) * scale
    if even := _evenly_spaced(rows, time, dt):
        return even
    typical = dt or median_step(time)

    # One time that disagrees with two neighbours which agree with each other is a torn cell.
    stray, steps = np.zeros(len(time), bool), np.diff(time)
    across = steps[:-1] + steps[1:]
    stray[1:-1] = (np.minimum(steps[:-1], steps[1:]) < 0) & (across > 0) & (across < 3.5 * typical)
    out_of_order, rows, time = rows[stray], rows[~stray], time[~stray]
    repeated = np.append(False, np.diff(time) == 0)[: len(time)]
    duplicates, rows, time = rows[repeated], rows[~repeated], time[~repeated]

    steps = np.diff(time)
    counts = _sample_counts(steps / typical)
    backwards, long = steps < 0, counts > MAX_GAP + 1
    within = ~(backwards | long)
    other_rate, unusual = _other_rate(rows, time, counts, within)
    usual = within & ~unusual
    measured = float(steps[usual].sum() / counts[usual].sum()) if usual.any() else None
    jitter = float(np.std(steps[usual] - counts[usual] * measured)) if measured else 0.0
    counts[~within] = 1
    starts = np.append(0, np.flatnonzero(~within) + 1)
    faults = (duplicates, out_of_order, rows[1:][backwards], rows[1:][long])
    return Timing(rows, time, measured, jitter, np.append(1, counts), starts, *faults, other_rate)


def _other_rate(
    rows: Indices, time: Array, counts: Indices, within: Mask
) -> tuple[OtherRate | None, Mask]:
    """The stretch that most needs naming, and the steps that are no whole number of samples."""
    steps, usual = np.diff(time), median_step(time)
    side = within * ((steps > _OTHER_RATE * usual) * 1 - (steps < usual / _OTHER_RATE))
    ends = np.flatnonzero(np.diff(side, prepend=0, append=0))
    lasting = np.flatnonzero((np.diff(ends) >= _LASTING) & (side[ends[:-1]] != 0))
    found, unusual = [], np.zeros(len(steps), bool)
    for a, b in zip(ends[lasting], ends[lasting + 1], strict=True):
        span = float(time[b] - time[a])
        if a and 0 < (b - a) * usual - span < 2 * (steps[a - 1] - usual):
            continue  # a backlog, which arrives quickly after a pause
        as_gaps = bool(abs(span / counts[a:b].sum() / usual - 1) < 0.05)
        unusual[a:b] = not as_gaps
        found.append(OtherRate(rows[a], rows[b], span / (b - a), usual, as_gaps))
    return min(found, key=lambda x: (x.as_gaps, x.first - x.last), default=None), unusual


def _evenly_spaced(rows: Indices, time: Array, dt: float | None) -> Timing | None:
    """A short cut for the usual log, in which nothing is lost, repeated or out of order."""
    steps, none = np.diff(time), rows[:0]
    if not len(steps) or not 0 < steps.max() < 1.5 * min(steps.min(), dt or math.inf):
        return None
    if steps.max() > _OTHER_RATE * steps.min():
        ones = np.ones(len(steps), np.intp)
        if _other_rate(rows, time, ones, ones > 0)[0]:
            return None
    faults = (none, none, none, none)
    return Timing(
        rows,
        time,
        float(steps.mean()),
        float(steps.std()),
        np.ones_like(rows),
        np.zeros(1, np.intp),
        *faults,
    )


def nearest(time: Array, at: Array) -> Indices:
    """For each of `at`, the nearest of the rising times."""
    return np.searchsorted((time[:-1] + time[1:]) / 2, at)


def median_step(time: Array) -> float:
    steps = np.diff(time)
    steps = steps[steps > 0]
    middle = (len(steps) - 1) // 2
    return float(np.partition(steps, middle)[middle]) if len(steps) else 1.0


def unwrapped(raw: Array, period: float) -> Array:
    steps = np.diff(raw)
    if not (steps < 0).any():
        return raw
    near, added = 1000 * median_step(raw), np.zeros(len(steps))
    for length in (period, *_COUNTER_PERIODS):
        added[
            (steps < -length / 2)
            & (steps + length > 0)
            & (steps + length < min(near, length / 100))
        ] = length
    return np.append(raw[0], raw[1:] + np.cumsum(added))


def _sample_counts(steps: Array) -> Indices:
    """Whole samples in each step, for steps in units of dt.

    A long step is a gap only as far as the delay lasts. If the next rows catch up, it was jitter.
    """
    counts = np.ones(len(steps), np.intp)
    long = np.flatnonzero(steps > 1.501)
    later = np.append(np.where(steps > 0, steps - 1, 0), np.zeros(_CATCH_UP))
    delay = lasting = later[long]
    for ahead in range(1, _CATCH_UP):
        delay = delay + later[long + ahead]
        lasting = np.minimum(lasting, delay)
    counts[long] += np.rint(lasting.clip(0, 1e9)).astype(np.intp)
    return counts
