"""The three ways to learn: plain, guarded and refined."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from qnnobs.runtime import limits
from qnnobs.runtime.arrays import Array
from qnnobs.runtime.errors import RunError
from qnnobs.runtime.linear import window_of
from qnnobs.trainer import iteration
from qnnobs.trainer.gains import Candidate, widened, with_memory
from qnnobs.trainer.judge import Judge
from qnnobs.trainer.refine import refine
from qnnobs.trainer.replay import replay
from qnnobs.trainer.task import Scored, Task
from qnnobs.trainer.value import Evaluator

Progress = Callable[[str, float], None]  # the stage's name, and the fraction of all work done

_ROUNDS_BEFORE_REFINING = 5  # later rounds gain little that refinement does not gain sooner
_WORTH_A_LONGER_WINDOW = 0.1  # in loss, which is 5 % in RMS error
_MAX_GAINS_IN_LONGER_WINDOW = 100


@dataclass
class Learner:
    """Runs the stages on one task, and keeps what each of them found."""

    task: Task
    window: int
    evaluate: Evaluator
    probing: Array | None  # (n,), standard deviations
    seed: int
    progress: Progress
    H: Array | None = None
    stages: dict[str, Candidate] = field(default_factory=dict)
    history: dict[str, list[float]] = field(default_factory=dict)  # held-out losses
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._judge, self._rng = Judge(self.task), np.random.default_rng(self.seed)
        self._start = self._judge.start._replace(candidate=self._widened(self.task.start))
        self._iterated = self._start  # the best that policy iteration reached, accepted or not

    def plain(self, closed_form_radius: float) -> None:
        task, first = self.task, self._start.candidate
        # On exact data there is nothing to correct, and the probing must still outweigh rounding.
        spread = replay(first, task.data.signals).x.std(axis=0)
        noise = self._noise(np.maximum(task.correction, 0.01 * spread))
        reachable = np.sqrt(closed_form_radius) if closed_form_radius < 1 else 0
        max_radius = max(task.margin.max_radius, reachable)
        for step in iteration.plain(
            first, task.data.signals, task.weights, noise, self.evaluate, max_radius
        ):
            self._note("qnn", task.score(task.with_gains(step.K)), iteration.PLAIN_ITERATIONS)
        if step.length < 1:
            self.warnings.append(
                "the improved policy is unstable, so the last stable one is kept. Raise gamma, "
                "lower R, probe more strongly, or use the refined method"
            )
        elif step.change > 0.01:
            self.warnings.append("policy iteration had not converged. Probe more strongly")
        self.H, self.stages["qnn"] = step.H, task.with_gains(step.K)

    def guarded(self, rounds: int = iteration.GUARDED_ITERATIONS) -> Scored:
        sizes = iteration.PROBING_SIZES if self.probing is None else (1.0,)
        noise, found = partial(self._noise, self.task.correction), []
        start = self._start.candidate
        try:
            for H, scored in islice(
                iteration.guarded(self.task, start, noise, sizes, self.evaluate), rounds
            ):
                self.H = H
                found.append(scored)
                self._note("qnn", scored, rounds)
        except (RunError, np.linalg.LinAlgError) as error:
            self.warnings.append(f"policy iteration stopped early: {error}")
        self._iterated = min([self._start, *found], key=lambda scored: scored.held_out)
        # Only the step lengths were chosen by the loss, so count a gain for each output.
        counted = (scored._replace(freedom=self.task.model.p) for scored in found)
        best = self._judge.best(self._start, counted)
        self.stages["qnn"] = best.candidate
        return best

    def refined(self, may_lengthen: bool) -> None:
        task, best = self.task, self.guarded(_ROUNDS_BEFORE_REFINING)
        n, p = task.model.n, task.model.p
        self.progress("Refining", 0.6)
        # The loss has several valleys. Fewest gains first, so that a tie goes to the simplest.
        anchors = [task.with_gains(task.start), self._iterated.candidate]
        if self.window > 1:
            anchors.append(self._widened(with_memory(task.start, 0.9)))
        for path in task.map(lambda anchor: refine(task, anchor), anchors):
            best = self._follow(best, path)

        if task.data.referenced.all():
            self.progress("Adjusting the model", 0.8)
            anchors = [best.candidate, self._start.candidate]
            for path in task.map(lambda anchor: refine(task, anchor, free_model=True), anchors):
                best = self._follow(best, path)

        longer = 2 * self.window
        affordable = n * longer * (n + p) <= _MAX_GAINS_IN_LONGER_WINDOW
        if may_lengthen and affordable and longer <= limits.MAX_WINDOW:
            self.progress("Trying a longer window", 0.9)
            path = refine(task, best.candidate._replace(K=widened(best.candidate.K, p, longer)))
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
        return self.task.with_gains(widened(K, self.task.model.p, self.window))

    def _noise(self, default: Array) -> Array:
        shape = (len(self.task.data.scored), self.task.model.n)
        deviation = default if self.probing is None else self.probing
        return self._rng.standard_normal(shape) * deviation
