"""The last samples of a run, for showing them. Its memory does not grow."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qnnobs.hil.link.link import Sample
from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.wrapping import shortest

KEPT = 20_000  # samples


class Stretch(NamedTuple):
    """N samples. What is not known is NaN."""

    time: Array  # (N,), in seconds from the first sample of the run
    u: Array  # (N, m)
    y: Array  # (N, p)
    x: Array  # (N, n), x[k], as in a recording
    deviations: Array  # (N, n)
    truth: Array  # (N, n), the nearest turn of it for a state that wraps


class History:
    """One thread may `add` while another takes the `last`. `truth` gives a simulator's states."""

    def __init__(self, model: Model, truth: Callable[[], Mapping[str, float]] = dict) -> None:
        self._model, self._truth, self._count, self._samples = model, truth, 0, -1
        self._ends = np.cumsum([1, model.m, model.p, model.n, model.n, model.n])
        self._rows, self._unknown = np.empty((KEPT + 1, self._ends[-1])), [math.nan] * model.n

    def add(self, sample: Sample, x: Sequence[float], deviations: Sequence[float]) -> None:
        """Without an observer, x and the deviations are empty."""
        self._samples += 1 + sample.lost  # a board's own clock starts again at a reset
        known = self._truth()
        truth = [known.get(name, math.nan) for name in self._model.states]
        row = (*sample.u, *sample.y, *(x or self._unknown), *(deviations or self._unknown), *truth)
        self._rows[self._count % len(self._rows)] = self._samples * self._model.dt, *row
        self._count += 1

    def last(self, samples: int = KEPT) -> Stretch:
        end = self._count
        rows = self._rows[np.arange(max(end - min(samples, KEPT), 0), end) % len(self._rows)]
        time, u, y, x, deviations, truth = np.hsplit(rows, self._ends[:-1])
        with np.errstate(all="ignore"):
            turned = x + shortest(truth - x, self._model.state_periods)
        return Stretch(time[:, 0], u, y, x, deviations, np.where(np.isnan(x), truth, turned))
