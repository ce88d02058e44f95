"""The logged signals in standard units, and the rows on which a model is fitted and judged."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.trainer.replay.dataset import WARM_UP, Dataset, held_out_of

_BLOCKS = 16  # few and long, so that held-out rows are not just neighbours of fitted ones
_LEAST_VALUES = 5
_OUTPUTS_SHARE = 0.25  # of the loss, beside 1 for the references


@dataclass(frozen=True, eq=False)
class Records:
    """Each column has a mean of zero and a standard deviation of one."""

    u: Array  # (N, m)
    measured: Array  # (N, p + r), the outputs and then the references, NaN where missing
    p: int
    runs: list[slice]
    fitted: Mask  # (N,)
    held_out: Mask  # (N,)
    mean: Array  # (m + p + r,), in the user's units
    spread: Array  # likewise

    @property
    def m(self) -> int:
        return int(self.u.shape[1])

    @property
    def r(self) -> int:
        return int(self.measured.shape[1]) - self.p

    @property
    def scored(self) -> Mask:
        return self.fitted | self.held_out

    @property
    def longest_run(self) -> int:
        return int(max(run.stop - run.start for run in self.runs))

    @property
    def shares(self) -> Array:
        """(p + r,), each column's weight in the loss. They add up to one."""
        shares = np.append(
            np.full(self.p, _OUTPUTS_SHARE / self.p), np.ones(self.r) / (self.r or 1)
        )
        return np.asarray(shares / shares.sum())

    @property
    def covered(self) -> Mask:
        """(p + r,), the columns with values among both the fitted and the held-out rows."""
        counts = [np.isfinite(self.measured[rows]).sum(0) for rows in (self.fitted, self.held_out)]
        return np.asarray(np.min(counts, axis=0) >= _LEAST_VALUES)

    def filled(self) -> Array:
        """`measured`, with straight lines across each run's missing values."""
        values = self.measured.copy()
        for column in (column for run in self.runs for column in values[run].T):
            known = np.flatnonzero(np.isfinite(column))
            column[:] = np.interp(np.arange(len(column)), known, column[known]) if len(known) else 0
        return values


def records_of(data: Dataset, r: int) -> Records:
    """From a dataset whose first r states have references. No signal may be constant."""
    signals = data.signals
    values = np.hstack([signals.u, signals.y, data.references[:, :r]])
    mean, spread = np.nanmean(values, axis=0), np.nanstd(values, axis=0)
    u, measured = map(
        np.ascontiguousarray, np.hsplit((values - mean) / spread, signals.u.shape[1:])
    )
    runs = [slice(*ends) for ends in pairwise(signals.bounds.tolist())]
    scored = int(data.scored.sum())
    lengths = int(np.clip(scored // 40, 1, WARM_UP)), max(min(len(u) // _BLOCKS, scored // 8), 1)
    short, long = (
        Records(
            u, measured, signals.y.shape[1], runs, data.scored & ~held_out, held_out, mean, spread
        )
        for held_out in (held_out_of(data.scored, length) for length in lengths)
    )
    return long if long.covered.all() else short
