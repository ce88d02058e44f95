"""Refinement: Gauss-Newton on the replayed loss, shrunk towards the policy that it starts from."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.fit.adjustable import Adjustable
from qnnobs.trainer.fit.problem import MARGIN_SHARE, Problem, Scored
from qnnobs.trainer.replay.gains import Candidate, regressor_sizes, usable_gains
from qnnobs.trainer.replay.replay import replay
from qnnobs.trainer.replay.sensitivity import STEP, Perturbations

_SHRINKAGES = tuple(10.0 ** np.arange(0, -7, -1))
_STEPS = 5  # at each shrinkage
_SETTLED = 1e-3  # a step that gains less than this ends them
_DAMPING = 1e-4
_TRUST = 1e-2  # the least loss that an entry of the model must gain by moving one prior deviation


class Neighbourhood:
    """Candidates near an anchor, by a move of [K, theta] in units of a typical change.

    A move of zero has the anchor's gains, and the guess of each value that is `adjustable`.
    """

    def __init__(self, problem: Problem, anchor: Candidate, adjustable: Adjustable | None) -> None:
        self._problem, self._anchor, self._adjustable = problem, anchor, adjustable
        sizes = regressor_sizes(problem.correction, problem.error, anchor.window)
        self._gain_units = np.outer(problem.correction, 1 / sizes) * usable_gains(anchor)
        theta = adjustable.move_to(anchor.dynamics) if adjustable else np.empty(0)
        self.to_anchor = np.append(np.zeros(anchor.K.size), theta)

    def candidate(self, move: Array) -> Candidate:
        dynamics, K, M = self._anchor
        if self._adjustable:
            dynamics = self._adjustable.moved(move[K.size :])
        return Candidate(dynamics, K + move[: K.size].reshape(K.shape) * self._gain_units, M)

    def quadratic(self, move: Array) -> tuple[Array, Array]:
        """The curvature and slope of the penalised loss around a move."""
        problem, loss, candidate = self._problem, self._problem.loss, self.candidate(move)
        gain_steps, model_steps = np.split(STEP * np.eye(len(move)), [candidate.K.size])
        models = [self.candidate(move + step).dynamics for step in model_steps]
        trace = replay(candidate, problem.data.signals)
        errors, perturbations = (
            loss.errors(candidate.dynamics, trace),
            Perturbations(100 * STEP * problem.scales.state, models),
        )
        curvature, slope = loss.quadratic(
            candidate, problem.data.signals, trace, errors, perturbations
        )

        # Near the margin the charge is -log(distance), whose curvature is g g'.
        g = problem.margin.gradient(candidate, models)
        units = np.append(self._gain_units, np.ones(len(models)))
        curvature = (curvature + MARGIN_SHARE / 2 * np.outer(g, g)) * np.outer(units, units)
        slope = (slope - MARGIN_SHARE / 2 * g) * units

        # The unlogged part grows exponentially as poles slow, so its curvature is g g' / part.
        _, unlogged = loss.weights(candidate, errors)
        if (part := unlogged(candidate)) > _SETTLED / 10:
            changes = ((step * units)[: candidate.K.size] for step in gain_steps)
            others = [
                candidate._replace(K=candidate.K + c.reshape(candidate.K.shape)) for c in changes
            ]
            others += [candidate._replace(dynamics=model) for model in models]
            g = np.nan_to_num([(unlogged(other) - part) / STEP for other in others], posinf=0)
            curvature, slope = curvature + np.outer(g, g) / part / 2, slope - g / 2
        return curvature, slope


def refine(
    problem: Problem,
    anchor: Candidate,
    adjustable: Adjustable | None = None,
) -> list[Scored]:
    """The policies that minimise loss + shrinkage |move|^2, for each shrinkage in turn.

    The path ends once the held-out loss has turned upwards.
    """
    current = problem.score(anchor)
    if current.penalised == np.inf:
        return []
    near = Neighbourhood(problem, anchor, adjustable)
    move, damping = near.to_anchor, _DAMPING
    curvature, slope = near.quadratic(move)
    path: list[Scored] = []
    for level in _SHRINKAGES:
        shrinkage = np.full(len(move), level)
        shrinkage[anchor.K.size :] = max(level, _TRUST)
        steps = refusals = 0
        while steps < _STEPS and refusals < _STEPS and np.isfinite(curvature).all():
            downhill = slope - shrinkage * move
            step = _solve(curvature, shrinkage + damping, downhill)
            if downhill @ step < _SETTLED / 10 and damping <= max(level, _DAMPING):
                break
            trial = move + step
            scored = problem.score(near.candidate(trial))
            gain = current.penalised - scored.penalised + shrinkage @ (move**2 - trial**2)
            if not gain > 0:
                damping, refusals = 8 * max(damping, level), refusals + 1
                continue
            current, move, damping, steps, refusals = scored, trial, damping / 5, steps + 1, 0
            curvature, slope = near.quadratic(move)
            if gain < _SETTLED:
                break
        damping = _DAMPING if refusals == _STEPS else damping
        path.append(current)
        held_out = [point.held_out for point in path]
        if len(path) > 3 and min(held_out[-2:]) > min(held_out) + 0.01:
            break
    return path


def _solve(curvature: Array, ridge: Array, right: Array) -> Array:
    """(curvature + ridge I)^-1 right. On exact data, rounding would swallow a ridge by itself."""
    return np.linalg.solve(curvature + np.diag(ridge + 1e-13 * np.diag(curvature)), right)
