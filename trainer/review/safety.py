"""The last checks on an observer with equations, without which no policy is written."""

import numpy as np

from qnnobs.runtime.common.errors import RunError
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.kalman.recovery import TURN, recovery
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import trace_of
from qnnobs.trainer.replay.gains import Candidate, Kalman


def check_follows(observer: Candidate, ekf: Kalman, data: Dataset) -> None:
    """Raise RunError for an observer that misses most of a motion that the EKF follows."""
    ours, theirs = (
        np.mean(trace_of(each, data.signals).e[data.scored] ** 2, axis=0)
        for each in (observer, ekf)
    )
    if np.any((ours > np.nanvar(data.signals.y, axis=0) / 4) & (ours > 10 * theirs)):
        raise RunError(
            "no constant gain was found that follows these logs, though an EKF does. That happens "
            "where a sensor's slope changes sign. Turn the reading into one that only rises with "
            "the state under [signals], as atan2 does for a sine and a cosine, or use an EKF"
        )


def fit_for_wrong_starts(model: Model, observer: Candidate, data: Dataset) -> Model:
    """The model, with a period for any state that a wrong start leaves whole turns away.

    Raises RunError if the observer does not come back from every one of them.
    """
    found = recovery(observer, data, model.x0)
    if found.failures:
        raise RunError(
            f"no observer was found that finds its way: the best failed from {found.failures} of "
            f"{found.starts} wrong starts in the logged range. Check the equations and the signs "
            "of the guesses, add a sensor that tells those states apart, or train with the "
            "default method and cost"
        )
    slipped = found.slipped & (model.state_periods == 0)
    turns = {name: TURN for name, slips in zip(model.states, slipped, strict=True) if slips}
    return model.replace(wrap=model.wrap | turns) if turns else model
