"""From logs to a tuned Kalman filter: the baseline, the smoother and the varying gain."""

from dataclasses import dataclass, replace

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy.prior import Prior
from qnnobs.trainer.fit.levenberg_marquardt import Point
from qnnobs.trainer.kalman.initial_state import started, well_started
from qnnobs.trainer.kalman.least_error import least_error
from qnnobs.trainer.kalman.likeliest import likeliest, roughly_tuned
from qnnobs.trainer.kalman.references import Fit
from qnnobs.trainer.kalman.screening import false_readings
from qnnobs.trainer.kalman.space import Space, affordable, stated_variances
from qnnobs.trainer.kalman.wrong_starts import WrongStarts
from qnnobs.trainer.loss.scales import Scales, scales_of
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.replay.smoother import Smoothed, smoothed

_CLEANINGS = 4  # large false readings hide smaller ones


@dataclass(frozen=True, eq=False)
class Tuned:
    filter: Varying  # whose model has been fitted
    data: Dataset  # without the false readings, and with each run well started
    readings: Array  # (N, p), as they were logged
    scales: Scales
    spreads: Array  # (n,), how far each state ranges
    prior: Prior
    smoothed: Smoothed
    wrong_starts: WrongStarts
    fit: Fit  # where the search ended

    @property
    def model(self) -> Model:
        return self.filter.model

    @property
    def false(self) -> Mask:
        """(N, p), the readings that were left out."""
        return np.asarray(np.isfinite(self.readings) & np.isnan(self.data.signals.y))


def tuned(model: Model, logged: Dataset, horizon: int | None) -> Tuned:
    """Fit the noise, the parameters and the runs' starts, on the fitted rows alone."""
    space, point, data = _cleaned(model, logged)
    fit = least_error(*likeliest(space, point), horizon)
    space, point = fit.space, fit.point
    if len(space.data.scored) < len(data.scored):  # the whole shows better where a start may lie
        space = replace(space, data=data).restarted(point)
    member = _still_learning(
        Varying(space.model_at(point), space.member(point).variances), space.data
    )

    prior = space.prior_at(point)
    data = well_started(member, started(member.model, data, prior))
    # The fitted filter has the last word: a rough one both misses false readings and imagines them.
    data = logged.started_from(data.signals.initial)
    data = data.without(false_readings(member, data))
    starts = WrongStarts(member, data, prior)
    member = starts.with_best_rules(member)
    found = (space.scales, space.spreads, prior, smoothed(member, data.signals), starts)
    return Tuned(member, data, logged.signals.y, *found, fit)


def _cleaned(model: Model, data: Dataset) -> tuple[Space, Point, Dataset]:
    """A rough filter, and the data without the readings that it takes to be false."""
    for _ in range(_CLEANINGS):
        space, point = roughly_tuned(model, affordable(model, data))
        data = started(model, data, space.prior_at(point))
        rough = Varying(model, space.member(point).variances)
        data = data.without(false_readings(rough, data))
        # A filter that ran through the whole knows where an excerpt begins. A cold one may not.
        part = affordable(model, data, varying.run_one(rough, data.signals, "prior")[0])
        starts = np.where(part.excerpts[:, None], part.signals.initial, space.data.signals.initial)
        part = part.started_from(starts)
        if np.all(scales_of(model, part).noise > space.scales.noise / 2):
            break
    return replace(space, data=part), point, data


def _still_learning(member: Varying, data: Dataset) -> Varying:
    """With enough noise on each state that its gain never dies away.

    That is as much drift as the longest run could not have shown, given the other states. A
    state whose wander the plant file gives has just that.
    """
    rows = np.flatnonzero(data.fitted)
    rows = rows[np.linspace(0, len(rows) - 1, 32).astype(int)]
    U, D = (v[rows] for v in varying.run_one(member, data.signals, "U_now", "D_now"))
    information = np.sum(np.linalg.inv(varying.unit_uppers(U, D.shape[1])) ** 2 / D[:, :, None], 1)
    least = 1 / (np.median(information, axis=0) * np.diff(data.signals.bounds).max())
    own, stated = np.fmax(member.variances.states, least), stated_variances(member.model)[0]
    return member.with_variances(states=np.where(stated > 0, stated, own))
