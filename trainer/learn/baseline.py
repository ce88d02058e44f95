"""Which Kalman filter to beat, and to learn from: the one that the logs speak for most surely."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qnnobs.trainer.learn import aims
from qnnobs.trainer.learn.field import systematic
from qnnobs.trainer.learn.first_estimate import restarted
from qnnobs.trainer.learn.kalman import KalmanFamily, tuned_on
from qnnobs.trainer.learn.loss import Loss
from qnnobs.trainer.learn.survey import Survey
from qnnobs.trainer.learn.terms import HORIZON
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.filters import trace_of
from qnnobs.trainer.replay.gains import Estimator, Kalman

_CHANCE = 20.0  # over N rows, tuning on forecasts gains up to about this / N by chance
_STIFFNESS = 3.0  # of the variances, for each unit of the model's misfit
_FURTHEST = 3072  # samples, in the search for a sensor's lasting error
_LASTING = 0.2  # in loss. Keeping all of such an error out of the state would gain log 2
_SKILFUL = 0.1  # the most of an output's variance that a far forecast may miss, to be trusted


def baseline(survey: Survey, horizon: int | None, varying: bool) -> Kalman:
    """Tuned on the references, or else on forecasts of up to `horizon` samples."""
    dynamics, sizes, data = Dynamics.of(survey.model), survey.sizes, survey.data
    blind = not data.referenced.any()
    # Without the truth, free variances would bend the states to make up for a wrong model.
    stiffness = _STIFFNESS * _misfit(survey) if blind else 0

    def near(data: Dataset) -> Loss:
        return aims.measured(data, dynamics, sizes, horizon or HORIZON)

    def far(data: Dataset) -> Loss:
        reach = int(np.clip(np.diff(data.signals.bounds).max() // 8, HORIZON, _FURTHEST))
        return aims.far_forecasts(data, sizes, horizon or reach)

    def tuned(loss: Callable[[Dataset], Loss], first: Estimator | None = None) -> Kalman:
        """Coarsely; or finely, with the spreads of the states that a `first` filter gives."""
        begun = restarted(survey.model, data, sizes, first) if first else calm
        family = _family(dynamics, survey, first or survey.observer, varying)
        return tuned_on(family, begun, loss(begun), stiffness if first else None)

    # A quick filter makes slow states look restless, and so would overrate a cold start.
    calm = replace(data, first_error=0 * data.first_error)
    kalman = tuned(near, tuned(near))
    if not (survey.model.equations or varying or stiffness):
        # With a right model and white noise, the next reading tunes a filter more surely.
        begun = restarted(survey.model, data, sizes, kalman)
        kalman = kalman if surely_better(kalman, survey.quick, begun, near(begun)) else survey.quick
    # A sensor's error may outlast the near forecasts, which then reward copying it.
    if (
        blind
        and not dynamics.equations
        and _sees_further(slow := tuned(far), kalman, calm, far(calm))
    ):
        return tuned(far, slow)
    return kalman


def surely_better(one: Estimator, other: Estimator, data: Dataset, loss: Loss) -> bool:
    gain = loss.of(other, data.signals)[0] - loss.of(one, data.signals)[0]
    return bool(gain > _CHANCE / np.count_nonzero(data.fitted))


def _sees_further(slow: Kalman, quick: Kalman, data: Dataset, far: Loss) -> bool:
    """Whether the slow filter's far forecasts are good, and clearly better, held out too."""
    ours, theirs = (np.array(far.of(each, data.signals)) for each in (slow, quick))
    skilful = np.mean(np.log(_SKILFUL * np.nanvar(data.signals.y, axis=0)))
    return bool(np.all(ours < np.minimum(theirs - _LASTING, skilful)))


def _family(
    dynamics: Dynamics, survey: Survey, estimator: Estimator, varying: bool
) -> KalmanFamily:
    """With noise shared out by the states' spreads, or by how far they move in a sample."""
    data, (A, B) = survey.data, (dynamics.A, dynamics.B)
    x, u = trace_of(estimator, data.signals).current[data.scored], data.signals.u[data.scored]
    pace = np.sqrt((A - np.eye(len(A))) ** 2 @ x.var(axis=0) + B**2 @ u.var(axis=0))
    return KalmanFamily(dynamics, survey.sizes, (x.std(axis=0), pace), varying)


def _misfit(survey: Survey) -> float:
    """The share of the output errors that the state and input explain."""
    trace = trace_of(survey.observer, survey.data.signals)
    explained = np.sum(systematic(trace.e, trace, survey.data) ** 2, axis=0)
    return float(np.mean(explained / (np.sum(trace.e[survey.data.fitted] ** 2, axis=0) + 1e-300)))
