"""The errors of forecasts: the model run on from x[k|k], against the readings that follow.

A sensor's error forgets itself in time, and what is then left to gain is the state's error. For an
exact model the Kalman filter minimises the error at every horizon at once.
"""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.loss.objective import Replays, finite_part
from qnnobs.trainer.loss.terms import LogMeanSquares
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.replay.kernels import Rows

_GOLDEN = (5**0.5 - 1) / 2


class Forecasts:
    """From about `count` fitted rows, to each output's first reading at or past each horizon."""

    def __init__(self, data: Dataset, horizons: Rows, count: int) -> None:
        s, rows = data.signals, np.flatnonzero(data.fitted)
        places = np.arange(count) + np.arange(count) * _GOLDEN % 1  # in step with no rhythm
        self.starts = starts = np.unique(rows[(places * len(rows) / count).astype(int)])
        N, p = s.y.shape
        following = np.where(np.isfinite(s.y), np.arange(N)[:, None], N - 1)
        following = np.minimum.accumulate(following[::-1])[::-1]
        targets = following[np.minimum(starts[:, None] + horizons, N - 1)]
        ahead, self._outputs = targets - starts[:, None, None], np.arange(p)
        self._readings, self._signals = s.y[targets, self._outputs], s
        reach = np.minimum(s.left[starts], 2 * horizons[-1])[:, None, None]
        self.known = (horizons[:, None] <= ahead) & (ahead <= reach) & data.fitted[targets]
        self.known &= np.isfinite(self._readings)
        self._ahead, self.variances = ahead * self.known, np.nanvar(s.y, axis=0) + data.drifts**2

    def errors(self, member: Varying, x: Array, u: Array | None = None) -> Array:
        """(starts, horizons, p), from the states x (starts, n), and zero where there is none."""
        s = self._signals if u is None else self._signals._replace(u=u)
        y = varying.forecast(member, s, self.starts, x, self._ahead.max() + 1)
        errors = self._readings - y[np.arange(len(x))[:, None, None], self._ahead, self._outputs]
        # A forecast that leaves the equations' domain is bad, but not fatal.
        astray = 30 * np.sqrt(self.variances)
        errors = np.fmin(shortest(errors, s.periods).clip(-astray), astray)
        return np.where(self.known, errors, 0)

    def losses(self, errors: Array) -> Array:
        """(horizons,), the mean over the outputs of the log mean square, as `useful` has it."""
        means = np.sum(errors**2, axis=0) / np.maximum(self.known.sum(axis=0), 1)
        return np.asarray(np.mean(np.log(useful(means, self.variances) + 1e-300), axis=1))


def useful(means: Array, variances: Array) -> Array:
    """Mean squares, levelled off at the outputs' variances: one useless forecast is as another."""
    return means / (1 + means / variances)


class ForecastError(LogMeanSquares):
    """To first order about the forecasts of one filter, from its estimates `now` (N, n)."""

    def __init__(
        self, forecasts: Forecasts, member: Varying, now: Array, steps: Array, floors: Array
    ) -> None:
        """`steps` (n,) are small moves of the states, and `floors` (p,) the outputs' rounding."""
        self._x, self._periods = now[forecasts.starts], member.model.state_periods
        first, S = forecasts.errors(member, self._x), len(self._x)
        moved = np.array([forecasts.errors(member, self._x + d) - first for d in np.diag(steps)])
        self._errors = first.reshape(S, -1)
        self._slopes = finite_part(moved.reshape(len(steps), S, -1).swapaxes(0, 1) / steps[:, None])
        self._variances, floors = np.tile([forecasts.variances, floors], first.shape[1])
        known = forecasts.known.reshape(S, -1)
        super().__init__(forecasts.starts, known, np.ones(len(floors)), floors)

    def errors(self, replays: Replays) -> Array:
        moves = shortest(replays.now[:, self.rows] - self._x, self._periods).swapaxes(0, 1)
        return np.asarray(self._errors + (moves @ self._slopes).swapaxes(0, 1))

    def loss_of(self, means: Array) -> tuple[Array, Array]:
        return np.log(useful(means, self._variances)), 1 / means / (1 + means / self._variances)
