"""Policy evaluation: the value matrix H of a policy, fitted by the QNN to replayed windows.

X[k]'H X[k] + offset = e[k]'Q e[k] + w[k]'R w[k] + gamma X[k+1]'H X[k+1]
X[k] = [w[k-1] ... w[k-L], e[k-1] ... e[k-L]]
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import RunError
from qnnobs.trainer.loss.cost import Weights, stage_costs
from qnnobs.trainer.qnn.quadratic import features, pack, row_blocks, unknowns, unpack
from qnnobs.trainer.qnn.sdp import Fit, Program
from qnnobs.trainer.replay.kernels import Rows
from qnnobs.trainer.replay.replay import Trace

_MAX_SWEEPS = 200
_ROBUST_ROWS = 1000


class Transitions(NamedTuple):
    X: Array  # (N, d)
    X_next: Array  # (N, d)
    cost: Array  # (N,)


def history(trace: Trace, rows: Rows, window: int) -> Array:
    """[w, e] at each of `rows` and the `window` rows before it; shape (window + 1, N, n + p)."""
    return trace.table[rows - np.arange(window + 1)[:, None], trace.n : -trace.n]


def transitions(lagged: Array, K: Array, cost: Weights | Array) -> Transitions:
    """The Bellman equation's terms, from the `history` of a probed replay of the gains K.

    `cost` is the paper's weights, or else a cost (N,) that is already known for each window.
    The history keeps its probing, but the paper's cost and the next window take the policy's own
    w[k]. With the probed w[k] there, as the paper reads, the fit would be biased.
    """
    n, L = len(K), len(lagged) - 1
    w, e = list(lagged[:, :, :n]), list(lagged[:, :, n:])
    known = np.hstack(w[1:L] + e[:L])
    correction = known @ K.T
    costs = stage_costs(cost.Q, cost.R, e[0], correction) if isinstance(cost, Weights) else cost
    return Transitions(np.hstack(w[1:] + e[1:]), np.hstack([correction, known]), costs)


class Bellman:
    """A policy's transitions in whitened form, and their least-squares summary.

    Whitening frees the fit from units and conditions the SDP. Directions that the windows never
    visit are dropped, which gives the least H where several would fit.
    """

    def __init__(self, data: Transitions, gamma: float) -> None:
        self.gamma = gamma
        self._whiten = _whitening(data.X)
        self._unit = float(data.cost.mean()) or 1.0
        self.X, self.X_next = data.X @ self._whiten, data.X_next @ self._whiten
        self.cost = data.cost / self._unit
        self.size = self.X.shape[1]

        # Means are taken out, which fits the free offset that noise needs.
        M, N = unknowns(self.size), len(self.cost)
        gram, cross, sums = np.zeros((M, M)), np.zeros((M, M + 1)), np.zeros(2 * M + 1)
        for block in row_blocks(N, M):
            now = features(self.X[block]).T
            ahead = np.vstack([features(self.X_next[block]).T, self.cost[block]])
            gram += now @ now.T
            cross += now @ ahead.T
            sums += np.concatenate([now.sum(axis=1), ahead.sum(axis=1)])
        mean, mean_ahead = sums[:M] / N, sums[M:] / N
        self.gram = gram / N - np.outer(mean, mean) + 1e-13 * np.trace(gram) / N * np.eye(M)
        cross = cross / N - np.outer(mean, mean_ahead)
        self.cross, self.cost_cross = cross[:, :M], cross[:, M]

    def fixed_point(self) -> Array:
        """The packed, whitened H at which Lemma 2 would stop with a least-squares fit."""
        return np.asarray(np.linalg.solve(self.gram - self.gamma * self.cross, self.cost_cross))

    def value_matrix(self, packed: Array) -> Array:
        """H in the units of the windows."""
        H = self._unit * self._whiten @ unpack(packed, self.size) @ self._whiten.T
        return (H + H.T) / 2


class Evaluator:
    """Runs Lemma 2 with the network, and counts the solves."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.solves = 0
        self.status: str | None = None  # the solver's, after the last of them

    def __call__(self, bellman: Bellman, tolerance: float) -> Array:
        """Fit the network to cost + gamma V(next) until H changes by less than `tolerance`.

        Raises RunError if the solver fails or H does not settle.
        """
        labels, program = self._prepare(bellman)

        def sweep(packed: Array) -> Array:
            self.solves += 1
            z, self.status = program.solve(labels(packed)).z, program.status
            return z

        floor = {"squared": 1e-5 * bool(self.fit.beta), "huber": 1e-4, "absolute": 1e-2}
        tolerance = max(tolerance, floor[self.fit.loss])  # no finer than the solver's own accuracy
        packed = settle(sweep, bellman.fixed_point(), tolerance)
        if self.fit.semidefinite:  # to the last digit, which no solver reaches
            values, vectors = np.linalg.eigh(unpack(packed, bellman.size))
            packed = pack(vectors * values.clip(0) @ vectors.T)
        return bellman.value_matrix(packed)

    def _prepare(self, bellman: Bellman) -> tuple[Callable[[Array], Array], Program]:
        b, ones = bellman, np.ones(bellman.size)
        if self.fit.loss != "squared":
            # These losses need a constraint for each row, so they take a sample of the rows.
            rows = slice(None, None, -(-len(b.X) // max(_ROBUST_ROWS, 4 * unknowns(b.size))))
            ahead = b.gamma * features(b.X_next[rows])
            program = Program(features(b.X[rows]), ones, self.fit, offset=True)
            return lambda h: b.cost[rows] + ahead @ h, program
        # A triangular factor stands for all the rows, so the SDP does not grow with the log.
        lower = np.linalg.cholesky(b.gram)
        projected = np.linalg.solve(lower, np.column_stack([b.cost_cross, b.gamma * b.cross]))
        program = Program(lower.T, ones, replace(self.fit, beta=self.fit.beta / len(b.X)))
        return lambda h: projected[:, 0] + projected[:, 1:] @ h, program


def settle(sweep: Callable[[Array], Array], h: Array, tolerance: float) -> Array:
    """Repeat h <- sweep(h) until |sweep(h) - h| <= tolerance max(|h|, 1): Lemma 2's stopping rule.

    Each h mixes the last few sweeps (Anderson acceleration), as plain repetition gains only a
    factor gamma at a time.
    """
    results: list[Array] = []
    changes: list[Array] = []
    for _ in range(_MAX_SWEEPS):
        result = sweep(h)
        if np.linalg.norm(result - h) <= tolerance * max(float(np.linalg.norm(result)), 1):
            return result
        results, changes = [*results[-7:], result], [*changes[-7:], result - h]
        mix = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-8)[0]
        h = result - mix @ np.diff(results, axis=0)
    raise RunError("the value matrix did not settle. Lower gamma, or probe more strongly")


def _whitening(X: Array) -> Array:
    """T (d, rank) such that the rows of X T have unit covariance."""
    moments = X.T @ X / len(X)
    sizes = np.sqrt(np.diag(moments))
    sizes[sizes == 0] = 1
    values, vectors = np.linalg.eigh(moments / np.outer(sizes, sizes))
    kept = values > 1e-12 * values[-1]
    return np.asarray(vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None])
