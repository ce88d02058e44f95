"""How a varying gain fares from wrong starts along the logs, and the rules that bring it back."""

from itertools import product
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.linear import observability
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.runtime.model.model import Model, hidden_states
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.prior import search_for, solve
from qnnobs.trainer.kalman.initial_state import roaming
from qnnobs.trainer.kalman.tuning import Tuning
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.gains import Varying

_STARTS = 48
_LOST = (90.0, 40.0, 10.0)  # the surprises to choose from. The highest does least harm in a shake
_ANNEALING = (1e3, 1e5)
_ABOVE_TRAINING = 1.5  # times the largest surprise in the logs, which must not count as lost
_WORTH_LOWERING = 0.2  # in the log mean square error after a start
AS_SAFE = 4  # more failures than the safest has, which chance could explain
_CALM = 2.0  # a surprise
_FOUND = 0.25  # of a state's spread


class Outcome(NamedTuple):
    lost: float  # the surprise at which to raise the covariance
    annealing: float | None
    tried: int
    failures: int
    rows: int  # allowed for each
    slipped: Mask  # (n,), the states that ended a whole period away, on some of them

    def applied_to(self, member: Varying) -> Varying:
        return member.with_variances(lost=self.lost, annealing=self.annealing)


class ColdStarts:
    """Starts as `Observer.start` makes them, half of them with each hidden angle the wrong way."""

    def __init__(self, tuning: Tuning) -> None:
        model, data, s = tuning.model, tuning.data, tuning.data.signals
        rng = np.random.default_rng(0)
        self._length = max(int(min(4 * data.warm_up.max(), 0.75 * s.left.max())), 4)
        self._rows = rng.choice(np.flatnonzero(s.left >= min(self._length, s.left.max())), _STARTS)
        self._rows[1::4] = rng.choice(s.bounds[:-1], _STARTS // 4)  # as the runs themselves began
        search = search_for(model, tuning.prior)
        self._x = np.array([solve(model, search, s.u[k], s.y[k]) for k in self._rows])
        (now,) = varying.run_one(tuning.filter, s, "now")
        turned = np.isin(np.arange(model.n), hidden_states(model)) & (data.state_periods > 0)
        wrong = now[self._rows] + data.state_periods * rng.uniform(0.3, 0.7, (_STARTS, 1))
        self._x[::2, turned] = wrong[::2, turned]

    def outcome(self, tuning: Tuning) -> Outcome:
        """Under the mildest rules with which it comes back about as well as under any."""
        data, s, member, length = tuning.data, tuning.data.signals, tuning.filter, self._length
        now, variances = varying.run_one(member, s, "now", "variances")
        (surprise,) = varying.run_one(member.with_variances(lost=_LOST[0]), s, "surprise")
        usual = np.median(variances[data.scored], axis=0)
        along = now[np.minimum(self._rows[:, None] + np.arange(length // 4, length), len(now) - 1)]
        least = min(_ABOVE_TRAINING * _largest(surprise[:, 0], data), _LOST[0])
        thresholds, found = sorted({max(size, least) for size in _LOST}, reverse=True), []
        for annealing, lost in product(_annealings(tuning.model), thresholds):
            tried = member.with_variances(lost=lost, annealing=annealing)
            x, own = varying.restarted_at(tried, s, self._rows, self._x, length)
            # A state that is revealed slowly or never, and is known to be, has not been lost.
            unsure = np.maximum(usual, own[:, -length // 4 :].min(axis=1))
            near = _FOUND * tuning.spreads + 3 * np.sqrt(unsure)
            apart = x[:, length // 4 :] - along
            squares, periods = shortest(apart, data.state_periods) ** 2, data.state_periods
            failures = np.any(~(squares[:, -length // 4 :].mean(axis=1) <= near**2), axis=1).sum()
            slipped = np.any(np.abs(apart[:, -1]) > 0.75 * periods, axis=0) & (periods > 0)
            loss = np.nan_to_num(np.mean(np.log(usual + squares.mean(axis=1))), nan=np.inf)
            found.append((loss, Outcome(lost, annealing, _STARTS, int(failures), length, slipped)))
        fewest = min(outcome.failures for _, outcome in found)
        found = [pair for pair in found if pair[1].failures <= fewest + AS_SAFE]
        best = min(loss for loss, _ in found)
        return next(outcome for loss, outcome in found if not loss > best + _WORTH_LOWERING)


def _annealings(model: Model) -> tuple[float | None, ...]:
    """A linear model has no false solutions.

    Starting afresh would lose a state that is unseen, or one that has roamed far away.
    """
    unseen, far = observability(model.A, model.C)[1], roaming(model) & (model.state_periods == 0)
    return (None, *_ANNEALING) if is_nonlinear(model) and not (unseen or far.any()) else (None,)


def _largest(surprise: Array, data: Dataset) -> float:
    """On the rows of each run from when the filter has found its way."""
    calm = np.cumsum(data.scored & (surprise < _CALM))
    bounds = data.signals.bounds
    found = calm > np.repeat(np.append(0, calm)[bounds[:-1]], np.diff(bounds))
    return float(surprise[found & data.scored].max(initial=0))
