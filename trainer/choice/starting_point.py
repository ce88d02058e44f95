"""What a constant gain is learned from: a starting gain, the loss and the defaults."""

import math
from dataclasses import dataclass, replace

import numpy as np

from qnnobs.runtime.common.errors import RunError
from qnnobs.runtime.formulas.linear import current_gains
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.choice.options import Options
from qnnobs.trainer.fit import adjustable
from qnnobs.trainer.fit.adjustable import Adjustable
from qnnobs.trainer.fit.problem import Moves, Problem, moves_of, posed
from qnnobs.trainer.kalman.recovery import recovery
from qnnobs.trainer.kalman.steady.family import KalmanFamily
from qnnobs.trainer.kalman.steady.search import surely_better
from qnnobs.trainer.kalman.tuned_filter import TunedFilter
from qnnobs.trainer.loss import objectives
from qnnobs.trainer.loss.cost import Weights
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.filters import trace_of
from qnnobs.trainer.replay.gains import Candidate, in_papers_form


@dataclass(frozen=True, eq=False)
class StartingPoint:
    model: Model  # with its parameters fitted
    problem: Problem
    to_beat: Candidate  # the start; or the Kalman filter, if the logs cannot tell the two apart
    weights: Weights
    papers_cost: bool  # whether the loss is e'Qe + w'Rw
    adjustable: Adjustable | None  # what refinement may change in the model


def prepare(given: Model, tuned: TunedFilter, options: Options) -> StartingPoint:
    """Derive from the tuned Kalman filter whatever the `given` model leaves open."""
    model, scales, data = tuned.tuning.model, tuned.tuning.scales, tuned.tuning.data
    papers_cost = options.method == "plain" or given.Q is not None or given.R is not None
    if data.memory * model.n * model.p > data.scored.sum():
        # Errors that last so long leave fewer samples than gains, and no held-out row can tell.
        data = replace(data, references=np.full_like(data.references, np.nan))
    refitted = bool(data.referenced.any()) and not (papers_cost or model.equations)
    start = typical = tuned.steady or _likest_constant_gain(tuned, options)
    dynamics, kalman = typical.dynamics, typical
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
        else objectives.against_smoother(data, tuned.smoothed, kalman, refitted)
    )
    problem = posed(data, scales, loss, start if start.radius < 1 else typical, moves)
    entries = adjustable.entries(model, np.nanstd(data.signals.y, axis=0)) if refitted else None
    # A smoother favours the filter that it came from, which is no reason to drop a user's equal.
    to_beat = problem.start
    if given.start is not None and not papers_cost:
        measured = objectives.against_logs(data, scales, options.horizon_for(model))
        to_beat = to_beat if surely_better(typical, to_beat, data, measured) else typical
    return StartingPoint(model, problem, to_beat, weights, papers_cost, entries)


def _likest_constant_gain(tuned: TunedFilter, options: Options) -> Candidate:
    """Of the varying gain's mean and some steady ones, the best that recovers from wrong starts.

    Raises RunError if none of them is stable.
    """
    tuning, data = tuned.tuning, tuned.tuning.data
    dynamics, trace = Dynamics.of(tuning.model), trace_of(tuning.filter, data.signals)
    e, w = trace.e[data.scored] / tuning.scales.noise, trace.w[data.scored]
    mean = np.linalg.lstsq(e, np.nan_to_num(w), 1e-9)[0].T / tuning.scales.noise
    family = KalmanFamily(dynamics, tuning.scales)
    gains = [Candidate(dynamics, mean), family.damped(), *(k.steady for k in family.ladder())]
    loss = objectives.against_smoother(data, tuned.smoothed, gains[0], False)
    scored = [(loss.of(gain, data.signals)[0], gain) for gain in gains if gain.radius < 1 - 1e-9]
    ranked = [gain for value, gain in sorted(scored, key=lambda pair: pair[0]) if value < np.inf]
    if not ranked:
        raise RunError(f"no constant gain was found that is stable. {options.to_vary}")
    if not dynamics.equations:
        return ranked[0]
    sound = (c for c in ranked if not recovery(c, data, tuning.model.x0).failures)
    return next(sound, ranked[0])


def _weights(model: Model, moves: Moves) -> Weights:
    correction, error, radius = moves
    Q = np.diag(error**-2) if model.Q is None else model.Q
    R = 0.1 * np.mean(np.diag(Q) * error**2) * np.diag(correction**-2)
    # Look about twice as far ahead as the Kalman filter remembers.
    gamma = min(max(math.sqrt(radius), 0.8), 0.95)
    return Weights(
        Q, R if model.R is None else model.R, gamma if model.gamma is None else model.gamma
    )
