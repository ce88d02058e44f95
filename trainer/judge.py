"""Whether a candidate has earned its place over the starting gain."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.arrays import Array, Mask
from qnnobs.trainer.dataset import WARM_UP, age, cold_started
from qnnobs.trainer.gains import Candidate
from qnnobs.trainer.replay import Signals, replay
from qnnobs.trainer.task import Scored, Task, has_own_cost

_LUCK = 4.0  # over N rows, chance alone lowers a loss by up to about this / N
_OPTIMISM = 3.0  # and each fitted gain flatters it by this / N: Akaike's 2, with room to spare
_MAX_STATE_SHIFT = 0.5  # of a state's own spread


class _Trial(NamedTuple):
    signals: Signals
    rows: Mask
    allowance: float  # how much more loss than the starting gain's is tolerated


class Judge:
    """Ranks candidates, and refuses one that the starting gain beats where it matters."""

    def __init__(self, task: Task) -> None:
        self._task, self.start = task, task.score(task.with_gains(task.start))
        self._fitted_rows = int(task.data.fitted.sum())
        self._held_out_rows = int(task.data.held_out.sum())
        self._trials = _trials(task)
        self._limits = [self._loss(self.start.candidate, t) + t.allowance for t in self._trials]
        self._kalman_states = self._states(task.with_gains(task.kalman))

    def expected(self, scored: Scored) -> float:
        """The loss to expect on new data, from the held-out rows and the fitted rows together."""
        fitted = scored.fitted + _OPTIMISM * scored.freedom / self._fitted_rows
        return 0.75 * fitted + 0.25 * scored.held_out

    def best(self, holder: Scored, challengers: Iterable[Scored], by: float = 0.0) -> Scored:
        """Each challenger in turn must beat the best so far, and the holder by `by` as well."""
        best, bar = holder, self.expected(holder) - by
        for challenger in challengers:
            needed = min(bar, self.expected(best) - _LUCK / 2 / self._fitted_rows)
            if self.expected(challenger) < needed and self._is_sound(challenger):
                best = challenger
        return best

    def _is_sound(self, scored: Scored) -> bool:
        if scored.held_out > self.start.held_out + _LUCK / self._held_out_rows:
            return False
        pairs = zip(self._trials, self._limits, strict=True)
        if any(self._loss(scored.candidate, trial) > limit for trial, limit in pairs):
            return False
        if has_own_cost(self._task.model):
            return True
        # A wrong model tempts the fit to bend hidden states until they explain the outputs.
        shift = np.std(self._states(scored.candidate) - self._kalman_states, axis=0)
        return bool(np.all(shift <= _MAX_STATE_SHIFT * self._kalman_states.std(axis=0)))

    def _loss(self, candidate: Candidate, trial: _Trial) -> float:
        objective = self._task.objective
        return objective.loss(objective.residuals(replay(candidate, trial.signals)), trial.rows)

    def _states(self, candidate: Candidate) -> Array:
        """The estimates of the states that have no reference."""
        data = self._task.data
        return replay(candidate, data.signals).x[data.fitted][:, ~data.referenced]


def _trials(task: Task) -> list[_Trial]:
    """The logs again, with what the field will add: lost samples, slow sensors and cold starts."""
    signals, scored = task.data.signals, task.data.scored
    rows, p = signals.y.shape

    def without(lost: Mask) -> Signals:
        return signals._replace(y=np.where(lost, np.nan, signals.y))

    trials = [_Trial(without(np.random.default_rng(0).random((rows, 1)) < 0.05), scored, 0.1)]
    for sensor in np.eye(p, dtype=bool) if p > 1 else []:
        trials.append(_Trial(without(np.outer(np.arange(rows) % 5 > 0, sensor)), scored, 3.0))
    restarts = np.union1d(signals.bounds, np.arange(0, rows, 3 * WARM_UP))
    if (settled := scored & (age(restarts) >= WARM_UP)).any():
        trials.append(
            _Trial(cold_started(signals, restarts, task.sizes.state, task.error), settled, 0.1)
        )
    return trials
