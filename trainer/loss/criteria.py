"""What a Kalman filter's noise and parameters are tuned on. Each loss is like a log mean square."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.gains import Varying

_FREEDOM = 5.0  # of Student's t
_WIDTH = 0.75  # its squared scale, over the variance of the normal errors that it fits best
_FORECASTS, _STRETCHES = 100_000, 8  # steps in all, and parts of the logs
_GOLDEN = (5**0.5 - 1) / 2
_STEEPEST = 5.0  # of log S along an axis. Along a log variance, a smooth filter has at most one
_BLOCKS = 12  # neighbouring errors are alike, so only long blocks of them count as independent


class Quadratic(NamedTuple):
    """The fitted loss near a filter: it changes by -2 slope'd + d'curvature d for a move d."""

    curvature: Array
    slope: Array
    scatter: Array  # the covariance that `slope` would have over other logs like these


class Replays(NamedTuple):
    """Of L filters, on N rows."""

    filters: Sequence[Varying]
    now: Array  # (L, N, n)
    e: Array  # (L, N, p), the innovations where there is a reading
    S: Array  # and their variances


def replayed(filters: Sequence[Varying], data: Dataset) -> Replays:
    return Replays(filters, *varying.run(filters, data.signals, "now", "e", "S"))


class Criterion(Protocol):
    def losses(self, replays: Replays) -> Array:
        """(L, 2), on the fitted rows and on the held-out ones."""

    def quadratic(self, replays: Replays, step: float) -> Quadratic:
        """The fitted loss near the first filter. Each of the others is a `step` along one axis."""


class Likelihood:
    """Twice the mean negative log likelihood of the innovations, under Student's t.

    It takes sparse readings as they come, and an outlier weighs little.
    """

    def __init__(self, data: Dataset) -> None:
        present = np.isfinite(data.signals.y)
        self._readings = [present & rows[:, None] for rows in (data.fitted, data.held_out)]

    def losses(self, replays: Replays) -> Array:
        parts = []
        for readings in self._readings:
            e, S = replays.e[:, readings], _WIDTH * replays.S[:, readings]
            terms = np.log(S) + (_FREEDOM + 1) * np.log1p(e**2 / (_FREEDOM * S))
            parts.append(terms.sum(axis=1) / max(terms.shape[1], 1))
        return np.column_stack(parts)

    def quadratic(self, replays: Replays, step: float) -> Quadratic:
        """By Fisher's scoring."""
        e, log_S = replays.e[:, self._readings[0]], np.log(replays.S[:, self._readings[0]])
        by_e, by_S = (_differences(values, step) for values in (e, log_S))
        # Near a singularity, such as an empty tank, a few rows would swamp all the others.
        smooth = np.abs(by_S).max(axis=0, initial=0) < _STEEPEST
        by_e, by_S = by_e * smooth, by_S * smooth
        weights = (_FREEDOM + 1) / (_FREEDOM * _WIDTH * np.exp(log_S[0]) + e[0] ** 2)
        pulls = -by_e * weights * e[0] - by_S * (1 - weights * e[0] ** 2) / 2
        curvature = by_e * weights @ by_e.T + _FREEDOM / (_FREEDOM + 3) / 2 * by_S @ by_S.T
        return _quadratic(curvature / e.shape[1], pulls / e.shape[1])


class References:
    """The mean over the states that have a reference, of the log mean square error of x[k|k]."""

    def __init__(self, data: Dataset) -> None:
        self._states = np.flatnonzero(data.referenced)
        self._rows = np.flatnonzero(data.scored & np.isfinite(data.references).any(axis=1))
        self._truth = data.references[self._rows][:, self._states]
        self._periods, fitted = data.state_periods[self._states], data.fitted[self._rows, None]
        self._rounding = 1e-18 * np.nanmean(self._truth**2, axis=0) + 1e-200
        known = np.array([np.isfinite(self._truth) & rows for rows in (fitted, ~fitted)])
        self._weights = known / np.maximum(known.sum(axis=1, keepdims=True), 1)

    def losses(self, replays: Replays) -> Array:
        means = np.einsum("lsc,gsc->lgc", self._errors(replays) ** 2, self._weights)
        return np.asarray(np.mean(np.log(means + self._rounding), axis=2))

    def by_stretch(self, replays: Replays) -> Array:
        """(L, stretches): the loss on each part of the logs, but for a constant."""
        parts = np.array_split(self._errors(replays) ** 2, _STRETCHES, axis=1)
        sums = np.stack([part.sum(axis=1) for part in parts], axis=1)
        return np.asarray(np.log(sums + self._rounding).mean(axis=2))

    def quadratic(self, replays: Replays, step: float) -> Quadratic:
        """By Gauss and Newton."""
        errors = self._errors(replays)
        means = np.sum(self._weights[0] * errors[0] ** 2, axis=0) + self._rounding
        weights = (self._weights[0] / means / len(means)).ravel()
        errors = errors.reshape(len(errors), -1)
        J = _differences(errors, step)
        return _quadratic(J * weights @ J.T, -J * weights * errors[0])

    def _errors(self, replays: Replays) -> Array:
        errors = self._truth - replays.now[:, self._rows[:, None], self._states]
        return np.where(np.isfinite(self._truth), shortest(errors, self._periods), 0)


class FarForecasts:
    """The errors of the model run on from x[k|k], at every reading up to `furthest` rows later.

    A sensor's error forgets itself in time, and what is then left to gain is the state's error.
    """

    def __init__(self, data: Dataset, resolution: Array, furthest: int) -> None:
        s, self._signals, self._floors = data.signals, data.signals, resolution[:, None] ** 2
        rows = np.flatnonzero(data.scored)
        count = _STRETCHES * int(np.clip(_FORECASTS / furthest, 128, 1024) // _STRETCHES)
        places = np.arange(count) + np.arange(count) * _GOLDEN % 1  # in step with no rhythm
        self._starts = starts = rows[(places * len(rows) / count).astype(int)]
        ahead = np.arange(1, furthest + 1)[:, None]
        self._targets = s.y[np.minimum(starts + ahead, len(s.y) - 1)].transpose(0, 2, 1)
        self._known = np.isfinite(self._targets) & (ahead <= s.left[starts])[:, None]
        self._astray = 10 * np.nanstd(s.y, axis=0)[:, None]

    def by_stretch(self, replays: Replays) -> Array:
        """(L, stretches): the log of the summed squares on each, as a mean over the outputs."""
        pairs, p = zip(replays.filters, replays.now, strict=True), len(self._floors)
        sums = np.array([self._squares(*pair, self._signals.u).sum(axis=0) for pair in pairs])
        sums = sums.reshape(len(sums), p, _STRETCHES, -1).sum(axis=3)
        return np.asarray(np.log(sums + self._floors + 1e-300).mean(axis=1))

    def by_horizon(self, member: Varying, now: Array, u: Array) -> Array:
        """The summed squares (furthest, p) of one filter's forecasts, under the inputs u (N, m)."""
        return np.asarray(self._squares(member, now, u).sum(axis=2))

    def of_no_change(self) -> Array:
        """The same, for the forecast that each output stays as it last was."""
        y, periods = self._signals.y, self._signals.periods
        last = np.maximum.accumulate(np.where(np.isfinite(y), np.arange(len(y))[:, None], 0))
        change = self._targets - y[last[self._starts], np.arange(y.shape[1])].T
        return np.asarray(np.nansum(self._known * shortest(change, periods[:, None]) ** 2, axis=2))

    def _squares(self, member: Varying, now: Array, u: Array) -> Array:
        """(furthest, p, starts), and zero where there is no reading."""
        y = varying.forecast(member, u, self._starts, now[self._starts], len(self._known) + 1)[1:]
        errors, periods = self._targets - y, self._signals.periods
        errors = shortest(errors, periods[:, None]) if periods.any() else errors
        # A forecast that leaves the equations' domain is bad, but not fatal.
        return np.asarray(np.fmin(errors**2, self._astray**2) * self._known)


def _differences(values: Array, step: float) -> Array:
    return np.asarray(np.nan_to_num((values[1:] - values[0]) / step, posinf=0, neginf=0))


def _quadratic(curvature: Array, pulls: Array) -> Quadratic:
    """From each row's share (d, rows) of the slope."""
    blocks = np.array([block.sum(axis=1) for block in np.array_split(pulls, _BLOCKS, axis=1)])
    spread = blocks - blocks.mean(axis=0)
    return Quadratic(curvature, blocks.sum(axis=0), spread.T @ spread)
