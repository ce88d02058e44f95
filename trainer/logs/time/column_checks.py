"""How far a column of numbers (N,) behaves like a clock. NaNs are left out."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.logs.time.timing import median_step

LEADING_ROWS = 5000  # rows that show how a column behaves
# The leading digits of the steps, and of the rates, that people choose.
_ROUND = np.array([1, 1.2, 1.25, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10])


def advances(values: Array) -> bool:
    """Whether most steps are forwards."""
    steps = np.diff(values[np.isfinite(values)])
    return bool(np.count_nonzero(steps > 0) > max(2, 0.8 * len(steps)))


def falls(values: Array) -> int:
    return int(np.count_nonzero(np.diff(values[np.isfinite(values)]) < 0))


def is_steady(values: Array) -> bool:
    """Whether a column nearly always rises, by nearly the same step, early and late."""
    steps = np.diff(values[np.isfinite(values)])
    rising = steps[steps > 0]
    if not len(rising) > max(2, 0.9 * len(steps)):
        return False
    low, high = np.sort(rising)[[len(rising) // 4, len(rising) * 3 // 4]]
    early, late = (half.clip(low, high).mean() for half in np.array_split(rising, 2))
    return bool(high < 1.5 * low and abs(early / late - 1) < 0.1)


def counts_rows(values: Array) -> bool:
    known = values[np.isfinite(values)][:LEADING_ROWS]
    return advances(known) and median_step(known) == 1 and not (known % 1).any()


def may_be_time(values: Array) -> bool:
    """Whether the first column of a log with no header seldom falls, as even a poor clock does."""
    values = values[:LEADING_ROWS]
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < 0.5 * (len(values) - 1) or np.isnan(values).all():
        return False
    enough = min(len(steps), 1) + (len(steps) > 5)
    return int(np.sum(steps > 0)) >= max(enough, 4 * falls(values) - 3)


def mean_step(values: Array) -> float:
    """The mean of the steps that are no gap and no restart."""
    values = values[np.abs(values) < 1e30]
    steps, usual = np.diff(values), median_step(values)
    steps = steps[(steps > usual / 2) & (steps < 1.5 * usual)]
    return float(steps.mean()) if len(steps) else usual


def is_round(step: float) -> bool:
    """Whether the step, or its rate, is one that a person would choose."""
    digits = 10 ** (np.array([[1], [-1]]) * np.log10(step) % 1)
    return bool((np.abs(digits / _ROUND - 1) < 0.005).any())
