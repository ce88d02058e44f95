"""The errors that a loss can be made of, each on a sample of S rows."""

from functools import lru_cache
from typing import Protocol

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.linear import spectral_radius
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.loss.cost import Weights
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.forecast import forecaster, free_response
from qnnobs.trainer.replay.kernels import Rows
from qnnobs.trainer.replay.replay import Trace
from qnnobs.trainer.replay.sensitivity import Perturbations, jacobian

HORIZON = 96  # the furthest forecast by default, in samples
_MOST_GROWTH = 32


class Term(Protocol):
    known: Mask  # (S, c), where there is something to compare with
    floors: Array  # (c,), a mean square below this is rounding, and no improvement

    def errors(self, dynamics: Dynamics, trace: Trace) -> Array:
        """(S, c), each a target less an estimate."""

    def jacobian(self, dynamics: Dynamics, trace: Trace, perturbations: Perturbations) -> Array:
        """(S or 1, c, d + q), of the estimates by what `sensitivities` follows, and by theta."""

    def reach(self, dynamics: Dynamics) -> Array:
        """(c, n), how an error of the state shows in these errors, near the operating point."""


def useful_horizon(model: Model) -> int:
    """`HORIZON`; or less for an unstable model, whose forecasts are noise after a few doublings."""
    growth = np.log(max(spectral_radius(model.A), 1 + 1e-9))
    return int(np.clip(np.log(_MOST_GROWTH) / growth, 2, HORIZON))


def horizons_up_to(furthest: int) -> Rows:
    """1, 2, 3, 4, 6, 8, 12 and so on, ending on `furthest`."""
    ladder = {step << i for i in range(furthest.bit_length()) for step in (1, 3)}
    return np.array([*sorted(h for h in ladder if h < furthest), furthest], np.int64)


class Forecasts:
    """y[k+h] less the model's forecast from x[k|k], for each horizon h and output.

    A sensor's error forgets itself in time, and what is then left to gain is the state's error.
    For an exact model the Kalman filter minimises all of these at once, so they add no bias.
    """

    def __init__(self, data: Dataset, rows: Rows, horizons: Rows, resolution: Array) -> None:
        s, self._rows, self._horizons = data.signals, rows, horizons
        ahead = s.y[np.minimum(rows[:, None] + horizons, len(s.y) - 1)]
        ahead[s.left[rows, None] < horizons] = np.nan
        self._targets = ahead.reshape(len(rows), -1)
        self.known = np.isfinite(self._targets)
        self.floors, self._periods = (np.tile(v, len(horizons)) for v in (resolution**2, s.periods))
        self._astray = 100 * np.tile(np.nanstd(s.y, axis=0), len(horizons))
        self._forecaster = lru_cache(2)(lambda d: forecaster(d, s.u, rows, horizons))
        self._reach = lru_cache(2)(lambda d: free_response(d, horizons))

    def errors(self, dynamics: Dynamics, trace: Trace) -> Array:
        errors = self._targets - self._forecasts(dynamics, trace.current[self._rows])
        if dynamics.equations:  # a forecast that leaves their domain is bad, but not fatal
            errors = np.where(np.abs(errors) < self._astray, errors, self._astray)
        return shortest(errors, self._periods) if self._periods.any() else errors

    def jacobian(self, dynamics: Dynamics, trace: Trace, perturbations: Perturbations) -> Array:
        if not (dynamics.equations or perturbations.models):
            return self.reach(dynamics)[None]
        return jacobian(self._forecasts, dynamics, trace.current[self._rows], perturbations)

    def reach(self, dynamics: Dynamics) -> Array:
        return self._reach(dynamics)

    def _forecasts(self, dynamics: Dynamics, states: Array) -> Array:
        return self._forecaster(dynamics)(states).reshape(len(states), -1)


class StateErrors:
    """Targets (N, n) for some states, less x[k|k]. They are `unsure` by those variances (n,)."""

    def __init__(
        self, data: Dataset, rows: Rows, targets: Array, states: Mask, unsure: Array | None = None
    ) -> None:
        self._rows, self._states = rows, np.flatnonzero(states)
        self._targets, self._periods = targets[rows][:, states], data.state_periods[states]
        self.known = np.isfinite(self._targets)
        rounding = 1e-18 * np.nanmean(targets[:, states] ** 2, axis=0) + 1e-200
        self.floors = rounding if unsure is None else rounding + unsure[states]

    def errors(self, dynamics: Dynamics, trace: Trace) -> Array:
        return shortest(self._targets - trace.current[self._rows][:, self._states], self._periods)

    def jacobian(self, dynamics: Dynamics, trace: Trace, perturbations: Perturbations) -> Array:
        return np.eye(trace.n, trace.n + len(perturbations.models))[None, self._states]

    def reach(self, dynamics: Dynamics) -> Array:
        return np.eye(len(dynamics.A))[self._states]


class PapersCost:
    """Errors whose squares sum to e'Qe + w'Rw."""

    def __init__(self, rows: Rows, weights: Weights, resolution: Array) -> None:
        self._rows, n, p = rows, len(weights.R), len(weights.Q)
        self._root = np.zeros((n + p, n + p))
        self._root[:n, :n], self._root[n:, n:] = _root(weights.R), _root(weights.Q)
        self.known = np.ones((len(rows), n + p), bool)
        self.floors = np.full(n + p, np.diag(weights.Q) @ resolution**2 / (n + p))

    def errors(self, dynamics: Dynamics, trace: Trace) -> Array:
        return -trace.table[self._rows, trace.n : -trace.n] @ self._root.T

    def jacobian(self, dynamics: Dynamics, trace: Trace, perturbations: Perturbations) -> Array:
        return np.pad(self._root, ((0, 0), (0, len(perturbations.models))))[None]


def _root(weight: Array) -> Array:
    """S with S'S = weight."""
    sizes = np.sqrt(np.diag(weight))
    safe = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(weight / np.outer(safe, safe))
    return np.asarray(np.sqrt(values.clip(0))[:, None] * vectors.T * sizes)
