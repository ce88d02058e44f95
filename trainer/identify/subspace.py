"""First estimates, by canonical variate analysis of the past against the future."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy.linalg import solve_discrete_are

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.linear import current_gains
from qnnobs.trainer.identify.predictor import Predictor
from qnnobs.trainer.identify.records import Records
from qnnobs.trainer.replay.kernels import Rows

_EDGES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # of blocks of lags, each taken as its mean
_HORIZONS = (4, 16, 64)
_ROWS_FOR_EACH = 5  # regressor


def whitener(values: Array) -> Array:
    """W such that values W, for values (N, d), has uncorrelated columns of unit mean square."""
    squares, directions = np.linalg.eigh(values.T @ values / len(values))
    kept = squares > 1e-13 * squares.max(initial=0)
    return np.asarray(directions[:, kept] / np.sqrt(squares[kept]))


def regression(regressors: Array, targets: Array) -> Array:
    """The least-squares coefficients (d, t), of least norm where the regressors are dependent."""
    W = whitener(regressors)
    return np.asarray(W @ (W.T @ (regressors.T @ targets)) / len(targets))


def residual(regressors: Array, targets: Array) -> Array:
    """What the regressors and a constant leave of the targets."""
    return _affine_fit(regressors, targets)[2]


def inner_rows(records: Records, before: int, after: int) -> Rows:
    """The scored rows that have so many others of their run on each side."""
    inner = np.zeros(len(records.u), bool)
    for run in records.runs:
        inner[run.start + before : max(run.stop - after, 0)] = True
    return np.flatnonzero(inner & records.scored)


def block_means(values: Array, rows: Rows, horizon: int, direction: int) -> Array:
    """Ever longer means of the values before each row (direction -1), or from it on (+1)."""
    sums = np.vstack([np.zeros((1, values.shape[1])), np.cumsum(values, axis=0)])
    blocks = pairwise(direction * edge for edge in _EDGES if edge <= horizon)
    return np.hstack([(sums[rows + b] - sums[rows + a]) / (b - a) for a, b in blocks])


class Variates:
    """Combinations of the past, in the order of how well they predict the future."""

    def __init__(
        self, records: Records, direct: Mask, horizon: int, remembered: int, rows: Rows
    ) -> None:
        """The past holds the inputs, and the first `remembered` of the measured columns."""
        self._records, self._direct, self._rows = records, direct, rows
        self._measured = records.filled()
        known = np.hstack([records.u, self._measured[:, :remembered]])
        past, next_past = (block_means(known, rows + step, horizon, -1) for step in (0, 1))
        future = block_means(self._measured, rows, horizon, 1)
        # What the inputs still to come will cause is no part of the state.
        coming = block_means(records.u, rows, horizon, 1)
        own_past, own_future = residual(coming, past), residual(coming, future)
        W = whitener(own_past)
        correlations = W.T @ (own_past.T @ own_future) @ whitener(own_future)
        weights = W @ np.linalg.svd(correlations, full_matrices=False)[0]
        weights /= (past @ weights).std(axis=0)
        self.count = int(weights.shape[1])
        self._x, self._next = ((each - past.mean(axis=0)) @ weights for each in (past, next_past))

    def predictors(self, order: int) -> Iterator[Predictor]:
        """The model that the first `order` variates follow, with each gain that suits it."""
        if order > self.count:
            return
        records, p, m = self._records, self._records.p, self._records.m
        x, following = self._x[:, :order], self._next[:, :order]
        u, (y, r) = records.u[self._rows], np.hsplit(self._measured[self._rows], [p])
        AB, drift, w = _affine_fit(np.hstack([x, u]), following)
        CD, offset, e = _affine_fit(np.hstack([x, u[:, self._direct]]), y)
        H, r_offset, _ = _affine_fit(x, r)
        A, B, C, D = AB[:, :order], AB[:, order:], CD[:, :order], np.zeros((p, m))
        D[:, self._direct] = CD[:, order:]
        rest = np.linalg.lstsq(np.hstack([np.eye(order) - A, -B]), drift, 1e-6)[0]
        x0, u0 = rest[:order], rest[order:]
        point = u0, offset + C @ x0 + D @ u0, r_offset + H @ x0
        G = regression(y - point[1].T, x - x0.T).T
        for M in _kalman_gains(A, C, np.hstack([w, e])):
            yield Predictor(A, B, C, D, H, M, *point, G)


def all_variates(records: Records, direct: Mask) -> list[Variates]:
    """For each horizon that the rows suffice for, with the references in the past and without."""
    found = []
    for horizon in _HORIZONS:
        rows = inner_rows(records, horizon, horizon)
        regressors = _EDGES.index(horizon) * (2 * records.m + records.p + records.r)
        if len(rows) >= _ROWS_FOR_EACH * regressors:
            for remembered in sorted({records.p, records.p + records.r}):
                found.append(Variates(records, direct, horizon, remembered, rows))
    return found


def rows_needed(m: int, p: int, r: int) -> int:
    """The fewest rows for the shortest horizon."""
    return _ROWS_FOR_EACH * _EDGES.index(_HORIZONS[0]) * (2 * m + p + r)


def _affine_fit(regressors: Array, targets: Array) -> tuple[Array, Array, Array]:
    """The slopes (t, d), the constants (t, 1) and the residuals (N, t)."""
    regressors = np.column_stack([regressors, np.ones(len(targets))])
    found = regression(regressors, targets)
    return found[:-1].T, found[-1:].T, targets - regressors @ found


def _kalman_gains(A: Array, C: Array, noises: Array) -> Iterator[Array]:
    """M for the residuals [w, e] (N, n + p): with their correlation, and without it."""
    n = len(A)
    covariance = noises.T @ noises / len(noises) + 1e-12 * np.eye(noises.shape[1])
    Q, R = covariance[:n, :n], covariance[n:, n:]
    for S in (covariance[:n, n:], np.zeros(C.T.shape)):
        with suppress(ValueError):  # which LinAlgError is too
            P = solve_discrete_are(A.T, C.T, Q, R, s=S)
            yield current_gains(A, C, (A @ P @ C.T + S) @ np.linalg.inv(C @ P @ C.T + R))
