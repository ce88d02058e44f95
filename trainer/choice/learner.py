"""The three ways to learn: plain, guarded and refined."""

from collections.abc import Callable
from functools import partial
from itertools import chain, islice

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError, RunError
from qnnobs.runtime.formulas.linear import observability
from qnnobs.trainer.choice.options import Options
from qnnobs.trainer.choice.selection import Selector
from qnnobs.trainer.choice.starting_point import StartingPoint
from qnnobs.trainer.fit.problem import Scored
from qnnobs.trainer.fit.refine import refine
from qnnobs.trainer.iteration import policy_iteration
from qnnobs.trainer.iteration.closed_form import ClosedForm, closed_form
from qnnobs.trainer.iteration.value import Evaluator
from qnnobs.trainer.replay.gains import Candidate, usable_gains, with_memory
from qnnobs.trainer.replay.replay import replay

Progress = Callable[[str, float], None]  # the stage's name, and the fraction of all work done

_ROUNDS_BEFORE_REFINING = 5  # later rounds gain little that refinement does not gain sooner
_MEMORY = 0.9  # the pole of the anchor that is one step from an integrator


class Learner:
    """Runs the stages on one problem, and keeps what each of them found."""

    def __init__(self, starting_point: StartingPoint, options: Options, progress: Progress) -> None:
        self.starting_point, self.options, self._progress = starting_point, options, progress
        self._problem = starting_point.problem
        self._window = options.window_for(starting_point.model, self._problem.data)
        self.evaluate, self.ideal = (
            Evaluator(options.fit),
            _closed_form(starting_point, self._window),
        )
        self.H: Array | None = None
        self.stages: dict[str, Candidate] = {}
        self.history: dict[str, list[float]] = {}  # held-out losses
        self._warnings: list[str] = []
        self._selector, self._rng = Selector(starting_point), np.random.default_rng(options.seed)
        self._start = self._selector.start._replace(
            candidate=self._problem.start.widened(self._window)
        )
        self._iterated = self._start  # the best that policy iteration reached, accepted or not

    def run(self) -> None:
        if self.options.method == "plain":
            self._plain()
        elif self.options.method == "guarded":
            self._guarded(policy_iteration.GUARDED_ITERATIONS)
        else:
            self._refined()

    @property
    def delivered(self) -> Candidate:
        *_, last = self.stages.values()
        return last

    @property
    def refitted(self) -> bool:
        """Whether the delivered observer has other matrices than the model's."""
        return bool(self.starting_point.adjustable and len(self.delivered.dynamics.theta))

    @property
    def unchanged(self) -> bool:
        start, best = self._problem.start, self.delivered
        return best.dynamics is start.dynamics and np.array_equal(
            best.K, start.widened(best.window).K
        )

    def cautions(self) -> list[str]:
        """The warnings so far, and one if the last stage's policy copes badly with lost samples."""
        if (ratio := self._selector.fragility(self.delivered)) < 1.5:
            return self._warnings
        return [
            *self._warnings,
            f"with 5 % of samples lost, this policy's error is {min(ratio, 1e9):.2g} times the "
            "starting gain's. If your link loses that many, train on a log that has such gaps",
        ]

    def _plain(self) -> None:
        problem, first, signals = self._problem, self._start.candidate, self._problem.data.signals
        # On exact data there is nothing to correct, and the probing must still outweigh rounding.
        least = (0.1 if first.dynamics.equations else 0.01) * replay(first, signals).x.std(axis=0)
        noise = self._noise(np.maximum(problem.correction, least))
        ideal = self.ideal.spectral_radius if self.ideal else np.inf
        max_radius = max(problem.margin.max_radius, np.sqrt(ideal) if ideal < 1 else 0)
        for step in policy_iteration.plain(
            first, signals, self.starting_point.weights, noise, self.evaluate, max_radius
        ):
            self._note(problem.score(first._replace(K=step.K)), policy_iteration.PLAIN_ITERATIONS)
        if step.length < 1:
            self._warnings.append(
                "the improved policy is unstable, so the last stable one is kept. Raise gamma, "
                "lower R, probe more strongly, or use the refined method"
            )
        elif step.change > 0.01:
            self._warnings.append("policy iteration had not converged. Probe more strongly")
        self.H, self.stages["qnn"] = step.H, first._replace(K=step.K)

    def _guarded(self, rounds: int) -> Scored:
        sizes = policy_iteration.PROBING_SIZES if self.options.probing is None else (1.0,)
        noise, found = partial(self._noise, self._problem.correction), []
        guarded = policy_iteration.Guarded(
            self._problem, self.starting_point.weights, self.starting_point.papers_cost
        )
        steps = guarded.steps(self._start.candidate, noise, sizes, self.evaluate)
        try:
            for H, scored in islice(steps, rounds):
                self.H = H
                found.append(scored)
                self._note(scored, rounds)
        except (RunError, np.linalg.LinAlgError) as error:
            self._warnings.append(f"policy iteration stopped early: {error}")
        self._iterated = min([self._start, *found], key=lambda scored: scored.held_out)
        best = self._selector.best(self._start, found)
        self.stages["qnn"] = best.candidate
        return best

    def _refined(self) -> None:
        problem, best = self._problem, self._guarded(_ROUNDS_BEFORE_REFINING)
        self._progress("Refining", 0.7)
        # The loss has two valleys: with and without a memory that follows the model's error.
        anchors = [self._iterated.candidate]
        roomy = self._window > 1 and usable_gains(self._start.candidate).all()
        if (
            roomy and not self.starting_point.papers_cost
        ):  # which would not see what a memory does to a start
            memory = problem.start._replace(K=with_memory(problem.start.K, _MEMORY))
            anchors.append(memory.widened(self._window))
        paths = problem.map(lambda a: refine(problem, a, self.starting_point.adjustable), anchors)
        best = self._selector.best(best, chain(*paths))
        for path in paths:
            if end := next((i for i, point in enumerate(path, 1) if point is best), 0):
                self.history["refined"] = [self._relative(point) for point in path[:end]]
        self.stages["refined"] = best.candidate.widened(self._window)

    def _note(self, scored: Scored, most: int) -> None:
        losses = self.history.setdefault("qnn", [])
        losses.append(self._relative(scored))
        self._progress("Policy iteration", 0.5 + 0.2 * len(losses) / most)

    def _relative(self, scored: Scored) -> float:
        """The held-out loss as a ratio of RMS errors to the starting gain's."""
        return round(float(np.exp(np.fmin(scored.held_out - self._start.held_out, 40) / 2)), 4)

    def _noise(self, default: Array) -> Array:
        deviation = default if self.options.probing is None else self.options.probing
        return self._rng.standard_normal((len(self._problem.data.scored), len(default))) * deviation


def _closed_form(starting_point: StartingPoint, window: int) -> ClosedForm | None:
    """The paper's baseline, unless the model is beyond it."""
    model = starting_point.model
    if starting_point.problem.start.dynamics.equations:
        return None
    needed = observability(model.A, model.C)[0]
    try:
        ideal = closed_form(model.replace(**starting_point.weights._asdict()), max(window, needed))
    except (InputError, np.linalg.LinAlgError):
        return None
    return ideal if np.isfinite(ideal.K).all() else None
