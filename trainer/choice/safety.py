"""The last checks on a gain that no one eigenvalue can vouch for."""

import numpy as np

from qnnobs.runtime.common.errors import RunError
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.kalman.recovery import recovery, with_turns
from qnnobs.trainer.kalman.tuned_filter import TunedFilter
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import trace_of
from qnnobs.trainer.replay.gains import Candidate, Varying

_NEAR = 0.25  # of a state's spread


def check_follows(observer: Candidate, ekf: Varying, data: Dataset, remedy: str) -> None:
    """Raise RunError for an observer that misses most of a motion that the EKF follows."""
    readings = np.isfinite(data.signals.y) & data.scored[:, None]
    ours, theirs = (
        np.sum(trace_of(each, data.signals).e ** 2, axis=0, where=readings) / readings.sum(axis=0)
        for each in (observer, ekf)
    )
    if not np.all((ours <= np.nanvar(data.signals.y, axis=0) / 4) | (ours <= 10 * theirs)):
        raise RunError(f"no constant gain was found that follows these logs. {remedy}")


def fit_for_wrong_starts(model: Model, observer: Candidate, data: Dataset, remedy: str) -> Model:
    """The model, with a period for any state that a wrong start leaves whole turns away.

    Raises RunError if the observer does not come back from every one of them.
    """
    found = recovery(observer, data, model.x0)
    if found.failures:
        raise RunError(
            f"no constant gain was found that finds its way: the best failed from {found.failures} "
            f"of {found.starts} wrong starts in the logged range. {remedy}"
        )
    return with_turns(model, found.slipped)


def follows(observer: Candidate, tuned: TunedFilter) -> bool:
    """Whether every state stays near its reference, or else near the smoother's estimate.

    A high gain can follow the outputs while a hidden state is anywhere.
    """
    data, smoothed = tuned.tuning.data, tuned.smoothed
    targets = np.where(np.isfinite(data.references), data.references, smoothed.states)
    ours, theirs = (
        np.mean(shortest(trace.current - targets, data.state_periods)[data.scored] ** 2, axis=0)
        for trace in (trace_of(each, data.signals) for each in (observer, tuned.tuning.filter))
    )
    unsure = np.mean(smoothed.variances[data.scored], axis=0)
    radian = np.where(data.state_periods > 0, data.state_periods / (2 * np.pi), np.inf)
    near = _NEAR * np.minimum(tuned.tuning.spreads, radian)  # however many turns an angle makes
    return bool(np.all(ours <= near**2 + 9 * (theirs + unsure)))


def explains_outputs(tuned: TunedFilter) -> bool:
    """Whether the filter foresees most of how some output moves."""
    data = tuned.tuning.data
    y, e = data.signals.y[data.scored], trace_of(tuned.tuning.filter, data.signals).e[data.scored]
    missed = np.sum(e**2, axis=0) / np.isfinite(y).sum(axis=0)
    return bool(np.any(missed < np.nanvar(y, axis=0) / 2))
