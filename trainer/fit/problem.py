"""What every stage of learning shares: the data, the loss, and the sizes of typical moves."""

import math
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.loss.loss import Loss
from qnnobs.trainer.loss.margin import Margin
from qnnobs.trainer.loss.scales import Scales
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.replay import replay

MARGIN_SHARE = 0.003  # the weight of the margin's charge beside the loss
_RADIUS = 0.99  # of the margin, unless the starting gain is slow

Item = TypeVar("Item")
Result = TypeVar("Result")


class Scored(NamedTuple):
    """A candidate and its losses, which are infinite outside the stability margin."""

    candidate: Candidate
    fitted: float
    held_out: float
    penalised: float  # the fitted loss and the margin's charge: what the search minimises


@dataclass(frozen=True, eq=False)
class Problem:
    data: Dataset
    scales: Scales
    loss: Loss
    start: Candidate
    correction: Array  # (n,), the typical size of w
    error: Array  # (p,), and of e
    margin: Margin

    def score(self, candidate: Candidate, margin_share: float = MARGIN_SHARE) -> Scored:
        if (charge := self.margin.charge(candidate)) == math.inf:
            return Scored(candidate, math.inf, math.inf, math.inf)
        fitted, held_out = self.loss.of(candidate, self.data.signals)
        return Scored(candidate, fitted, held_out, fitted + margin_share * charge)

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Do independent jobs in order, on threads where they are big enough to gain by it."""
        if len(self.data.scored) * len(self.correction) ** 2 < 30_000:
            return [work(item) for item in items]

        def quietly(item: Item) -> Result:
            with np.errstate(all="ignore"):  # a trial may diverge, and each thread has its own
                return work(item)

        with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
            return list(pool.map(quietly, items))


class Moves(NamedTuple):
    """How an observer usually behaves on the logs, by which changes to it are measured."""

    correction: Array  # (n,), the typical size of w
    error: Array  # (p,), and of e
    radius: float


def moves_of(typical: Candidate, data: Dataset, scales: Scales) -> Moves:
    trace, rows = replay(typical, data.signals), data.fitted
    present = np.isfinite(data.signals.y[rows]).sum(axis=0)
    error = np.sqrt(np.sum(trace.e[rows] ** 2, axis=0) / present) + scales.resolution
    # A state that the filter leaves alone still needs a size: a hundredth of the busiest one's.
    visible = np.sqrt(np.mean(trace.w[rows] ** 2, axis=0)) / scales.state
    least = 0.01 * visible.max() + 1e-6 * np.min(error / scales.noise)
    return Moves(np.maximum(visible, least) * scales.state, error, typical.radius)


def posed(data: Dataset, scales: Scales, loss: Loss, start: Candidate, moves: Moves) -> Problem:
    # The slowest mode may take twice as long to settle as that of the start, or the typical one.
    radius = max(_RADIUS, math.sqrt(max(start.radius, moves.radius)))
    margin = Margin(moves.correction, moves.error, radius)
    return Problem(data, scales, loss, start, moves.correction, moves.error, margin)
