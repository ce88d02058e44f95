"""An estimator's RMS errors on any set of rows."""

import copy
from functools import cached_property

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.network.replaying import corrected
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import Estimator, trace_of
from qnnobs.trainer.replay.forecast import forecaster, horizons_up_to

_MOST_FORECASTS = 20_000


class Scoring:
    """For the `rows` (N,), or any part of them, with forecasts of up to `horizon` samples."""

    def __init__(self, data: Dataset, rows: Mask, horizon: int) -> None:
        self.data, starts = data, np.flatnonzero(rows)
        self.starts = starts[:: -(-len(starts) // _MOST_FORECASTS) | 1]
        s, self.horizons = data.signals, horizons_up_to(horizon)
        self.targets = s.y[np.minimum(self.starts[:, None] + self.horizons, len(s.y) - 1)]
        self.targets[s.left[self.starts, None] < self.horizons] = np.nan


class Score:
    """Each error is NaN where the rows have nothing to compare with."""

    def __init__(self, estimator: Estimator, scoring: Scoring) -> None:
        self._dynamics, self._scoring, self._data = estimator.dynamics, scoring, scoring.data
        self.trace = trace_of(estimator, scoring.data.signals)

    def corrected_by(self, policy: Policy) -> "Score":
        """With the policy's network, which leaves the innovations as they are."""
        other = copy.copy(self)
        other.trace = corrected(policy, self.trace, self._data.signals)
        vars(other).pop("_ahead", None)
        return other

    def states(self, rows: Mask) -> Array:
        """(n,), of x[k|k] against the references."""
        truth = self._data.references[rows]
        errors = shortest(truth - self.trace.current[rows], self._data.state_periods)
        return rms(errors, np.isfinite(truth))

    def outputs(self, rows: Mask) -> Array:
        """(p,), one sample ahead."""
        return rms(self.trace.e[rows], np.isfinite(self._data.signals.y[rows]))

    def residuals(self, rows: Mask) -> Array:
        """(p,), of each reading less what x[k|k] says that it should be."""
        s = self._data.signals
        fitted = self._dynamics.measure(self.trace.current[rows], s.u[rows])
        return rms(shortest(s.y[rows] - fitted, s.periods), np.isfinite(s.y[rows]))

    def forecasts(self, rows: Mask) -> Array:
        """(p,), as a geometric mean over the horizons that land on a reading."""
        part = rows[self._scoring.starts]
        known = np.isfinite(self._scoring.targets[part])
        ahead, reached = rms(self._ahead[part], known), known.any(axis=0)
        return np.asarray(
            np.exp(np.sum(np.log(ahead), axis=0, where=reached) / reached.sum(axis=0))
        )

    @cached_property
    def _ahead(self) -> Array:
        s, starts = self._data.signals, self._scoring.starts
        ahead = forecaster(self._dynamics, s.u, starts, self._scoring.horizons)
        errors = self._scoring.targets - ahead(self.trace.current[starts])
        if self._dynamics.equations:  # a forecast that leaves their domain is bad, but not fatal
            errors = np.where(np.abs(errors) < (astray := 100 * self._data.spreads), errors, astray)
        return shortest(errors, s.periods)


def rms(errors: Array, known: Mask) -> Array:
    return np.asarray(np.sqrt(np.sum(errors**2, axis=0, where=known) / known.sum(axis=0)))


def ratio(ours: Array, theirs: Array, floor: float = 1e-100) -> float | None:
    """The geometric mean of the ratios; None if there are none, and infinite if ours diverged.

    Errors below `floor` are rounding, and count as equal.
    """
    if not (known := np.isfinite(theirs)).any():
        return None
    ratios = (np.nan_to_num(ours[known], nan=np.inf, posinf=np.inf) + floor) / (
        theirs[known] + floor
    )
    return float(np.exp(np.mean(np.log(ratios))))
