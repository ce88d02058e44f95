"""Fitting the named parameters of equations, together with a constant gain."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.formulas.integrators import CHOICES
from qnnobs.runtime.model.model import Model, hidden_states
from qnnobs.trainer.fit import adjustable
from qnnobs.trainer.fit.adjustable import Adjustable
from qnnobs.trainer.fit.problem import Problem, moves_of, posed
from qnnobs.trainer.fit.refine import Neighbourhood, refine
from qnnobs.trainer.kalman.initial_state import restarted
from qnnobs.trainer.kalman.parameter_estimate import Parameter
from qnnobs.trainer.kalman.steady_state import KalmanFamily, tuned_on
from qnnobs.trainer.loss import objectives
from qnnobs.trainer.loss.scales import Scales
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.replay import replay

_STAGES = (4, 24)  # horizons on the way to the last, or a wrong frequency would trap the fit
_SHRINKAGES = (1e-2, 1e-3, 1e-3)  # towards the guesses
_STEP_ERROR = 5e-4  # of a state's move in a sample. It biases rates by as much: a count in 11 bits


class Identified(NamedTuple):
    model: Model  # with the fitted values, and an integrator that suits the logs
    observer: Candidate
    parameters: dict[str, Parameter]


def identify(
    model: Model,
    data: Dataset,
    scales: Scales,
    horizon: int,
    rough: Candidate,
) -> Identified:
    """Fit the parameters and a gain, from a `rough` observer.

    A parameter that the logs cannot determine is held at its guess.
    """
    given, observer = model, rough
    x = replay(rough, data.signals).current
    prior_deviations = adjustable.prior_deviations(
        model, x[data.scored], data.signals.u[data.scored]
    )
    held = np.zeros(len(prior_deviations), bool)

    def stage(
        model: Model, reach: int, observer: Candidate
    ) -> tuple[Problem, Adjustable, Candidate]:
        free = adjustable.parameters(
            given.replace(integrator=model.integrator), prior_deviations, held
        )
        dynamics = free.moved(free.move_to(observer.dynamics))
        return _fitted(data, scales, reach, free, observer._replace(dynamics=dynamics))

    for reach in (*(h for h in _STAGES if h < horizon), horizon):
        model = _with_fine_integrator(_with_values(model, observer.dynamics), observer, data)
        problem, free, observer = stage(model, reach, observer)
        data = restarted(_with_values(model, observer.dynamics), data, scales, observer)
    while not held.all():
        deviations = _deviations(problem, observer, free)
        if not (vague := np.flatnonzero(deviations > 1)).size:
            break
        # Of those that trade off against each other, hold the one that moves hidden states most.
        effects = [
            _effect_on_hidden(problem, observer, free, i, hidden_states(model))
            for i in vague.tolist()
        ]
        held[np.flatnonzero(~held)[vague[np.argmax(effects)]]] = True
        problem, free, observer = stage(model, horizon, observer)

    model = _with_values(model, observer.dynamics)
    uncertain = dict(
        zip(
            np.flatnonzero(~held),
            () if held.all() else deviations * prior_deviations[~held],
            strict=True,
        )
    )
    found = {
        name: Parameter(
            guess, model.parameters[name], float(uncertain[i]) if i in uncertain else None
        )
        for i, (name, guess) in enumerate(given.parameters.items())
    }
    return Identified(model, observer, found)


def _fitted(
    data: Dataset, scales: Scales, horizon: int, free: Adjustable, before: Candidate
) -> tuple[Problem, Adjustable, Candidate]:
    """Refine the better of the last observer and a Kalman gain of the linearised model."""
    loss = objectives.against_logs(data, before.dynamics, scales, horizon)

    def value(observer: Candidate) -> float:
        return loss.of(observer, data.signals)[0] if observer.radius < 1 else np.inf

    family = KalmanFamily(before.dynamics, scales)
    kalman = tuned_on(family, data, loss, None).steady
    # A wrong model favours the highest gain, and there the fit can stick. So start gently too.
    starts = [
        start
        for start in (min(kalman, before, key=value), family.damped())
        if value(start) < np.inf
    ]
    problems = [posed(data, scales, loss, start, moves_of(start, data, scales)) for start in starts]
    ends = [refine(problem, problem.start, free, _SHRINKAGES)[-1] for problem in problems]
    best = int(np.argmin([end.fitted for end in ends]))
    return problems[best], free, ends[best].candidate


def _deviations(problem: Problem, observer: Candidate, free: Adjustable) -> Array:
    """The standard deviation of each free parameter, in units of its prior deviation."""
    near = Neighbourhood(problem, observer, free)
    curvature, _, scatter = near.quadratic(near.to_anchor)
    inverse = np.linalg.inv(curvature + np.diag(1e-9 + 1e-12 * np.diag(curvature)))
    # The scatter says nothing of a direction without curvature, so it also sets a common scale.
    scale = np.trace(inverse @ scatter) / max(np.trace(inverse @ curvature), 1)
    common = max(scale, 1 / len(problem.loss.rows)) * inverse
    variances = np.maximum(np.diag(common), np.diag(inverse @ scatter @ inverse))
    return np.asarray(np.sqrt(variances[observer.K.size :]))


def _effect_on_hidden(
    problem: Problem, observer: Candidate, free: Adjustable, i: int, hidden: list[int]
) -> float:
    """How far a change of free parameter i moves the `hidden` states, in their own spreads."""
    move = free.move_to(observer.dynamics)
    other = observer._replace(dynamics=free.moved(move + 0.01 * (np.arange(len(move)) == i)))
    x, moved = (replay(c, problem.data.signals).current[:, hidden] for c in (observer, other))
    return float(np.nansum(np.mean((moved - x) ** 2, axis=0) / (x.var(axis=0) + 1e-300)))


def _with_values(model: Model, dynamics: Dynamics) -> Model:
    values = dict(zip(model.parameters, dynamics.theta.tolist(), strict=True))
    try:
        return model.replace(parameters=values, start=None)
    except InputError as error:
        found = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
        raise InputError(
            f"the logs lead to {found}, and then {error}. Check the equations against the logs"
        ) from None


def _with_fine_integrator(model: Model, observer: Candidate, data: Dataset) -> Model:
    """The model with a finer integrator, if its errors would show beside the corrections."""
    if not (dynamics := Dynamics.of(model)).equations:
        return model
    trace, rows = replay(observer, data.signals), data.scored
    x, u = trace.current[rows], data.signals.u[rows]
    pace, correction = (
        np.sqrt(np.nanmean(v**2, axis=0)) for v in (dynamics.advance(x, u) - x, trace.w[rows])
    )
    tolerance = np.maximum(_STEP_ERROR * pace, 0.1 * correction) + 1e-12 * np.abs(x).max(axis=0)
    with suppress(InputError):  # a switch such as dry friction, which no finer step would mend
        needed = dynamics.equations.integrator_for(x, u, tolerance)
        if model.integrator in CHOICES[: CHOICES.index(needed)]:
            return model.replace(integrator=needed)
    return model
