"""The terms of which an objective is made, each on some rows of the logs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.implausible import SURPRISE_CAP
from qnnobs.trainer.loss.cost import Weights
from qnnobs.trainer.loss.objective import Quadratic, Replays, from_pulls, slopes
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.kernels import Rows

_FREEDOM = 5.0  # of Student's t
_WIDTH = 0.75  # its squared scale, over the variance of the normal errors that it fits best
_STEEPEST = 5.0  # of log S along an axis. Along a log variance, a smooth filter has at most one


class Likelihood:
    """Twice the mean negative log likelihood of the innovations, under Student's t.

    It takes sparse readings as they come, and an outlier weighs little.
    """

    def __init__(self, data: Dataset, rows: Mask) -> None:
        self._readings = data.readings(rows)

    def losses(self, replays: Replays) -> Array:
        return np.asarray(surprisal(*self._innovations(replays)).mean(axis=1))

    def quadratic(self, replays: Replays, steps: Array) -> Quadratic:
        """By Fisher's scoring."""
        e, S = self._innovations(replays)
        by_e, by_S = slopes(e, steps), slopes(S, steps) / S[0]
        # Near a singularity, such as an empty tank, a few rows would swamp all the others.
        rough = ~(np.abs(by_S).max(axis=0, initial=0) < _STEEPEST)
        by_e[:, rough] = by_S[:, rough] = 0
        weights = (_FREEDOM + 1) / (_FREEDOM * _WIDTH * S[0] + e[0] ** 2)
        pulls = by_e * (-weights * e[0]) - by_S * ((1 - weights * e[0] ** 2) / 2)
        curvature = by_e * weights @ by_e.T + _FREEDOM / (_FREEDOM + 3) / 2 * (by_S @ by_S.T)
        return from_pulls(curvature / e.shape[1], pulls / e.shape[1])

    def _innovations(self, replays: Replays) -> tuple[Array, Array]:
        assert replays.S is not None
        return replays.e[:, self._readings], replays.S[:, self._readings]


def surprisal(e: Array, S: Array) -> Array:
    """Twice the negative log density of each innovation, but for a constant."""
    return np.asarray(np.log(S) + (_FREEDOM + 1) * np.log1p(e**2 / (_FREEDOM * _WIDTH * S)))


class LogMeanSquares:
    """The sum over c errors of share log(mean square + floor + what the logs do not show)."""

    def __init__(self, rows: Rows, known: Mask | Array, shares: Array, floors: Array) -> None:
        """`known` (S, c) is the weight of each error on the S `rows`, and zero if there is none."""
        self.rows, self._floors = rows, floors
        self._weights = known / (known.sum(axis=0) + 1e-300)
        self.shares = (shares := shares * known.any(axis=0)) / (shares.sum() or 1)

    def errors(self, replays: Replays) -> Array:
        """(L, S, c), and finite where there is none."""
        raise NotImplementedError

    def unlogged(self, replays: Replays) -> Array:
        """(L, c), what use will add to each mean square."""
        return np.zeros((len(replays.observers), len(self._floors)))

    def mean_squares(self, replays: Replays) -> Array:
        """(L, c)."""
        return self._means(self.errors(replays), self.unlogged(replays))

    def loss_of(self, means: Array) -> tuple[Array, Array]:
        """Of each mean square, and its slope."""
        return np.log(means), 1 / means

    def losses(self, replays: Replays) -> Array:
        return np.asarray(self.loss_of(self.mean_squares(replays))[0] @ self.shares)

    def weights(self, replays: Replays) -> Array:
        """(S, c), the first observer's loss for each squared error, to first order."""
        return np.asarray(
            self._weights * self.shares * self.loss_of(self.mean_squares(replays)[0])[1]
        )

    def quadratic(self, replays: Replays, steps: Array) -> Quadratic:
        """By Gauss and Newton. The root of an unlogged part counts as one more error."""
        errors, unlogged = self.errors(replays), self.unlogged(replays)
        by_mean = self.shares * self.loss_of(self._means(errors[:1], unlogged[:1])[0])[1]
        roots = np.sqrt(self._weights * by_mean).ravel()
        J, added = slopes(errors, steps) * roots, np.sqrt(unlogged * by_mean)
        curvature, slope, scatter = from_pulls(J @ J.T, J * (-roots * errors[0].ravel()))
        J = slopes(added, steps)
        return Quadratic(curvature + 2 * J @ J.T, slope - J @ added[0], scatter)

    def left_out(self, replays: Replays, steps: Array, curvature: Array) -> Array:
        """(c,), the mean squares if each error had been left out of a fit with this curvature."""
        errors = self.errors(replays)
        J = slopes(errors, steps) * np.sqrt(self.weights(replays)).ravel()
        leverage = np.sum(J * (np.linalg.pinv(curvature, 1e-14) @ J), axis=0)
        apart = errors[:1] / (1 - leverage.reshape(errors[0].shape))
        return np.asarray(self._means(apart, self.unlogged(replays)[:1])[0])

    def _means(self, errors: Array, unlogged: Array) -> Array:
        logged = np.einsum("lsc,lsc,sc->lc", errors, errors, self._weights)
        return np.asarray(logged + self._floors + unlogged)


class StateError(LogMeanSquares):
    """Of x[k|k] against `targets` (N, n), which may be NaN and are `unsure` by those variances.

    `rows` is a mask (N,), or weights (N, n). `unlogged` gives an observer's further mean squares.
    """

    def __init__(
        self,
        data: Dataset,
        rows: Mask | Array,
        targets: Array,
        shares: Array,
        unsure: Array | float = 0.0,
        unlogged: Callable[[Any], Array] | None = None,
    ) -> None:
        weights = rows.reshape(len(rows), -1) * np.isfinite(targets)
        rows = np.asarray(weights.any(axis=1))
        self.known, self._unlogged = weights[rows] > 0, unlogged
        self._targets, self._periods = np.nan_to_num(targets[rows]), data.state_periods
        rounding = 1e-18 * np.max(self._targets**2, axis=0, initial=0) + 1e-200
        super().__init__(np.flatnonzero(rows), weights[rows], shares, rounding + unsure)

    def errors(self, replays: Replays) -> Array:
        errors = self._targets - replays.now[:, self.rows]
        return shortest(errors, self._periods) if self._periods.any() else errors

    def unlogged(self, replays: Replays) -> Array:
        if not self._unlogged:
            return super().unlogged(replays)
        return np.array([*map(self._unlogged, replays.observers)])


class PapersCost(LogMeanSquares):
    """The logarithm of the mean of e'Qe + w'Rw, whose errors share one sum."""

    def __init__(self, rows: Mask, weights: Weights, resolution: Array) -> None:
        self._roots, size = (
            (_root(weights.Q).T, _root(weights.R).T),
            len(weights.Q) + len(weights.R),
        )
        floors = np.full(size, np.diag(weights.Q) @ resolution**2 / size)
        super().__init__(
            np.flatnonzero(rows), np.ones((rows.sum(), size), bool), np.ones(size), floors
        )

    def errors(self, replays: Replays) -> Array:
        assert replays.w is not None
        pairs = zip((replays.e, replays.w), self._roots, strict=True)
        return np.concatenate([values[:, self.rows] @ root for values, root in pairs], axis=2)

    def _means(self, errors: Array, unlogged: Array) -> Array:
        means = super()._means(errors, unlogged)
        return np.broadcast_to(means.mean(axis=1, keepdims=True), means.shape)


class Consistency:
    """The mean over the outputs of log(mean e^2 / S)^2: zero if S is as large as it should be."""

    def __init__(self, data: Dataset, rows: Mask, sharing: Array) -> None:
        self._readings, self._sharing = data.readings(rows), sharing

    def logarithms(self, replays: Replays) -> Array:
        """(L, p)."""
        assert replays.S is not None
        squares = np.minimum(replays.e**2 / replays.S, SURPRISE_CAP)
        return np.asarray(
            np.log(np.mean(squares, axis=1, where=self._readings) @ self._sharing + 1e-300)
        )

    def losses(self, replays: Replays) -> Array:
        return np.asarray(np.mean(self.logarithms(replays) ** 2, axis=1))

    def quadratic(self, replays: Replays, steps: Array) -> Quadratic:
        errors = self.logarithms(replays) / np.sqrt(self._readings.shape[1])
        J = slopes(errors, steps)
        return Quadratic(J @ J.T, -J @ errors[0], np.zeros((len(J), len(J))))


def _root(weight: Array) -> Array:
    """S with S'S = weight."""
    sizes = np.sqrt(np.diag(weight))
    safe = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(weight / np.outer(safe, safe))
    return np.asarray(np.sqrt(values.clip(0))[:, None] * vectors.T * sizes)
