"""What a constant gain is learned from: a starting gain, the loss and the defaults."""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import RunError
from qnnobs.runtime.formulas.linear import current_gains
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.choice.options import Options
from qnnobs.trainer.fit.problem import Problem, replayed
from qnnobs.trainer.kalman.initial_state import left_open, started
from qnnobs.trainer.kalman.space import stated_variances
from qnnobs.trainer.kalman.steady import steady_gain
from qnnobs.trainer.kalman.tuner import Tuned
from qnnobs.trainer.loss.cost import Weights
from qnnobs.trainer.loss.margin import Margin, gramian
from qnnobs.trainer.loss.objective import Objective
from qnnobs.trainer.loss.terms import LogMeanSquares, PapersCost, StateError
from qnnobs.trainer.replay.dataset import Dataset, shortened, warm_up
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.filters import trace_of
from qnnobs.trainer.replay.gains import Candidate, in_papers_form
from qnnobs.trainer.replay.replay import replay
from qnnobs.trainer.replay.smoother import smoothed

_MOST_ROWS = 30_000
_RADIUS = 0.99  # of the margin, unless the starting gain is slow
_MINOR_SHARE = 0.1  # of the states without a reference, beside 1 for those with one
_HARSHER, _HEDGE = 3.0, 0.1  # how many times its error a model may add, and the weight of that
_FADINGS = (1, 1.0003, 1.001, 1.003, 1.01, 1.03, 1.1, 1.3)


class StartingPoint(NamedTuple):
    problem: Problem
    weights: Weights
    papers_cost: bool  # whether the loss is e'Qe + w'Rw


def prepare(given: Model, tuned: Tuned, options: Options) -> StartingPoint:
    """Derive from the tuned Kalman filter whatever the `given` model leaves open.

    Raises RunError if no gain to start from is stable.
    """
    papers_cost = options.method == "plain" or given.Q is not None or given.R is not None
    data = shortened(tuned.data, _MOST_ROWS)
    if papers_cost:  # which has no term for a cold start, but for those in the logs
        data = started(tuned.model, data, tuned.prior)
    error_on = _state_error(given, tuned, data)
    start = typical = _likest_constant_gain(tuned, data, error_on(data.fitted), options)
    dynamics = typical.dynamics
    if given.start is not None:
        start = Candidate(dynamics, current_gains(dynamics.A, dynamics.C, given.start))
    if papers_cost and not dynamics.equations:
        typical = in_papers_form(typical)
        start = typical if given.start is None else Candidate(dynamics, given.start, start.K)
    start = start if start.radius < 1 else typical

    correction, error = _moves(typical, data, tuned)
    weights = _weights(given, correction, error, typical.radius)
    fitted, held_out = (
        Objective(error=(1, PapersCost(rows, weights, tuned.scales.resolution)))
        if papers_cost
        else error_on(rows)
        for rows in (data.fitted, data.held_out)
    )
    # The slowest mode may take twice as long to settle as that of the start, or the typical one.
    margin = Margin(correction, error, max(_RADIUS, math.sqrt(max(start.radius, typical.radius))))
    problem = Problem(
        data,
        cast(LogMeanSquares, fitted.terms["error"][1]),
        fitted,
        held_out,
        start,
        correction,
        error,
        margin,
    )
    return StartingPoint(problem, weights, papers_cost)


def _state_error(given: Model, tuned: Tuned, data: Dataset) -> Callable[[Mask], Objective]:
    """On any rows: against the references, and for other states against the smoother.

    Free gains would bend the state to make a wrong model forecast well. A smoother cannot be bent,
    and for an exact model the nearest observer to it is the Kalman filter itself.
    """
    states = tuned.smoothed if data is tuned.data else smoothed(tuned.filter, data.signals)
    known = data.well_referenced
    targets = np.where(known, data.references, states.states)
    unsure = np.median(states.variances[data.fitted], axis=0) * ~known
    shares = np.where(known, 1 / max(known.sum(), 1), _MINOR_SHARE / max((~known).sum(), 1))
    first, rows = left_open(tuned.model, tuned.prior), int(warm_up(data.signals).mean())

    def after_cold_start(observer: Candidate) -> Array:
        """The mean of F^k P F^k' over a run. Logs often begin at rest, and a run in use may not."""
        F, n = observer.error_dynamics, len(first)
        decayed = np.linalg.matrix_power(F, rows)[:, :n]
        total = gramian(F, decayed @ first @ decayed.T)
        runs = len(data.pieces) / data.scored.sum()
        cold = np.full(n, np.inf) if total is None else np.diag(total)[:n].clip(0) * runs
        return np.asarray(cold + under_stated_wander(observer, given))

    x, u = states.states[data.fitted], data.signals.u[data.fitted]
    pushes = _HARSHER * (Dynamics.of(given).advance(x, u) - tuned.filter.dynamics.advance(x, u))
    W = pushes.T @ pushes / len(pushes)

    def under_steady_push(observer: Candidate) -> Array:
        """G W G' for G = (I - F)^-1. Matrices fitted to these logs may be wrong elsewhere."""
        F, n = observer.error_dynamics, len(W)
        G = np.linalg.solve(np.eye(len(F)) - F, np.eye(len(F), n))[:n]
        return np.asarray(np.sum(G @ W * G, axis=1).clip(0))

    def on(rows: Mask) -> Objective:
        terms = {"error": (1.0, StateError(data, rows, targets, shares, unsure, after_cold_start))}
        if W.any() and not given.equations:
            terms["hedge"] = (
                _HEDGE,
                StateError(data, rows, targets, shares, unsure, under_steady_push),
            )
        return Objective(**terms)

    return on


def under_stated_wander(observer: Candidate, model: Model) -> Array:
    """(n,), the mean square that states' wander under [noise] leaves. Logs may show none of it."""
    if not (wander := stated_variances(model)[0]).any():
        return wander
    F = observer.error_dynamics
    total = gramian(F, np.diag(np.pad(wander, (0, len(F) - model.n))))
    return np.full(model.n, np.inf) if total is None else np.diag(total)[: model.n].clip(0)


def _likest_constant_gain(
    tuned: Tuned, data: Dataset, error: Objective, options: Options
) -> Candidate:
    """Of the varying gain's mean and its steady ones, the best that recovers from wrong starts."""
    dynamics, trace, noise = (
        tuned.filter.dynamics,
        trace_of(tuned.filter, data.signals),
        tuned.scales.noise,
    )
    mean = np.linalg.lstsq(trace.e[data.fitted] / noise, np.nan_to_num(trace.w[data.fitted]), 1e-9)
    gains = [steady_gain(dynamics, tuned.filter.variances, fading)[0] for fading in _FADINGS]
    gains = [K for K in (*gains, mean[0].T / noise) if np.isfinite(K).all()]
    stable = [c for K in gains if (c := Candidate(dynamics, K)).radius < 1 - 1e-6]
    if not stable:
        raise RunError(f"no constant gain was found that is stable. {options.to_vary}")
    ranked: list[Candidate] = [
        stable[i] for i in np.argsort(error.losses(replayed(stable, data.signals)))
    ]
    return next((c for c in ranked if recovers(c, tuned)), ranked[0])


def recovers(observer: Candidate, tuned: Tuned) -> bool:
    """A stable linear one always does."""
    return not (observer.dynamics.equations and tuned.wrong_starts.recovery(observer).failures)


def _moves(typical: Candidate, data: Dataset, tuned: Tuned) -> tuple[Array, Array]:
    """The typical sizes of w (n,) and of e (p,), by which changes to an observer are measured."""
    trace, rows, scales = replay(typical, data.signals), data.fitted, tuned.scales
    error = np.sqrt(np.mean(trace.e**2, axis=0, where=data.readings(rows))) + scales.resolution
    # A state that the filter leaves alone still needs a size: a hundredth of the busiest one's.
    visible = np.sqrt(np.mean(trace.w[rows] ** 2, axis=0)) / scales.state
    least = 0.01 * visible.max() + 1e-6 * np.min(error / scales.noise)
    return np.maximum(visible, least) * scales.state, error


def _weights(model: Model, correction: Array, error: Array, radius: float) -> Weights:
    Q = np.diag(error**-2) if model.Q is None else model.Q
    R = 0.1 * np.mean(np.diag(Q) * error**2) * np.diag(correction**-2)
    # Look about twice as far ahead as the Kalman filter remembers.
    gamma = min(max(math.sqrt(radius), 0.8), 0.95)
    return Weights(
        Q, R if model.R is None else model.R, gamma if model.gamma is None else model.gamma
    )
