"""Whether a candidate has earned its place over the starting gain."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.arrays import Array, Mask
from qnnobs.trainer.learn.problem import Problem, Scored, has_own_cost
from qnnobs.trainer.replay.dataset import WARM_UP, age, cold_started
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.replay import Signals, replay

_LUCK = 4.0  # over N rows, chance alone lowers a loss by up to about this / N
_OPTIMISM = 3.0  # and each fitted gain flatters it by this / N: Akaike's 2, with room to spare
_MAX_STATE_SHIFT = 0.5  # of a state's own spread
_HARSHER, _HEDGE = 4.0, 0.1  # how much the model's error may grow, and the weight given to that


class _Trial(NamedTuple):
    signals: Signals
    rows: Mask
    allowance: float  # how much more loss than the starting gain's is tolerated


class Judge:
    """Ranks candidates, and refuses one that the starting gain beats where it matters."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.start = problem, problem.score(problem.with_gains(problem.start))
        self._fitted_rows = int(problem.data.fitted.sum())
        self._held_out_rows = int(problem.data.held_out.sum())
        self._trials = _trials(problem)
        self._limits = [self._loss(self.start.candidate, t) + t.allowance for t in self._trials]
        self._harsher = _harsher(problem)
        self._kalman_states = self._states(problem.with_gains(problem.kalman))

    def expected(self, scored: Scored) -> float:
        """The loss to expect in the field.

        It pools the held-out rows, the fitted rows less their flattery, and a rig that strays
        further from its model than it did in the logs.
        """
        if scored.fitted == math.inf:
            return math.inf
        (A, B, K), n = scored.candidate, self._problem.model.n
        harsher = self._loss(Candidate(A, np.hstack([B, np.eye(n)]), K), self._harsher)
        fitted = scored.fitted + _OPTIMISM * scored.freedom / self._fitted_rows
        return 0.75 * fitted + 0.25 * scored.held_out + _HEDGE * (harsher - scored.fitted)

    def best(self, holder: Scored, challengers: Iterable[Scored], by: float = 0.0) -> Scored:
        """Each challenger in turn must beat the best so far, and the holder by `by` as well."""
        luck = _LUCK / 2 / self._fitted_rows
        best, bar = holder, self.expected(holder) - max(by, luck)
        for challenger in challengers:
            if (loss := self.expected(challenger)) < bar and self._is_sound(challenger):
                best, bar = challenger, loss - luck
        return best

    def fragility(self, candidate: Candidate) -> float:
        """The RMS loss over the starting gain's, when one sample in twenty is lost."""
        trial = _lossy(self._problem, 0.05)
        ours, theirs = (self._loss(c, trial) for c in (candidate, self.start.candidate))
        return math.exp(min(ours - theirs, 100) / 2) if math.isfinite(theirs) else 1.0

    def _is_sound(self, scored: Scored) -> bool:
        if scored.held_out > self.start.held_out + _LUCK / self._held_out_rows:
            return False
        # Under stress it may give back a quarter of what it wins on the logs as they are.
        # A trial covers other rows, so only a loss that the stress itself causes counts.
        credit = max(self.start.held_out - scored.held_out, 0) / 4
        for trial, limit in zip(self._trials, self._limits, strict=True):
            loss = self._loss(scored.candidate, trial)
            unstressed = trial._replace(signals=self._problem.data.signals)
            if loss > limit + credit and loss > self._loss(scored.candidate, unstressed) + 0.05:
                return False
        if has_own_cost(self._problem.model):
            return True
        # A wrong model tempts the fit to bend hidden states until they explain the outputs.
        shift = np.std(self._states(scored.candidate) - self._kalman_states, axis=0)
        return bool(np.all(shift <= _MAX_STATE_SHIFT * self._kalman_states.std(axis=0)))

    def _loss(self, candidate: Candidate, trial: _Trial) -> float:
        objective = self._problem.objective
        return objective.loss(objective.residuals(replay(candidate, trial.signals)), trial.rows)

    def _states(self, candidate: Candidate) -> Array:
        """The estimates of the states that have no reference."""
        data = self._problem.data
        return replay(candidate, data.signals).x[data.fitted][:, ~data.referenced]


def _trials(problem: Problem) -> list[_Trial]:
    """The logs again, with what the field will add: lost samples, slow sensors and cold starts."""
    signals, scored = problem.data.signals, problem.data.scored
    rows, p = signals.y.shape

    # A user's own cost is followed further, to gains that need a better link.
    trials = [_lossy(problem, 0.005 if has_own_cost(problem.model) else 0.05)]
    for sensor in np.eye(p, dtype=bool) if p > 1 else []:
        trials.append(
            _Trial(_without(signals, np.outer(np.arange(rows) % 5 > 0, sensor)), scored, 3.0)
        )
    restarts = np.union1d(signals.bounds, np.arange(0, rows, 3 * WARM_UP))
    settled = scored & (age(restarts) >= WARM_UP)
    if (
        settled.any() and not problem.data.referenced.any()
    ):  # with references, the data have their own
        trials.append(
            _Trial(
                cold_started(signals, restarts, problem.sizes.state, problem.error), settled, 0.1
            )
        )
    return trials


def _lossy(problem: Problem, share: float) -> _Trial:
    lost = np.random.default_rng(0).random((len(problem.data.scored), 1)) < share
    return _Trial(_without(problem.data.signals, lost), problem.data.scored, 0.1)


def _without(signals: Signals, lost: Mask) -> Signals:
    return signals._replace(y=np.where(lost, np.nan, signals.y))


def _harsher(problem: Problem) -> _Trial:
    """The logs with the model's systematic error enlarged, as one more input for each state.

    That error is the part of the Kalman filter's corrections that the state and input explain,
    beyond what chance would. For an exact model it is nothing.
    """
    signals, rows = problem.data.signals, problem.data.fitted
    trace = replay(problem.with_gains(problem.kalman), signals)
    causes = np.column_stack([trace.x, signals.u, np.ones(len(rows))])
    causes /= np.linalg.norm(causes[rows], axis=0) + 1e-300
    explained = causes @ np.linalg.lstsq(causes[rows], trace.w[rows], 1e-9)[0]
    chance = 3 * causes.shape[1] * np.mean(trace.w[rows] ** 2, axis=0)
    explained *= np.clip(1 - chance / (np.sum(explained[rows] ** 2, axis=0) + 1e-300), 0, 1)
    return _Trial(signals._replace(u=np.hstack([signals.u, (1 - _HARSHER) * explained])), rows, 0)
