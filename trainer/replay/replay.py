"""Replaying an observer over logs, and the sensitivity of the replay to its gains.

The correction acts on the observer and never on the rig, so one log serves every policy. These
kernels take any size, so that training compiles once. They check no bounds.
"""

from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from qnnobs.runtime.arrays import Array, Mask
from qnnobs.runtime.jit import compiled
from qnnobs.trainer.replay.gains import Candidate


class Signals(NamedTuple):
    """Runs laid end to end, about the operating point."""

    C: Array  # (p, n)
    u: Array  # (N, m)
    y: Array  # (N, p), less D u; NaN where missing
    bounds: NDArray[np.int64]  # (runs + 1,): run r is rows bounds[r] to bounds[r + 1]
    initial: Array  # (runs, n), the first estimate of each run

    def silenced(self) -> "Signals":
        """The same runs and missing samples, with every signal at zero."""
        return self._replace(u=0 * self.u, y=0 * self.y, initial=0 * self.initial)


class Trace(NamedTuple):
    """A replay. Row k of `table` is [x[k], w[k], e[k]], and e is zero where y is missing."""

    table: Array
    n: int

    @property
    def x(self) -> Array:
        return self.table[:, : self.n]

    @property
    def w(self) -> Array:
        return self.table[:, self.n : 2 * self.n]

    @property
    def e(self) -> Array:
        return self.table[:, 2 * self.n :]


def replay(candidate: Candidate, signals: Signals, probing: Array | None = None) -> Trace:
    """Run the observer over every run. `probing` (N, n) is added to each correction."""
    n = len(candidate.A)
    table = np.empty((len(signals.y), 2 * n + len(signals.C)))
    noise = np.empty((0, n)) if probing is None else probing
    A, B, K, C, u, y, initial, noise = _plain(
        *candidate, signals.C, signals.u, signals.y, signals.initial, noise
    )
    _replay(A, B, K, C, u, y, initial, noise, signals.bounds, table)
    return Trace(table, n)


def normal_equations(
    candidate: Candidate,
    signals: Signals,
    trace: Trace,
    G: Array,
    residuals: Array,
    counted: Mask,
    free_model: bool,
) -> tuple[Array, Array]:
    """J'J and J'r for residuals r[k] = target[k] - G [x[k], w[k], e[k]], where J = -dr/dtheta.

    G is (c, 2n + p), and `residuals` and `counted` are (N, c). theta is K by rows, followed by
    [A, B] by rows if `free_model`.
    """
    A, B, K = candidate
    size = K.size + (A.size + B.size) * free_model
    products = np.zeros((size + 1, size + 1))
    A, K, C, u, y, G, residuals = _plain(A, K, signals.C, signals.u, signals.y, G, residuals)
    counted = np.ascontiguousarray(counted)
    _accumulate(A, K, C, u, y, trace.table, G, residuals, counted, signals.bounds, products)
    return products[:size, :size], products[:size, size]


def _plain(*arrays: Array) -> list[Array]:
    """Writable and contiguous: any other kind of array would make numba compile again."""
    return [a if a.flags.carray else np.array(a, order="C") for a in arrays]


@compiled
def _replay(
    A: Array,
    B: Array,
    K: Array,
    C: Array,
    u: Array,
    y: Array,
    initial: Array,
    probing: Array,
    bounds: NDArray[np.int64],
    table: Array,
) -> None:
    (p, n), m = C.shape, B.shape[1]
    L = (K.shape[1] + n) // (n + p)
    for run in range(len(initial)):
        first, end = bounds[run], bounds[run + 1]
        for i in range(n):
            table[first, i] = initial[run, i]
        for k in range(first, end):
            seen = False
            for i in range(p):
                error = 0.0
                if np.isfinite(y[k, i]):
                    seen = True
                    error = y[k, i]
                    for j in range(n):
                        error -= C[i, j] * table[k, j]
                table[k, 2 * n + i] = error
            for i in range(n):
                w = probing[k, i] if len(probing) else 0.0
                for lag in range(min(L, k - first + 1) if seen else 0):
                    for j in range(n if lag else 0):
                        w += K[i, (lag - 1) * n + j] * table[k - lag, n + j]
                    for j in range(p):
                        w += K[i, (L - 1) * n + lag * p + j] * table[k - lag, 2 * n + j]
                table[k, n + i] = w
                if k + 1 < end:
                    x = 0.0
                    for j in range(n):
                        x += A[i, j] * table[k, j]
                    for j in range(m):
                        x += B[i, j] * u[k, j]
                    table[k + 1, i] = x + w


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _add(target: Array, row: int, factor: float, source: Array, source_row: int) -> None:
    if factor != 0.0:
        for t in range(source.shape[1]):
            target[row, t] += factor * source[source_row, t]


@compiled
def _accumulate(
    A: Array,
    K: Array,
    C: Array,
    u: Array,
    y: Array,
    table: Array,
    G: Array,
    residuals: Array,
    counted: Mask,
    bounds: NDArray[np.int64],
    products: Array,
) -> None:
    """Differentiate the recursion of `_replay`, and add [J, r]'[J, r] to `products` in blocks."""
    (p, n), m = C.shape, u.shape[1]
    width, size = K.shape[1], len(products) - 1
    L, signals = (width + n) // (n + p), 2 * n + p
    slots = L + 1  # a ring of the derivatives of [x, w, e]: the window, and the coming sample
    block, filled = np.zeros((256 + len(G), size + 1)), 0

    for run in range(len(bounds) - 1):
        first = bounds[run]
        d = np.zeros((slots * signals, size))
        for k in range(first, bounds[run + 1]):
            now, coming = k % slots * signals, (k + 1) % slots * signals
            seen = False
            for i in range(p):
                if np.isfinite(y[k, i]):
                    seen = True
                    for j in range(n):
                        _add(d, now + 2 * n + i, -C[i, j], d, now + j)
            for lag in range(min(L, k - first + 1) if seen else 0):
                then = (k - lag) % slots * signals
                for j in range(0 if lag else n, n + p):
                    column = (lag - 1) * n + j if j < n else (L - 1) * n + lag * p + j - n
                    for i in range(n):
                        _add(d, now + n + i, K[i, column], d, then + n + j)
                        d[now + n + i, i * width + column] += table[k - lag, n + j]

            for i in range(signals):
                for t in range(size):
                    d[coming + i, t] = d[now + n + i, t] if i < n else 0.0
            for i in range(n):
                for j in range(n):
                    _add(d, coming + i, A[i, j], d, now + j)
                for j in range(n + m if size > n * width else 0):
                    d[coming + i, n * width + i * (n + m) + j] += (
                        table[k, j] if j < n else u[k, j - n]
                    )

            for c in range(len(G)):
                if counted[k, c]:
                    for j in range(signals):
                        _add(block, filled, G[c, j], d, now + j)
                    block[filled, size] = residuals[k, c]
                    filled += 1
            if filled >= 256 or k == len(y) - 1:
                square = np.dot(block.T, block)
                for i in range(size + 1):
                    for t in range(size + 1):
                        products[i, t] += square[i, t]
                block.fill(0.0)
                filled = 0
