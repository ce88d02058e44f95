"""An observer that stays aligned in time over lost samples and device resets."""

import math
from collections.abc import Sequence

import numpy as np

from qnnobs.hil.link.link import Sample
from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.model.conditions import usable
from qnnobs.runtime.model.dynamics import output_error
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.policy import Policy, prior_in_loop
from qnnobs.runtime.policy.prior import search_for, solve

_MAX_COAST = 100_000  # samples; after a longer loss, start afresh


class Estimator:
    def __init__(self, policy: Policy, current: bool = False) -> None:
        # numba is slow to load, and `record` needs none.
        from qnnobs.runtime.observer.observer import Observer

        model = self._model = policy.model
        self._observer, self._started = Observer(policy), False
        self._u: Sequence[float] = model.u0.tolist()
        self._search = search_for(model, prior_in_loop(policy))
        self._counted = self._observer.rejected
        self._refused = np.zeros(model.p, bool)  # by the gate, in the last sample
        self.rejected = np.zeros(model.p, int)  # readings, over all restarts
        self._current = current
        bars = policy.error_bars
        self._surprised = bool(policy.variances or (bars and bars.innovations is not None))
        self.now: list[float] = []  # x[k|k], if `current`
        self.before: list[float] = []  # x[k], from the samples before this one
        self._after: list[float] = self._first(self._u, model.y0.tolist()).tolist()  # warms NumPy

    def step(self, sample: Sample) -> list[float]:
        """x[k+1]. Inputs that are lost or not finite are held."""
        model, observer, u, held = self._model, self._observer, sample.u, self._u
        if not all(map(math.isfinite, u)):
            u = np.where(np.isfinite(u), u, held).tolist()
        if not self._started or sample.restarted or sample.lost > _MAX_COAST:
            observer.reset(self._first(u, sample.y))
            self._counted = observer.rejected
            self._after, self._started = observer.x.tolist(), True
        elif sample.lost:
            observer.run(np.tile(held, (sample.lost, 1)), np.full((sample.lost, model.p), np.nan))
            self._after = observer.x.tolist()
        self._u, self.before = u, self._after
        if self._current:
            self.now = observer.update(sample.y, u).tolist()
        self._after = observer.step(u, sample.y).tolist()
        if observer.policy.gate:
            self._refused, self._counted = observer.rejected > self._counted, observer.rejected
            self.rejected += self._refused
        return list(self._after)

    @property
    def surprise(self) -> float:
        """NaN for a policy that keeps none."""
        return self._observer.surprise if self._surprised else math.nan

    def deviations(self) -> list[float]:
        """Of x[k+1]; or none, for a policy that has no error bars."""
        return self._observer.deviation.tolist() if self._surprised else []

    def error(self, sample: Sample) -> list[float]:
        """e[k] for the sample just stepped; NaN where the gate rejected the reading."""
        model, x, u, y = self._model, *map(np.array, (self.before, self._u, sample.y))
        with np.errstate(all="ignore"):
            error = output_error(model, self._search.sensor, x, u, y)
        if model.wrap:
            error = shortest(error, model.output_periods)
        error[self._refused] = np.nan
        if model.valid:
            error[np.isnan(usable(model, u, y))] = np.nan
        return list(error)

    def _first(self, u: Sequence[float], y: Sequence[float]) -> Array:
        return solve(self._model, self._search, np.array(u), np.array(y))
