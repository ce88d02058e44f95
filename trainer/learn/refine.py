"""Refinement: Gauss-Newton on the replayed loss, shrunk towards the policy that it starts from."""

import numpy as np

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.linear import window_of
from qnnobs.trainer.learn.problem import MARGIN_SHARE, Problem, Scored
from qnnobs.trainer.replay.gains import Candidate, regressor_sizes
from qnnobs.trainer.replay.replay import normal_equations, replay

_SHRINKAGES = 10.0 ** np.arange(0, -8, -1)
_STEPS = 5  # at each shrinkage
_SETTLED = 1e-3  # a step that gains less than this ends them
_DAMPING = 1e-4


def refine(problem: Problem, anchor: Candidate, free_model: bool = False) -> list[Scored]:
    """The policies that minimise loss + shrinkage |theta - anchor|^2, as shrinkage falls.

    theta is K, and with `free_model` also A and B, in units of the typical correction. The path
    ends once the held-out loss has turned upwards.
    """
    current = problem.score(anchor)
    if current.penalised == np.inf:
        return []
    origin, units = _flat(anchor, free_model), _units(problem, anchor, free_model)
    theta, damping = np.zeros(len(origin)), _DAMPING
    stiffness, axes, slope = _linearise(problem, anchor, units, free_model)
    path: list[Scored] = []
    for shrinkage in _SHRINKAGES:
        steps = refusals = 0
        while steps < _STEPS and refusals < _STEPS:
            downhill = axes.T @ (slope - shrinkage * theta)
            move = downhill / (stiffness + shrinkage + damping)
            if downhill @ move < _SETTLED / 10 and damping <= max(shrinkage, _DAMPING):
                break
            trial = theta + axes @ move
            scored = problem.score(_shaped(origin + trial * units, anchor))
            gain = (
                current.penalised - scored.penalised + shrinkage * (theta @ theta - trial @ trial)
            )
            if not gain > 0:
                damping, refusals = 8 * max(damping, shrinkage), refusals + 1
                continue
            current, theta, damping, steps, refusals = scored, trial, damping / 5, steps + 1, 0
            stiffness, axes, slope = _linearise(problem, current.candidate, units, free_model)
            if gain < _SETTLED:
                break
        damping = _DAMPING if refusals == _STEPS else damping
        path.append(current._replace(freedom=float(np.sum(stiffness / (stiffness + shrinkage)))))
        held_out = [point.held_out for point in path]
        if len(path) > 3 and min(held_out[-2:]) > min(held_out) + 0.01:
            break
    return path


def _linearise(
    problem: Problem, candidate: Candidate, units: Array, free_model: bool
) -> tuple[Array, Array, Array]:
    """Half the loss's curvature, as eigenvalues and their axes, and half its downhill slope."""
    objective, signals = problem.objective, problem.data.signals
    trace = replay(candidate, signals)
    residuals = objective.residuals(trace)
    squares = objective.mean_squares(residuals, problem.data.fitted) * np.count_nonzero(
        problem.data.fitted
    )
    scale = objective.member @ np.sqrt(objective.shares / squares)
    counted = objective.known & problem.data.fitted[:, None]
    G = objective.G * scale[:, None]
    JJ, Jr = normal_equations(candidate, signals, trace, G, residuals * scale, counted, free_model)
    by_A, by_K = problem.margin.gradient(candidate)
    g = _flat(Candidate(by_A, 0 * candidate.B, by_K), free_model)
    # Near the margin the charge is -log(distance), whose curvature is g g'.
    JJ, Jr = JJ + MARGIN_SHARE / 2 * np.outer(g, g), Jr - MARGIN_SHARE / 2 * g
    stiffness, axes = np.linalg.eigh(JJ * np.outer(units, units))
    return stiffness.clip(0), axes, Jr * units


def _units(problem: Problem, candidate: Candidate, free_model: bool) -> Array:
    """The change of each parameter that adds one typical correction."""
    sizes = [
        regressor_sizes(problem.correction, problem.error, window_of(candidate.K, problem.model.p))
    ]
    if free_model:
        signals = np.hstack([replay(candidate, problem.data.signals).x, problem.data.signals.u])
        rms = np.sqrt(np.mean(signals[problem.data.fitted] ** 2, axis=0))
        sizes.append(np.where(rms > 0, rms, np.inf))
    return np.concatenate([np.outer(problem.correction, 1 / size).ravel() for size in sizes])


def _flat(candidate: Candidate, free_model: bool) -> Array:
    A, B, K = candidate
    return np.append(K, np.hstack([A, B]) if free_model else [])


def _shaped(flat: Array, like: Candidate) -> Candidate:
    A, B, K = like
    if len(flat) > K.size:
        A, B = np.hsplit(flat[K.size :].reshape(len(A), -1), [len(A)])
    return Candidate(A, B, flat[: K.size].reshape(K.shape))
