"""A first look at the logs, with a quickly tuned filter that shows their false readings."""

from dataclasses import dataclass, field, replace

import numpy as np

from qnnobs.runtime.arrays import Mask
from qnnobs.runtime.model import Model
from qnnobs.trainer.learn import aims
from qnnobs.trainer.learn.false_readings import false_readings
from qnnobs.trainer.learn.findings import Parameter
from qnnobs.trainer.learn.first_estimate import restarted, started, vague_prior
from qnnobs.trainer.learn.kalman import KalmanFamily, tuned_on
from qnnobs.trainer.learn.parameters import identify
from qnnobs.trainer.learn.recovery import periods_with_unseen_turns
from qnnobs.trainer.learn.sizes import Sizes, sizes_of
from qnnobs.trainer.replay.dataset import Dataset, without
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate, Kalman

_CLEANINGS = 4  # large false readings hide smaller ones


@dataclass(frozen=True, eq=False)
class Survey:
    model: Model
    data: Dataset  # without the false readings
    sizes: Sizes
    quick: Kalman  # of the linearised model as given, tuned on the next reading
    observer: Candidate  # that filter, or with equations a gain that was fitted with them
    false: Mask  # (N, p)
    parameters: dict[str, Parameter] = field(default_factory=dict)


def surveyed(model: Model, data: Dataset) -> Survey:
    """Tune a filter on the linearised model, and take out the false readings that it shows."""
    data = replace(data, state_periods=periods_with_unseen_turns(model))
    false, dynamics = np.zeros(data.signals.y.shape, bool), Dynamics.of(model).linearised()
    for _ in range(_CLEANINGS):
        sizes = sizes_of(model, data)
        data = started(model, data, vague_prior(model, sizes))
        quick = tuned_on(KalmanFamily(dynamics, sizes), data, aims.next_reading(data, sizes), 0)
        if not (found := false_readings(quick.steady, data.signals)).any():
            break
        data, false = without(data, found), false | found
    return Survey(model, restarted(model, data, sizes, quick), sizes, quick, quick.steady, false)


def with_fitted_parameters(survey: Survey, horizon: int) -> Survey:
    """Fit the equations. They may show false readings that a linear model's own errors hid."""
    if not survey.model.equations:
        return survey
    data, sizes, false = survey.data, survey.sizes, survey.false
    for _ in range(2):
        model, observer, found = identify(survey.model, data, sizes, horizon, survey.observer)
        data = restarted(model, data, sizes, observer)
        if not (more := false_readings(observer, data.signals)).any():
            break
        data, false = without(data, more), false | more
    return Survey(model, data, sizes, survey.quick, observer, false, found)
