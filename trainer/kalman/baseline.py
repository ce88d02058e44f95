"""Which Kalman filter to beat, and to learn from: the one that the logs speak for most surely."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qnnobs.trainer.kalman.initial_fit import InitialFit
from qnnobs.trainer.kalman.initial_state import restarted
from qnnobs.trainer.kalman.steady_state import KalmanFamily, tuned_on
from qnnobs.trainer.loss import objectives
from qnnobs.trainer.loss.loss import Loss
from qnnobs.trainer.loss.robustness import systematic
from qnnobs.trainer.loss.terms import HORIZON
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.filters import trace_of
from qnnobs.trainer.replay.gains import Estimator, Kalman

_CHANCE = 20.0  # over N rows, tuning on forecasts gains up to about this / N by chance
_STIFFNESS = 3.0  # of the variances, for each unit of the model's misfit
_FURTHEST = 3072  # samples, in the search for a sensor's lasting error
_LASTING = 0.2  # in loss. Keeping all of such an error out of the state would gain log 2
_SKILFUL = 0.1  # the most of an output's variance that a far forecast may miss, to be trusted


def baseline(initial: InitialFit, horizon: int | None, varying: bool) -> Kalman:
    """Tuned on the references, or else on forecasts of up to `horizon` samples."""
    dynamics, scales, data = Dynamics.of(initial.model), initial.scales, initial.data
    blind = not data.referenced.any()
    # Without the truth, free variances would bend the states to make up for a wrong model.
    stiffness = _STIFFNESS * _misfit(initial) if blind else 0

    def near(data: Dataset) -> Loss:
        return objectives.against_logs(data, dynamics, scales, horizon or HORIZON)

    def far(data: Dataset) -> Loss:
        reach = int(np.clip(np.diff(data.signals.bounds).max() // 8, HORIZON, _FURTHEST))
        return objectives.far_forecasts(data, scales, horizon or reach)

    def tuned(loss: Callable[[Dataset], Loss], first: Estimator | None = None) -> Kalman:
        """Coarsely; or finely, with the spreads of the states that a `first` filter gives."""
        begun = restarted(initial.model, data, scales, first) if first else calm
        family = _family(dynamics, initial, first or initial.observer, varying)
        return tuned_on(family, begun, loss(begun), stiffness if first else None)

    # A quick filter makes slow states look restless, and so would overrate a cold start.
    calm = replace(data, initial_covariance=0 * data.initial_covariance)
    kalman = tuned(near, tuned(near))
    if not (initial.model.equations or varying or stiffness):
        # With a right model and white noise, the next reading tunes a filter more surely.
        begun = restarted(initial.model, data, scales, kalman)
        kalman = (
            kalman if surely_better(kalman, initial.quick, begun, near(begun)) else initial.quick
        )
    # A sensor's error may outlast the near forecasts, which then reward copying it.
    if (
        blind
        and not dynamics.equations
        and _forecasts_further(slow := tuned(far), kalman, calm, far(calm))
    ):
        return tuned(far, slow)
    return kalman


def surely_better(one: Estimator, other: Estimator, data: Dataset, loss: Loss) -> bool:
    gain = loss.of(other, data.signals)[0] - loss.of(one, data.signals)[0]
    return bool(gain > _CHANCE / np.count_nonzero(data.fitted))


def _forecasts_further(slow: Kalman, quick: Kalman, data: Dataset, far: Loss) -> bool:
    """Whether the slow filter's far forecasts are good, and clearly better, held out too."""
    ours, theirs = (np.array(far.of(each, data.signals)) for each in (slow, quick))
    skilful = np.mean(np.log(_SKILFUL * np.nanvar(data.signals.y, axis=0)))
    return bool(np.all(ours < np.minimum(theirs - _LASTING, skilful)))


def _family(
    dynamics: Dynamics, initial: InitialFit, estimator: Estimator, varying: bool
) -> KalmanFamily:
    """With noise shared out by the states' spreads, or by how far they move in a sample."""
    data, (A, B) = initial.data, (dynamics.A, dynamics.B)
    x, u = trace_of(estimator, data.signals).current[data.scored], data.signals.u[data.scored]
    pace = np.sqrt((A - np.eye(len(A))) ** 2 @ x.var(axis=0) + B**2 @ u.var(axis=0))
    return KalmanFamily(dynamics, initial.scales, (x.std(axis=0), pace), varying)


def _misfit(initial: InitialFit) -> float:
    """The share of the output errors that the state and input explain."""
    trace = trace_of(initial.observer, initial.data.signals)
    explained = np.sum(systematic(trace.e, trace, initial.data) ** 2, axis=0)
    return float(np.mean(explained / (np.sum(trace.e[initial.data.fitted] ** 2, axis=0) + 1e-300)))
