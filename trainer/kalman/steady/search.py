"""Tuning a Kalman filter whose gain settles, as a patient engineer would on the same logs."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qnnobs.runtime.formulas.linear import spectral_radius
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.kalman.initial_state import restarted, started, vague_prior
from qnnobs.trainer.kalman.steady.family import Kalman, KalmanFamily, tuned_on
from qnnobs.trainer.loss import objectives
from qnnobs.trainer.loss.loss import Loss
from qnnobs.trainer.loss.robustness import systematic
from qnnobs.trainer.loss.scales import Scales, scales_of
from qnnobs.trainer.loss.terms import useful_horizon
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.filters import Estimator, trace_of
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.replay import replay

_CHANCE = 20.0  # over N rows, tuning on forecasts gains up to about this / N by chance
_STIFFNESS = 3.0  # of the variances, for each unit of the model's misfit
_FURTHEST = 3072  # samples, in the search for a sensor's lasting error
_LASTING = 0.2  # in loss. Keeping all of such an error out of the state would gain log 2
_SKILFUL = 0.1  # the most of an output's variance that a far forecast may miss, to be trusted
_DRIVEN = 0.5  # in loss: how much worse it must be under the wrong inputs
_LAGGING = 0.2  # in the next reading's loss: the most that forecasts may cost, if nothing drives


def quickly_tuned(model: Model, data: Dataset) -> tuple[Dataset, Kalman]:
    """On the next reading; and the data with each run begun from the states that it finds."""
    scales = scales_of(model, data)
    data = started(model, data, vague_prior(model, scales))
    family = KalmanFamily(Dynamics.of(model), scales)
    quick = tuned_on(family, data, objectives.next_reading(data, scales), 0)
    return restarted(model, data, scales, quick.steady), quick


def tuned(model: Model, data: Dataset, horizon: int | None) -> tuple[Dataset, Kalman]:
    """The same, on the references or else on forecasts of up to `horizon` samples."""
    data, quick = quickly_tuned(model, data)
    scales, blind = scales_of(model, data), not data.referenced.any()
    # Without the truth, free variances would bend the states to make up for a wrong model.
    stiffness = _STIFFNESS * misfit(quick.steady, data) if blind else 0

    def near(data: Dataset) -> Loss:
        return objectives.against_logs(data, scales, horizon or useful_horizon(model))

    def far(data: Dataset) -> Loss:
        reach = np.clip(np.diff(data.signals.bounds).max() // 8, useful_horizon(model), _FURTHEST)
        return objectives.far_forecasts(data, scales, horizon or int(reach))

    def last_of_near(data: Dataset) -> Loss:
        return objectives.far_forecasts(data, scales, horizon or useful_horizon(model))

    def on(loss: Callable[[Dataset], Loss], first: Kalman | None = None) -> Kalman:
        """Coarsely; or finely, with the spreads of the states that a `first` filter gives."""
        begun = restarted(model, data, scales, first.steady) if first else calm
        family = _family(data, scales, (first or quick).steady)
        return tuned_on(family, begun, loss(begun), stiffness if first else None)

    # A quick filter makes slow states look restless, and so would overrate a cold start.
    calm = replace(data, initial_covariance=0 * data.initial_covariance)
    kalman = on(near, on(near))
    begun = restarted(model, data, scales, kalman.steady)
    # With a right model and white noise, the next reading tunes a filter more surely.
    if not stiffness and not surely_better(kalman.steady, quick.steady, begun, near(begun)):
        kalman = quick
    if not blind:
        return data, kalman
    # A sensor's error may outlast the near forecasts, which then reward copying it.
    if model.m and spectral_radius(model.A) <= 1 + 1e-6:
        slow = on(far)
        if _forecasts_further(slow.steady, kalman.steady, calm, far) and _driven(slow, calm, far):
            return data, on(far, slow)
    following = objectives.next_reading(calm, scales)
    ours, quickest = (following.of(each.steady, calm.signals)[0] for each in (kalman, quick))
    lagging = ours > quickest + _LAGGING and not _driven(kalman, calm, last_of_near)
    return data, quick if lagging else kalman


def surely_better(one: Candidate, other: Candidate, data: Dataset, loss: Loss) -> bool:
    gain = loss.of(other, data.signals)[0] - loss.of(one, data.signals)[0]
    return bool(gain > _CHANCE / np.count_nonzero(data.fitted))


def _forecasts_further(
    slow: Candidate, quick: Candidate, data: Dataset, far: Callable[[Dataset], Loss]
) -> bool:
    """Whether the slow filter's far forecasts are good, and clearly better, held out too."""
    loss = far(data)
    ours, theirs = (np.array(loss.of(each, data.signals)) for each in (slow, quick))
    skilful = np.mean(np.log(_SKILFUL * np.nanvar(data.signals.y, axis=0)))
    return bool(np.all(ours < np.minimum(theirs - _LASTING, skilful)))


def _driven(kalman: Kalman, data: Dataset, forecasts: Callable[[Dataset], Loss]) -> bool:
    """Whether the inputs explain the motion. If not, a drifting sensor looks like a moving rig."""
    s = data.signals
    elsewhere = replace(data, signals=s._replace(u=np.roll(s.u, len(s.u) // 3, axis=0)))
    right, wrong = (forecasts(each).of(kalman.steady, s)[0] for each in (data, elsewhere))
    return wrong > right + _DRIVEN


def _family(data: Dataset, scales: Scales, observer: Candidate) -> KalmanFamily:
    """With noise shared out by the states' spreads, or by how far they move in a sample."""
    A, B = observer.dynamics.A, observer.dynamics.B
    x, u = replay(observer, data.signals).current[data.scored], data.signals.u[data.scored]
    pace = np.sqrt((A - np.eye(len(A))) ** 2 @ x.var(axis=0) + B**2 @ u.var(axis=0))
    return KalmanFamily(observer.dynamics, scales, (x.std(axis=0), pace))


def misfit(observer: Estimator, data: Dataset) -> float:
    """The share of the output errors that the state and input explain."""
    trace = trace_of(observer, data.signals)
    explained = np.sum(systematic(trace.e, trace, data) ** 2, axis=0)
    return float(np.mean(explained / (np.sum(trace.e[data.fitted] ** 2, axis=0) + 1e-300)))
