"""Replaying an observer over logs.

The correction acts on the observer and never on the rig, so one log serves every policy.
"""

from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.trainer.replay import kernels
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.kernels import Rows


class Signals(NamedTuple):
    """Runs laid end to end, in absolute values."""

    u: Array  # (N, m)
    y: Array  # (N, p), NaN where missing
    periods: Array  # (p,), zero for an output that does not wrap
    bounds: Rows  # (runs + 1,): run r is rows bounds[r] to bounds[r + 1]
    initial: Array  # (runs, n), the first estimate of each run

    @property
    def age(self) -> Rows:
        """For each row, how many rows of its run come before it."""
        return np.arange(len(self.y)) - np.repeat(self.bounds[:-1], np.diff(self.bounds))

    @property
    def left(self) -> Rows:
        """For each row, how many rows of its run come after it."""
        return np.repeat(self.bounds[1:], np.diff(self.bounds)) - 1 - np.arange(len(self.y))

    def excerpt(self, first: int, end: int, initial: Array) -> "Signals":
        """Some rows as one run, which begins from `initial` (n,)."""
        bounds = np.array([0, end - first])
        return Signals(self.u[first:end], self.y[first:end], self.periods, bounds, initial[None])

    def without(self, readings: Mask) -> "Signals":
        return self._replace(y=np.where(readings, np.nan, self.y))


class Trace(NamedTuple):
    """A replay. Row k of `table` is [x[k], w[k], e[k], x[k|k]]; e is zero where y is missing."""

    table: Array
    n: int

    @property
    def x(self) -> Array:
        return self.table[..., : self.n]

    @property
    def w(self) -> Array:
        return self.table[..., self.n : 2 * self.n]

    @property
    def e(self) -> Array:
        return self.table[..., 2 * self.n : -self.n]

    @property
    def current(self) -> Array:
        return self.table[..., -self.n :]


def replay(
    candidate: Candidate, signals: Signals, probing: Array | None = None, table: Array | None = None
) -> Trace:
    """Run the observer over every run, into any `table`. `probing` (N, n) is added to each w."""
    (dynamics, K, M), s, n = candidate, signals, len(candidate.K)
    table, nothing = (
        np.empty((len(s.y), 3 * n + s.y.shape[1])) if table is None else table,
        np.empty((0, n)),
    )
    M, probing = (nothing if array is None else array for array in (M, probing))
    K, M, u, y, periods, initial, probing = kernels.plain(
        K, M, s.u, s.y, s.periods, s.initial, probing
    )
    model = kernels.packed(dynamics)
    kernels.observe(model, K, M, u, y, periods, initial, probing, s.bounds, table)
    return Trace(table, n)
