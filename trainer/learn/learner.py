"""The three ways to learn: plain, guarded and refined."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from qnnobs.runtime import limits
from qnnobs.runtime.arrays import Array
from qnnobs.runtime.errors import InputError, RunError
from qnnobs.runtime.linear import observability, window_of
from qnnobs.trainer.learn import iteration
from qnnobs.trainer.learn.closed_form import ClosedForm, closed_form
from qnnobs.trainer.learn.judge import Judge
from qnnobs.trainer.learn.options import Options
from qnnobs.trainer.learn.problem import Problem, Scored
from qnnobs.trainer.learn.refine import refine
from qnnobs.trainer.learn.value import Evaluator
from qnnobs.trainer.replay.gains import Candidate, widened, with_memory
from qnnobs.trainer.replay.replay import replay

Progress = Callable[[str, float], None]  # the stage's name, and the fraction of all work done

_ROUNDS_BEFORE_REFINING = 5  # later rounds gain little that refinement does not gain sooner
_WORTH_A_LONGER_WINDOW = 0.1  # in loss, which is 5 % in RMS error
_MAX_GAINS_IN_LONGER_WINDOW = 100


@dataclass
class Learner:
    """Runs the stages on one problem, and keeps what each of them found."""

    problem: Problem
    options: Options
    progress: Progress
    H: Array | None = None
    stages: dict[str, Candidate] = field(default_factory=dict)
    history: dict[str, list[float]] = field(default_factory=dict)  # held-out losses
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.window = self.options.window_for(self.problem.model, self.problem.data)
        self.evaluate, self.ideal = (
            Evaluator(self.options.fit),
            _closed_form(self.problem, self.window),
        )
        self._judge, self._rng = Judge(self.problem), np.random.default_rng(self.options.seed)
        self._start = self._judge.start._replace(candidate=self._widened(self.problem.start))
        self._iterated = self._start  # the best that policy iteration reached, accepted or not

    def run(self) -> None:
        if self.options.method == "plain":
            self.plain(self.ideal.spectral_radius if self.ideal else np.inf)
        elif self.options.method == "guarded":
            self.guarded()
        else:
            self.refined(may_lengthen=self.options.window is None)

    def plain(self, closed_form_radius: float) -> None:
        problem, first = self.problem, self._start.candidate
        # On exact data there is nothing to correct, and the probing must still outweigh rounding.
        spread = replay(first, problem.data.signals).x.std(axis=0)
        noise = self._noise(np.maximum(problem.correction, 0.01 * spread))
        reachable = np.sqrt(closed_form_radius) if closed_form_radius < 1 else 0
        max_radius = max(problem.margin.max_radius, reachable)
        for step in iteration.plain(
            first, problem.data.signals, problem.weights, noise, self.evaluate, max_radius
        ):
            self._note("qnn", problem.score(problem.with_gains(step.K)), iteration.PLAIN_ITERATIONS)
        if step.length < 1:
            self.warnings.append(
                "the improved policy is unstable, so the last stable one is kept. Raise gamma, "
                "lower R, probe more strongly, or use the refined method"
            )
        elif step.change > 0.01:
            self.warnings.append("policy iteration had not converged. Probe more strongly")
        self.H, self.stages["qnn"] = step.H, problem.with_gains(step.K)

    def guarded(self, rounds: int = iteration.GUARDED_ITERATIONS) -> Scored:
        sizes = iteration.PROBING_SIZES if self.options.probing is None else (1.0,)
        noise, found = partial(self._noise, self.problem.correction), []
        start = self._start.candidate
        try:
            for H, scored in islice(
                iteration.guarded(self.problem, start, noise, sizes, self.evaluate), rounds
            ):
                self.H = H
                found.append(scored)
                self._note("qnn", scored, rounds)
        except (RunError, np.linalg.LinAlgError) as error:
            self.warnings.append(f"policy iteration stopped early: {error}")
        self._iterated = min([self._start, *found], key=lambda scored: scored.held_out)
        # Only the step lengths were chosen by the loss, so count a gain for each output.
        counted = (scored._replace(freedom=self.problem.model.p) for scored in found)
        best = self._judge.best(self._start, counted)
        self.stages["qnn"] = best.candidate
        return best

    def refined(self, may_lengthen: bool) -> None:
        problem, best = self.problem, self.guarded(_ROUNDS_BEFORE_REFINING)
        n, p = problem.model.n, problem.model.p
        self.progress("Refining", 0.6)
        # The loss has several valleys. Fewest gains first, so that a tie goes to the simplest.
        anchors = [problem.with_gains(problem.start), self._iterated.candidate]
        if self.window > 1:
            anchors.append(self._widened(with_memory(problem.start, 0.9)))
        for path in problem.map(lambda anchor: refine(problem, anchor), anchors):
            best = self._follow(best, path)

        if problem.data.referenced.all():
            self.progress("Adjusting the model", 0.8)
            anchors = [best.candidate, self._start.candidate]
            for path in problem.map(
                lambda anchor: refine(problem, anchor, free_model=True), anchors
            ):
                best = self._follow(best, path)

        longer = 2 * self.window
        affordable = n * longer * (n + p) <= _MAX_GAINS_IN_LONGER_WINDOW
        if may_lengthen and affordable and longer <= limits.MAX_WINDOW:
            self.progress("Trying a longer window", 0.9)
            path = refine(problem, best.candidate._replace(K=widened(best.candidate.K, p, longer)))
            path = [point._replace(freedom=max(point.freedom, best.freedom)) for point in path]
            best = self._follow(best, path, _WORTH_A_LONGER_WINDOW)

        K = widened(best.candidate.K, p, max(self.window, window_of(best.candidate.K, p)))
        self.stages["refined"] = best.candidate._replace(K=K)

    def cautions(self) -> list[str]:
        """The warnings so far, and one if the last stage's policy copes badly with lost samples."""
        *_, delivered = self.stages.values()
        if (ratio := self._judge.fragility(delivered)) < 1.5:
            return self.warnings
        return [
            *self.warnings,
            "with 5 % of samples lost, "
            f"this policy's error is {min(ratio, 1e9):.2g} times the starting "
            "gain's. If your link loses that many, train on a log that has such gaps",
        ]

    def _follow(self, best: Scored, path: list[Scored], by: float = 0.0) -> Scored:
        winner = self._judge.best(best, path, by)
        if winner is not best:
            end = next(i for i, point in enumerate(path) if point is winner) + 1
            self.history["refined"] = [self._relative(point) for point in path[:end]]
        return winner

    def _note(self, stage: str, scored: Scored, most: int) -> None:
        losses = self.history.setdefault(stage, [])
        losses.append(self._relative(scored))
        self.progress("Policy iteration", 0.2 + 0.4 * len(losses) / most)

    def _relative(self, scored: Scored) -> float:
        """The held-out loss as a ratio of RMS errors to the starting gain's."""
        return round(float(np.exp(min(scored.held_out - self._start.held_out, 40) / 2)), 4)

    def _widened(self, K: Array) -> Candidate:
        return self.problem.with_gains(widened(K, self.problem.model.p, self.window))

    def _noise(self, default: Array) -> Array:
        shape = (len(self.problem.data.scored), self.problem.model.n)
        deviation = default if self.options.probing is None else self.options.probing
        return self._rng.standard_normal(shape) * deviation


def _closed_form(problem: Problem, window: int) -> ClosedForm | None:
    """The paper's baseline, unless the model is beyond it."""
    needed = observability(problem.model.A, problem.model.C)[0]
    try:
        ideal = closed_form(problem.model.replace(**problem.weights._asdict()), max(window, needed))
    except (InputError, np.linalg.LinAlgError):
        return None
    return ideal if np.isfinite(ideal.K).all() else None
