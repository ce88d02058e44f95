"""What every stage of learning shares: the data, the defaults drawn from it, and the score."""

import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.linear import observer_radius, settling_samples
from qnnobs.runtime.model import Model, hidden_states
from qnnobs.trainer.learn import objective
from qnnobs.trainer.learn.cost import Weights
from qnnobs.trainer.learn.kalman import Sizes, sizes_of, tune
from qnnobs.trainer.learn.margin import Margin
from qnnobs.trainer.learn.objective import Objective
from qnnobs.trainer.replay.dataset import WARM_UP, Dataset, with_settling
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.replay import replay

MARGIN_SHARE = 0.003  # the weight of the margin's charge beside the loss

Item = TypeVar("Item")
Result = TypeVar("Result")


class Scored(NamedTuple):
    """A candidate and its losses, which are infinite outside the stability margin."""

    candidate: Candidate
    fitted: float
    held_out: float
    penalised: float  # the fitted loss and the margin's charge: what the search minimises
    freedom: float = 0.0  # the effective number of gains that were fitted


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    data: Dataset
    kalman: Array  # (n, p), the tuned Kalman gain
    start: Array  # (n, p), the user's gain or else that one
    correction: Array  # (n,), the typical size of w under the tuned Kalman filter
    error: Array  # (p,), and of e
    sizes: Sizes
    weights: Weights
    objective: Objective
    margin: Margin

    def with_gains(self, K: Array) -> Candidate:
        return Candidate(self.model.A, self.model.B, K)

    def score(self, candidate: Candidate, margin_share: float = MARGIN_SHARE) -> Scored:
        if (charge := self.margin.charge(candidate)) == math.inf:
            return Scored(candidate, math.inf, math.inf, math.inf)
        residuals = self.objective.residuals(replay(candidate, self.data.signals))
        fitted = self.objective.loss(residuals, self.data.fitted)
        held_out = self.objective.loss(residuals, self.data.held_out)
        return Scored(candidate, fitted, held_out, fitted + margin_share * charge)

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Do independent jobs in order, on threads where they are big enough to gain by it."""
        if len(self.data.scored) * self.model.n**2 < 30_000:
            return [work(item) for item in items]
        with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
            return list(pool.map(work, items))


def has_own_cost(model: Model) -> bool:
    """Whether the user has weighted the cost, which then replaces the default loss."""
    return model.Q is not None or model.R is not None


def prepare(model: Model, data: Dataset) -> Problem:
    """Tune a Kalman filter, and derive from it whatever the model leaves open."""
    sizes = sizes_of(model, data)
    gain, data = tune(model, data, sizes)
    radius = observer_radius(model.A, model.C, gain)
    allowed = _rows_to_settle(model, data, radius)
    data = with_settling(data, settling_samples(radius), allowed, sizes.state, sizes.noise)
    trace = replay(Candidate(model.A, model.B, gain), data.signals)
    present = np.isfinite(data.signals.y[data.fitted]).sum(axis=0)
    error = np.sqrt(np.sum(trace.e[data.fitted] ** 2, axis=0) / present) + sizes.resolution
    # A state that the filter leaves alone still needs a size: a hundredth of the busiest one's.
    visible = np.sqrt(np.mean(trace.w[data.fitted] ** 2, axis=0)) / sizes.state
    least = 0.01 * visible.max() + 1e-6 * np.min(error / sizes.noise)
    correction = np.maximum(visible, least) * sizes.state

    start = gain if model.start is None else model.start
    Q = np.diag(error**-2) if model.Q is None else model.Q
    R = (
        0.1 * np.mean(np.diag(Q) * error**2) * np.diag(correction**-2)
        if model.R is None
        else model.R
    )
    # Look about twice as far ahead as the Kalman filter remembers.
    gamma = min(max(math.sqrt(radius), 0.8), 0.95) if model.gamma is None else model.gamma
    weights = Weights(Q, R, gamma)

    if has_own_cost(model):
        terms = [objective.cost_term(data, weights, sizes.resolution)]
    else:
        terms = objective.output_terms(data, sizes.resolution)
        if not data.referenced[hidden_states(model)].all():
            terms += objective.forecast_terms(data, model, sizes.resolution)
    terms += objective.reference_terms(data, hidden_states(model))

    # The slowest mode may take four times that, or twice as long as that of the starting gain.
    slowest = max(radius, observer_radius(model.A, model.C, start))
    margin = Margin(model.C, correction, error, max(1 - 1 / allowed, math.sqrt(slowest)))
    return Problem(
        model, data, gain, start, correction, error, sizes, weights, Objective.of(terms), margin
    )


def _rows_to_settle(model: Model, data: Dataset, kalman_radius: float) -> int:
    """How long an observer may take to recover from a cold start."""
    if not data.referenced.any():
        return WARM_UP
    # A state that follows its reference finds its level only as the rig moves, so allow a cycle.
    pace = np.abs(np.log(np.linalg.eigvals(model.A).astype(complex) + 1e-300)).max()
    cycle = min(math.tau / (pace + 1e-300), len(data.scored) / 8)
    return round(max(WARM_UP, 2 * settling_samples(kalman_radius), cycle))
