"""Whether a candidate has earned its place over the starting gain."""

import math
from collections.abc import Iterable

import numpy as np

from qnnobs.trainer.choice.starting_point import StartingPoint
from qnnobs.trainer.fit.problem import Scored
from qnnobs.trainer.kalman.recovery import recovery
from qnnobs.trainer.replay.gains import Candidate

_WORTH_A_CHANGE = 0.02  # in loss, which is 1 % in RMS error
_LOST = 0.05  # the share of samples that a poor link loses


class Selector:
    """Ranks candidates, and refuses one that would not cope with lost samples or wrong starts."""

    def __init__(self, starting_point: StartingPoint) -> None:
        problem = self._problem = starting_point.problem
        self._centre = starting_point.model.x0
        scores = map(problem.score, (problem.start, starting_point.to_beat))
        self.start = min(scores, key=_expected)._replace(candidate=problem.start)
        # A user's own cost is followed further, to gains that need a better link.
        self._lost = _LOST / 10 if starting_point.papers_cost else _LOST
        self._start_with_losses = self._with_losses(problem.start, self._lost)

    def best(self, holder: Scored, challengers: Iterable[Scored]) -> Scored:
        """The best sound challenger, if it beats the holder by enough to be worth a change."""
        bar = _expected(holder) - _WORTH_A_CHANGE if self._recovers(holder.candidate) else math.inf
        better = sorted((c for c in challengers if _expected(c) < bar), key=_expected)
        return next(filter(self._is_sound, better), holder)

    def fragility(self, candidate: Candidate) -> float:
        """The RMS error over the starting gain's, when one sample in twenty is lost."""
        ours, theirs = (self._with_losses(c, _LOST) for c in (candidate, self.start.candidate))
        return math.exp(min(ours - theirs, 100) / 2) if math.isfinite(theirs) else 1.0

    def _is_sound(self, scored: Scored) -> bool:
        if scored.held_out > self.start.held_out:
            return False
        # With samples lost it may be 5 % worse, and give back a quarter of what it wins.
        allowance = 0.1 + max(self.start.held_out - scored.held_out, 0) / 4
        copes = (
            self._with_losses(scored.candidate, self._lost) <= self._start_with_losses + allowance
        )
        return copes and self._recovers(scored.candidate)

    def _recovers(self, candidate: Candidate) -> bool:
        linear = not candidate.dynamics.equations
        return linear or not recovery(candidate, self._problem.data, self._centre).failures

    def _with_losses(self, candidate: Candidate, share: float) -> float:
        signals = self._problem.data.signals
        lost = np.random.default_rng(0).random((len(signals.y), 1)) < share
        return self._problem.loss.of(candidate, signals.without(lost))[0]


def _expected(scored: Scored) -> float:
    """The loss to expect on new logs: that on the fitted and held-out rows together."""
    return 0.75 * scored.fitted + 0.25 * scored.held_out
