"""What learning starts from: a tuned Kalman filter, a starting gain, the loss and the defaults."""

import math
from dataclasses import dataclass

import numpy as np

from qnnobs.runtime.formulas.linear import current_gains
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.choice.options import Options
from qnnobs.trainer.fit import adjustable
from qnnobs.trainer.fit.adjustable import Adjustable
from qnnobs.trainer.fit.problem import Moves, Problem, moves_of, posed
from qnnobs.trainer.kalman.baseline import baseline, surely_better
from qnnobs.trainer.kalman.initial_fit import InitialFit
from qnnobs.trainer.kalman.initial_state import restarted
from qnnobs.trainer.kalman.recovery import recovery
from qnnobs.trainer.kalman.steady_state import KalmanFamily
from qnnobs.trainer.loss import objectives
from qnnobs.trainer.loss.cost import Weights
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate, Kalman, in_papers_form

_GAPPY = 0.1  # the share of an output's readings that are missing


@dataclass(frozen=True, eq=False)
class StartingPoint:
    initial: InitialFit
    kalman: Kalman
    problem: Problem
    to_beat: Candidate  # the start; or the Kalman filter, if the logs cannot tell the two apart
    weights: Weights
    papers_cost: bool  # whether the loss is e'Qe + w'Rw
    adjustable: Adjustable | None  # what refinement may change in the model


def prepare(given: Model, initial: InitialFit, options: Options) -> StartingPoint:
    """Tune the Kalman filter, and derive from it whatever the `given` model leaves open."""
    model, scales, data = initial.model, initial.scales, initial.data
    kalman = smoother = baseline(initial, options.horizon, varying=is_nonlinear(model))
    if not kalman.varying and np.isnan(data.signals.y).mean(axis=0).max() > _GAPPY:
        # Variances that suit a steady gain say little of how to smooth across a gap.
        smoother = baseline(initial, options.horizon, varying=True)
    data, dynamics = restarted(model, data, scales, kalman), kalman.dynamics

    papers_cost = options.method == "plain" or given.Q is not None or given.R is not None
    refitted = bool(data.referenced.any()) and not (papers_cost or model.equations)
    typical = (
        _one_that_recovers(initial, data, dynamics, options.near_horizon)
        if dynamics.equations
        else kalman.steady
    )
    start = typical
    if given.start is not None:
        start = Candidate(dynamics, current_gains(dynamics.A, dynamics.C, given.start))
    if papers_cost and not dynamics.equations:
        typical = in_papers_form(typical)
        start = typical if given.start is None else Candidate(dynamics, given.start, start.K)
    moves = moves_of(typical, data, scales)
    weights = _weights(given, moves)
    loss = (
        objectives.papers_cost(data, scales, weights)
        if papers_cost
        else objectives.against_smoother(data, smoother, refitted)
    )
    problem = posed(data, scales, loss, start if start.radius < 1 else typical, moves)
    entries = adjustable.entries(model, np.nanstd(data.signals.y, axis=0)) if refitted else None
    # A smoother favours the filter that it came from, which is no reason to drop a user's equal.
    to_beat = problem.start
    if given.start is not None and not papers_cost:
        measured = objectives.against_logs(data, dynamics, scales, options.near_horizon)
        to_beat = to_beat if surely_better(typical, to_beat, data, measured) else typical
    return StartingPoint(initial, kalman, problem, to_beat, weights, papers_cost, entries)


def _one_that_recovers(
    initial: InitialFit, data: Dataset, dynamics: Dynamics, horizon: int
) -> Candidate:
    """The gain that was fitted with the equations; or the best other, if that loses its way."""
    fitted = initial.observer._replace(dynamics=dynamics)
    family = KalmanFamily(dynamics, initial.scales)
    others = [family.damped(), *(kalman.steady for kalman in family.ladder())]
    loss = objectives.against_logs(data, dynamics, initial.scales, horizon)
    others.sort(key=lambda other: loss.of(other, data.signals)[0])
    sound = (c for c in (fitted, *others) if not recovery(c, data, initial.model.x0).failures)
    return next(sound, fitted)


def _weights(model: Model, moves: Moves) -> Weights:
    correction, error, radius = moves
    Q = np.diag(error**-2) if model.Q is None else model.Q
    R = 0.1 * np.mean(np.diag(Q) * error**2) * np.diag(correction**-2)
    # Look about twice as far ahead as the Kalman filter remembers.
    gamma = min(max(math.sqrt(radius), 0.8), 0.95)
    return Weights(
        Q, R if model.R is None else model.R, gamma if model.gamma is None else model.gamma
    )
