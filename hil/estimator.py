"""An observer that stays aligned in time over lost samples and device resets."""

import math
from collections.abc import Sequence

import numpy as np

from qnnobs.hil.link import Sample
from qnnobs.runtime.model import nearest_state
from qnnobs.runtime.policy import Policy

_MAX_COAST = 100_000  # samples; after a longer loss, start afresh


class Estimator:
    def __init__(self, policy: Policy) -> None:
        from qnnobs.runtime.observer import Observer  # numba is slow to load; `record` needs none

        model = self._model = policy.model
        self._observer, self._started = Observer(policy), False
        self._u: Sequence[float] = model.u0.tolist()
        self._gains = np.hstack([model.C, model.D])
        self._offset = model.y0 - self._gains @ np.append(model.x0, model.u0)
        self.before: list[float] = []  # x[k], from the samples before this one
        self._after: list[float] = nearest_state(model, model.u0, model.y0).tolist()  # warms NumPy

    def step(self, sample: Sample) -> list[float]:
        """x[k+1]. Inputs that are lost or not finite are held."""
        model, observer, u, held = self._model, self._observer, sample.u, self._u
        if not all(map(math.isfinite, u)):
            u = np.where(np.isfinite(u), u, held).tolist()
        if not self._started or sample.restarted or sample.lost > _MAX_COAST:
            observer.reset(nearest_state(model, np.array(u), np.array(sample.y)))
            self._after, self._started = observer.x.tolist(), True
        elif sample.lost:
            observer.run(np.tile(held, (sample.lost, 1)), np.full((sample.lost, model.p), np.nan))
            self._after = observer.x.tolist()
        self._u, self.before = u, self._after
        self._after = observer.step(u, sample.y).tolist()
        return list(self._after)

    def error(self, sample: Sample) -> list[float]:
        """e[k] for the sample just stepped."""
        return list(sample.y - self._offset - self._gains @ [*self.before, *self._u])
