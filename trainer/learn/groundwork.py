"""Before learning: clean logs, fitted parameters, a tuned Kalman filter, and the defaults."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qnnobs.runtime.arrays import Mask
from qnnobs.runtime.linear import current_gains
from qnnobs.runtime.model import Model
from qnnobs.trainer.learn import adjustable, aims
from qnnobs.trainer.learn.adjustable import Adjustable
from qnnobs.trainer.learn.cost import Weights
from qnnobs.trainer.learn.false_readings import false_readings
from qnnobs.trainer.learn.field import systematic
from qnnobs.trainer.learn.findings import Parameter
from qnnobs.trainer.learn.first_estimate import prior_of, started, vague_prior
from qnnobs.trainer.learn.kalman import KalmanFamily, tune
from qnnobs.trainer.learn.loss import Loss
from qnnobs.trainer.learn.options import Options
from qnnobs.trainer.learn.parameters import identify
from qnnobs.trainer.learn.problem import Problem, posed
from qnnobs.trainer.learn.recovery import periods_with_unseen_turns, recovery
from qnnobs.trainer.learn.sizes import Sizes, sizes_of
from qnnobs.trainer.replay.dataset import Dataset, without
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.filters import trace_of
from qnnobs.trainer.replay.gains import Candidate, Estimator, Kalman, in_papers_form
from qnnobs.trainer.replay.replay import replay

_CLEANINGS = 4  # large false readings hide smaller ones
_CHANCE = 20.0  # over N rows, tuning on forecasts gains up to about this / N by chance
_STIFFNESS = 3.0  # of the Kalman filter's variances, for each unit of the model's misfit


@dataclass(frozen=True, eq=False)
class Survey:
    """A first look at the logs, with a quickly tuned observer."""

    model: Model
    data: Dataset  # without the false readings
    sizes: Sizes
    quick: Kalman  # of the linearised model as given, tuned on the next reading
    observer: Candidate  # that filter, or with equations one that was fitted with them
    false: Mask  # (N, p)
    parameters: dict[str, Parameter]


@dataclass(frozen=True, eq=False)
class Groundwork:
    survey: Survey
    kalman: Kalman
    problem: Problem
    to_beat: Candidate  # the start; or the Kalman filter, if the logs cannot tell the two apart
    weights: Weights
    papers_cost: bool  # whether the loss is e'Qe + w'Rw
    adjustable: Adjustable | None  # what refinement may change in the model


def surveyed(model: Model, data: Dataset) -> Survey:
    """Tune a filter on the linearised model, and take out the false readings that it shows."""
    data = replace(data, state_periods=periods_with_unseen_turns(model))
    false, dynamics = np.zeros(data.signals.y.shape, bool), Dynamics.of(model).linearised()
    for _ in range(_CLEANINGS):
        sizes = sizes_of(model, data)
        data = started(model, data, vague_prior(model, sizes))
        loss = aims.next_reading(data, sizes)
        quick = _tuned(KalmanFamily(dynamics, sizes), data, loss, 0)
        if not (found := false_readings(quick.steady, data.signals)).any():
            break
        data, false = without(data, found), false | found
    return Survey(
        model, _restarted(sizes, model, data, quick), sizes, quick, quick.steady, false, {}
    )


def with_fitted_parameters(survey: Survey, horizon: int) -> Survey:
    """Fit the equations. They may show false readings that a linear model's own errors hid."""
    if not survey.model.equations:
        return survey
    data, sizes, false = survey.data, survey.sizes, survey.false
    for _ in range(2):
        restart = partial(_restarted, sizes)
        model, observer, found = identify(
            survey.model, data, sizes, horizon, survey.observer, restart
        )
        data = restart(model, data, observer)
        if not (more := false_readings(observer, data.signals)).any():
            break
        data, false = without(data, more), false | more
    return Survey(model, data, sizes, survey.quick, observer, false, found)


def prepare(given: Model, survey: Survey, options: Options) -> Groundwork:
    """Tune the Kalman filter, and derive from it whatever the `given` model leaves open."""
    model, sizes, data = survey.model, survey.sizes, survey.data
    kalman = _baseline(survey, options.horizon)
    data, dynamics = _restarted(sizes, model, data, kalman), kalman.dynamics

    papers_cost = options.method == "plain" or given.Q is not None or given.R is not None
    refitted = bool(data.referenced.any()) and not (papers_cost or model.equations)
    typical = _one_that_recovers(survey, data, dynamics) if dynamics.equations else kalman.steady
    start = typical
    if given.start is not None:
        start = Candidate(dynamics, current_gains(dynamics.A, dynamics.C, given.start))
    if papers_cost and not dynamics.equations:
        typical = in_papers_form(typical)
        start = typical if given.start is None else Candidate(dynamics, given.start, start.K)
    problem = posed(
        data,
        sizes,
        aims.taught(data, kalman, refitted),
        start if start.radius < 1 else typical,
        typical,
    )

    weights = _weights(given, problem, typical.radius)
    if papers_cost:
        problem = replace(problem, loss=aims.papers_cost(data, sizes, weights))
    entries = adjustable.entries(model, np.nanstd(data.signals.y, axis=0)) if refitted else None
    # Hindsight favours the filter that it came from, which is no reason to drop a user's equal.
    to_beat = problem.start
    if given.start is not None and not papers_cost:
        measured = aims.measured(data, dynamics, sizes, options.horizon)
        to_beat = to_beat if _surely_better(typical, to_beat, data, measured) else typical
    return Groundwork(survey, kalman, problem, to_beat, weights, papers_cost, entries)


def _baseline(survey: Survey, horizon: int) -> Kalman:
    model, data, sizes, dynamics = (
        survey.model,
        survey.data,
        survey.sizes,
        Dynamics.of(survey.model),
    )
    # Without the truth, free variances would bend the states to make up for a wrong model.
    stiffness = 0 if data.referenced.any() else _STIFFNESS * _misfit(survey.observer, data)
    estimator: Estimator = survey.observer
    # A quick filter makes slow states look restless. So their spreads come from a first tuning.
    data = replace(data, first_error=0 * data.first_error)
    for freedom in (None, stiffness):
        x, u = trace_of(estimator, data.signals).current[data.scored], data.signals.u[data.scored]
        pace = (dynamics.A - np.eye(model.n)) ** 2 @ x.var(axis=0) + dynamics.B**2 @ u.var(axis=0)
        family = KalmanFamily(dynamics, sizes, (x.std(axis=0), np.sqrt(pace)))
        loss = aims.measured(data, dynamics, sizes, horizon)
        estimator = kalman = _tuned(family, data, loss, freedom)
        data = _restarted(sizes, model, data, kalman)
    if model.equations:
        return kalman
    # Where a sensor's noise is white, the next reading tunes a filter more surely than forecasts.
    return kalman if _surely_better(kalman, survey.quick, data, loss) else survey.quick


def _one_that_recovers(survey: Survey, data: Dataset, dynamics: Dynamics) -> Candidate:
    """The gain that was fitted with the equations; or, if that loses its way, a Kalman gain."""
    fitted = survey.observer._replace(dynamics=dynamics)
    ladder = [kalman.steady for kalman in KalmanFamily(dynamics, survey.sizes).ladder()]
    ladder.sort(key=lambda other: abs(other.radius - fitted.radius))
    sound = (c for c in (fitted, *ladder) if not recovery(c, data, survey.model.x0).failures)
    return next(sound, fitted)


def _surely_better(one: Estimator, other: Estimator, data: Dataset, loss: Loss) -> bool:
    gain = loss.of(other, data.signals)[0] - loss.of(one, data.signals)[0]
    return bool(gain > _CHANCE / np.count_nonzero(data.fitted))


def _tuned(family: KalmanFamily, data: Dataset, loss: Loss, stiffness: float | None) -> Kalman:
    rows = int(data.fitted.sum())
    return tune(family, lambda kalman: loss.of(kalman, data.signals)[0], rows, stiffness)


def _restarted(sizes: Sizes, model: Model, data: Dataset, estimator: Estimator) -> Dataset:
    """The data with each run begun from the states that this estimator finds in them."""
    estimates = trace_of(estimator, data.signals).current
    return started(model, data, prior_of(model, data, sizes, estimates))


def _misfit(observer: Candidate, data: Dataset) -> float:
    """The share of the output errors that the state and input explain."""
    trace = replay(observer, data.signals)
    explained, errors = (
        np.sum(e**2, axis=0) for e in (systematic(trace.e, trace, data), trace.e[data.fitted])
    )
    return float(np.mean(explained / (errors + 1e-300)))


def _weights(model: Model, problem: Problem, radius: float) -> Weights:
    error, correction = problem.error, problem.correction
    Q = np.diag(error**-2) if model.Q is None else model.Q
    R = 0.1 * np.mean(np.diag(Q) * error**2) * np.diag(correction**-2)
    # Look about twice as far ahead as the Kalman filter remembers.
    gamma = min(max(math.sqrt(radius), 0.8), 0.95)
    return Weights(
        Q, R if model.R is None else model.R, gamma if model.gamma is None else model.gamma
    )
