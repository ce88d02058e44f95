"""A first look at the logs, with a quickly tuned filter that shows their false readings."""

from dataclasses import dataclass, field, replace

import numpy as np

from qnnobs.runtime.common.arrays import Mask
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.kalman.initial_state import restarted, started, vague_prior
from qnnobs.trainer.kalman.outliers import find_outliers
from qnnobs.trainer.kalman.parameter_estimate import Parameter
from qnnobs.trainer.kalman.parameters import identify
from qnnobs.trainer.kalman.recovery import periods_with_unseen_turns
from qnnobs.trainer.kalman.steady_state import KalmanFamily, tuned_on
from qnnobs.trainer.loss import objectives
from qnnobs.trainer.loss.scales import Scales, scales_of
from qnnobs.trainer.replay.dataset import Dataset, without
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate, Kalman

_CLEANINGS = 4  # large false readings hide smaller ones


@dataclass(frozen=True, eq=False)
class InitialFit:
    model: Model
    data: Dataset  # without the false readings
    scales: Scales
    quick: Kalman  # of the linearised model as given, tuned on the next reading
    observer: Candidate  # that filter, or with equations a gain that was fitted with them
    false: Mask  # (N, p)
    parameters: dict[str, Parameter] = field(default_factory=dict)


def initial_fit(model: Model, data: Dataset) -> InitialFit:
    """Tune a filter on the linearised model, and take out the false readings that it shows."""
    data = replace(data, state_periods=periods_with_unseen_turns(model))
    false, dynamics = np.zeros(data.signals.y.shape, bool), Dynamics.of(model).linearised()
    for _ in range(_CLEANINGS):
        scales = scales_of(model, data)
        data = started(model, data, vague_prior(model, scales))
        quick = tuned_on(
            KalmanFamily(dynamics, scales), data, objectives.next_reading(data, scales), 0
        )
        if not (found := find_outliers(quick.steady, data.signals)).any():
            break
        data, false = without(data, found), false | found
    return InitialFit(
        model, restarted(model, data, scales, quick), scales, quick, quick.steady, false
    )


def with_fitted_parameters(initial: InitialFit, horizon: int) -> InitialFit:
    """Fit the equations. They may show false readings that a linear model's own errors hid."""
    if not initial.model.equations:
        return initial
    data, scales, false = initial.data, initial.scales, initial.false
    for _ in range(2):
        model, observer, found = identify(initial.model, data, scales, horizon, initial.observer)
        data = restarted(model, data, scales, observer)
        if not (more := find_outliers(observer, data.signals)).any():
            break
        data, false = without(data, more), false | more
    return InitialFit(model, data, scales, initial.quick, observer, false, found)
