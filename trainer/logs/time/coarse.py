"""Clocks that tick more slowly than the rows come: whole seconds, or too few digits."""

from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.logs.table import Indices
from qnnobs.trainer.logs.time.timing import median_step


class MeanPace(NamedTuple):
    """The even spacing that fits the ticks best, in the clock's own counts."""

    start: float
    step: float
    wander: float  # how far apart the earliest and the latest tick are, against that spacing
    even: bool  # whether rounding and a logger's delays explain that
    rows: int  # between the first tick and the last


def ticks(values: Array) -> tuple[Indices, Array]:
    """The rows at which a clock (N,) changes, and by how much. It may be blank on some rows."""
    rows = np.flatnonzero(np.abs(values) < 1e30)
    steps = np.diff(values[rows])
    return rows[1:][steps != 0], steps[steps != 0]


def ticks_steadily(values: Array) -> bool:
    """Whether a column rises at much the same rate from tick to tick, whatever their size."""
    rows, sizes = ticks(values)
    if len(rows) < 3:
        return False
    low, high = np.quantile(np.diff(values[rows]) / np.diff(rows), [0.2, 0.8])
    return bool(0 < high < 2.1 * low and np.mean(sizes < 0) <= 0.05)


def mean_pace(values: Array) -> MeanPace | None:
    """None for a clock with fewer than two ticks."""
    rows, sizes = ticks(values)
    if len(rows) < 2:
        return None
    fits = []
    # Ticks grow with the time if its digits are limited, so it matters where each one falls: at
    # its new value if the rest was cut off, or half-way there if it was rounded.
    cut = np.where(values[rows] > 0, values[rows], values[rows] - sizes)
    for moments in (values[rows], cut, values[rows] - sizes / 2):
        step, start = np.polyfit(rows, moments - moments[0], 1)
        fits.append((np.ptp(moments - step * rows), step, start + moments[0] + step / 2))
    (wander, step, start), count = map(float, min(fits)), int(rows[-1] - rows[0])
    # A tick is placed only to the nearest row, so further digits would mean nothing.
    shortened = (float(f"{step:.{digits}g}") for digits in range(1, 18))
    step = next(x for x in shortened if abs(x - step) <= abs(step) / max(count, 1000))
    even = step > 0 and wander <= max(3 * step, median_step(values[rows]) / 2)
    return MeanPace(start, step, wander, even, count)
