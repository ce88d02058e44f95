"""What every stage of learning a constant gain shares: the data, the loss and the margin."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.loss.margin import Margin
from qnnobs.trainer.loss.objective import Objective, Replays
from qnnobs.trainer.loss.terms import LogMeanSquares
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.replay import Signals, Trace, replay

MARGIN_SHARE = 0.003  # the weight of the margin's charge beside the error


class Scored(NamedTuple):
    """A candidate and its losses, which are infinite outside the stability margin."""

    candidate: Candidate
    fitted: float
    held_out: float
    penalised: float  # the fitted loss and the margin's charge: what the search minimises


@dataclass(frozen=True, eq=False)
class Problem:
    data: Dataset
    error_term: LogMeanSquares  # the main one of `fitted`
    fitted: Objective
    held_out: Objective  # the same on those rows
    start: Candidate
    correction: Array  # (n,), the typical size of w
    error: Array  # (p,), and of e
    margin: Margin

    @property
    def objective(self) -> Objective:
        return Objective(**self.fitted.terms, margin=(MARGIN_SHARE, self.margin))

    def score(self, candidate: Candidate, margin_share: float = MARGIN_SHARE) -> Scored:
        if (charge := self.margin.charge(candidate)) == math.inf:
            return Scored(candidate, math.inf, math.inf, math.inf)
        replays = replayed([candidate], self.data.signals)
        losses = np.hstack([term.losses(replays) for term in (self.fitted, self.held_out)])
        fitted, held_out = losses.tolist() if np.isfinite(losses).all() else (math.inf, math.inf)
        return Scored(candidate, fitted, held_out, fitted + margin_share * charge)


def replayed(
    candidates: Sequence[Candidate], signals: Signals, probing: Array | None = None
) -> Replays:
    n, (N, p) = len(candidates[0].K), signals.y.shape
    tables = np.empty((len(candidates), N, 3 * n + p))
    for candidate, table in zip(candidates, tables, strict=True):
        replay(candidate, signals, probing, table)
    traces = Trace(tables, n)
    return Replays(candidates, traces.current, traces.e, w=traces.w)
