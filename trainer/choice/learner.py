"""Learning a constant gain: by the paper's policy iteration, and then by refinement."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError, RunError
from qnnobs.runtime.formulas.linear import observability
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.choice.options import Options
from qnnobs.trainer.choice.starting_point import prepare, recovers
from qnnobs.trainer.fit.problem import Scored, replayed
from qnnobs.trainer.fit.refine import refine
from qnnobs.trainer.iteration import policy_iteration
from qnnobs.trainer.iteration.closed_form import ClosedForm, closed_form
from qnnobs.trainer.iteration.value import Evaluator
from qnnobs.trainer.kalman.tuner import Tuned
from qnnobs.trainer.loss.cost import Weights
from qnnobs.trainer.replay.gains import Candidate, usable_gains, with_memory
from qnnobs.trainer.replay.replay import replay

Progress = Callable[[str, float], None]  # the stage's name, and the fraction of all work done

_ROUNDS_BEFORE_REFINING = 5  # later rounds gain little that refinement does not gain sooner
_MEMORY = 0.9  # the pole of the anchor that is one step from an integrator
_WORTH_A_CHANGE = 0.02  # in loss, which is 1 % in RMS error
_LOST = 0.05  # the share of samples that a poor link loses


@dataclass(frozen=True, eq=False)
class Learned:
    stages: dict[str, Candidate]  # "start", "closed_form", "qnn" and "refined", as far as they ran
    values: list[Array]  # H at each round of policy iteration
    probing: Array  # (N, n), under which the final gain may be evaluated
    history: dict[str, list[float]]  # held-out errors, over the starting gain's
    weights: Weights
    papers_cost: bool
    evaluator: Evaluator
    cautions: list[str]

    @property
    def gain(self) -> Candidate:
        *_, last = self.stages.values()
        return last

    @property
    def made_by(self) -> str:
        """The first stage that had the gain."""
        K, window = self.gain.K, self.gain.window
        own = (name for name in ("start", "qnn", "refined") if name in self.stages)
        return next(name for name in own if np.array_equal(self.stages[name].widened(window).K, K))


def learned(given: Model, tuned: Tuned, options: Options, progress: Progress) -> Learned:
    """Raises InputError if the model can have no constant gain, and RunError if none is found."""
    model = tuned.model
    if unseen := [repr(model.states[i]) for i in observability(model.A, model.C)[1]]:
        raise InputError(
            f"a constant gain needs every state to show in the outputs at the operating point, "
            f"and {', '.join(unseen)} may not. {options.to_vary}, or give an [operating_point] "
            "at which the rig really runs"
        )
    return _Learner(given, tuned, options, progress).run()


class _Learner:
    def __init__(self, given: Model, tuned: Tuned, options: Options, progress: Progress) -> None:
        self._tuned, self._options, self._progress = tuned, options, progress
        self._problem, self._weights, self._papers_cost = prepare(given, tuned, options)
        self._window = options.window_for(tuned.model, tuned.data)
        self._evaluate, self._rng = Evaluator(options.fit), np.random.default_rng(options.seed)
        start = self._problem.start
        self._start = self._problem.score(start)._replace(candidate=start.widened(self._window))
        self._ideal = None if start.dynamics.equations else self._closed_form()
        self._values: list[Array] = []  # of each policy that was iterated
        self._history: dict[str, list[float]] = {}
        self._cautions: list[str] = []

    def run(self) -> Learned:
        start, method = self._problem.start, self._options.method
        stages = {"start": start}
        if self._ideal:
            stages["closed_form"] = Candidate(start.dynamics, self._ideal.K, self._ideal.K)
        if method == "plain":
            stages["qnn"] = self._plain()
        else:
            rounds = (
                policy_iteration.GUARDED_ITERATIONS
                if method == "guarded"
                else _ROUNDS_BEFORE_REFINING
            )
            iterated = self._guarded(rounds)
            stages["qnn"] = (best := self._best(self._start, iterated)).candidate
        if method == "refined":
            stages["refined"] = self._refined(best, iterated)
        *_, last = stages.values()
        if (ratio := math.exp(min(self._harm_of_losses(last, _LOST), 40) / 2)) > 1.5:
            self._cautions.append(
                f"with 5 % of samples lost, this policy's error is {ratio:.2g} times the "
                "starting gain's. If your link loses that many, train on a log that has such gaps"
            )
        found = (self._history, self._weights, self._papers_cost, self._evaluate, self._cautions)
        return Learned(stages, self._values, self._probing, *found)

    @cached_property
    def _probing(self) -> Array:
        """On exact data there is nothing to correct, and it must still outweigh rounding."""
        first, signals = self._start.candidate, self._tuned.data.signals
        least = (0.1 if first.dynamics.equations else 0.01) * replay(first, signals).x.std(axis=0)
        return self._noise(np.maximum(self._problem.correction, least), len(signals.y))

    def _plain(self) -> Candidate:
        problem, first, signals = self._problem, self._start.candidate, self._tuned.data.signals
        ideal = self._ideal.spectral_radius if self._ideal else np.inf
        max_radius = max(problem.margin.max_radius, np.sqrt(ideal) if ideal < 1 else 0)
        found = [first]
        for step in policy_iteration.plain(
            first, signals, self._weights, self._probing, self._evaluate, max_radius
        ):
            found.append(first._replace(K=step.K))
            self._note(step.H, problem.score(found[-1]), policy_iteration.PLAIN_ITERATIONS)
        kept = next((c for c in reversed(found) if recovers(c, self._tuned)), found[-1])
        if step.length < 1 or kept is not found[-1]:
            fault = "is unstable" if kept is found[-1] else "loses its way from wrong starts"
            self._cautions.append(
                f"the improved policy {fault}, so the last sound one is kept. Raise gamma, "
                "lower R, probe more strongly, or use the refined method"
            )
        elif step.change > 0.01:
            self._cautions.append("policy iteration had not converged. Probe more strongly")
        return kept

    def _guarded(self, rounds: int) -> list[Scored]:
        problem, found = self._problem, []
        sizes = policy_iteration.PROBING_SIZES if self._options.probing is None else (1.0,)
        steps = policy_iteration.Guarded(problem, self._weights, self._papers_cost).steps(
            self._start.candidate,
            lambda: self._noise(problem.correction, len(problem.data.scored)),
            sizes,
            self._evaluate,
        )
        try:
            for H, scored in islice(steps, rounds):
                found.append(scored)
                self._note(H, scored, rounds)
        except (RunError, np.linalg.LinAlgError) as error:
            self._cautions.append(f"policy iteration stopped early: {error}")
        return found

    def _refined(self, best: Scored, iterated: list[Scored]) -> Candidate:
        self._progress("Refining", 0.7)
        start, anchors = (
            self._problem.start,
            [min([self._start, *iterated], key=_held_out).candidate],
        )
        # The loss has two valleys: with and without a memory that follows the model's error.
        # The paper's cost would not see what a memory does to a start.
        if self._window > 1 and usable_gains(anchors[0]).all() and not self._papers_cost:
            anchors.append(start._replace(K=with_memory(start.K, _MEMORY)).widened(self._window))
        paths = [refine(self._problem, anchor) for anchor in anchors]
        best = self._best(best, chain(*paths))
        for path in paths:
            if end := next((i for i, point in enumerate(path, 1) if point is best), 0):
                self._history["refined"] = [*map(self._relative, path[:end])]
        return best.candidate.widened(self._window)

    def _best(self, holder: Scored, challengers: Iterable[Scored]) -> Scored:
        """The best sound challenger, if it beats the holder by enough to be worth a change."""
        bar = (
            holder.held_out - _WORTH_A_CHANGE
            if recovers(holder.candidate, self._tuned)
            else math.inf
        )
        better = sorted((c for c in challengers if c.held_out < bar), key=_held_out)
        return next(filter(self._is_sound, better), holder)

    def _is_sound(self, scored: Scored) -> bool:
        # With samples lost it may be 5 % worse, and give back a quarter of what it wins.
        allowance = 0.1 + max(self._start.held_out - scored.held_out, 0) / 4
        # A user's own cost is followed further, to gains that need a better link.
        harm = self._harm_of_losses(scored.candidate, _LOST / 10 if self._papers_cost else _LOST)
        return not harm > allowance and recovers(scored.candidate, self._tuned)

    def _harm_of_losses(self, candidate: Candidate, share: float) -> float:
        """Its loss less the starting gain's, with that share of the samples missing."""
        signals, both = self._problem.data.signals, [candidate, self._start.candidate]
        lost = np.random.default_rng(0).random((len(signals.y), 1)) < share
        losses = self._problem.fitted.losses(replayed(both, signals.without(lost)))
        ours, theirs = np.nan_to_num(losses, nan=1e9, posinf=1e9)
        return float(ours - theirs)

    def _note(self, H: Array, scored: Scored, most: int) -> None:
        self._values.append(H)
        losses = self._history.setdefault("qnn", [])
        losses.append(self._relative(scored))
        self._progress("Policy iteration", 0.5 + 0.2 * len(losses) / most)

    def _relative(self, scored: Scored) -> float:
        """The held-out loss as a ratio of RMS errors to the starting gain's."""
        return round(float(np.exp(np.fmin(scored.held_out - self._start.held_out, 40) / 2)), 4)

    def _noise(self, default: Array, rows: int) -> Array:
        """A state's draws go by how much it is corrected, and not by its place in the model."""
        deviation = default if self._options.probing is None else self._options.probing
        ranks = np.argsort(np.argsort(self._problem.correction / self._tuned.spreads))
        return self._rng.standard_normal((rows, len(default)))[:, ranks] * deviation

    def _closed_form(self) -> ClosedForm | None:
        """The paper's baseline, unless the model is beyond it."""
        model = self._tuned.model
        window = max(self._window, observability(model.A, model.C)[0])
        try:
            ideal = closed_form(model.replace(**self._weights._asdict()), window)
        except (InputError, np.linalg.LinAlgError):
            return None
        return ideal if np.isfinite(ideal.K).all() else None


def _held_out(scored: Scored) -> float:
    return scored.held_out
