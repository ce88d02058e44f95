"""The second stage of tuning: a slower filter, where a sensor's errors last.

The likeliest filter copies such an error into the state, since that predicts the next reading.
Far forecasts show it up. But a rig that really moves looks the same, unless the inputs explain how.
"""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.trainer.kalman import parameters
from qnnobs.trainer.kalman.tuning import Tuning
from qnnobs.trainer.loss.criteria import FarForecasts, Replays, replayed
from qnnobs.trainer.replay.dataset import Dataset

_FURTHEST = 768  # rows
_SKILFUL = 0.8  # the most that a useful forecast misses, of the mean square change of an output
_DRIVEN = 0.6  # and of what it would miss under the wrong inputs
_CLEARLY = 0.15  # in loss, on most stretches of the logs. Keeping all the error out gains log 2
_OVER_STATED = 1.5  # times a stated noise: the furthest that the estimate may stay from its sensor


def against_lasting_errors(tuning: Tuning, horizon: int | None) -> Tuning:
    """The best rung of the ladder by far forecasts, if it is clearly better than this filter."""
    if not tuning.data.signals.u.size:
        return tuning
    likeliest, tuning = tuning, _with_steady_biases(tuning)
    data, space = tuning.data, tuning.space
    # The likeliest filter fits the parameters to what it copies, so the guesses are tried too.
    guessed = (
        [tuning.z * ~space.part("parameters")] if tuning.z[space.part("parameters")].any() else []
    )
    ladders = (tuning.at(z).ladder() for z in (tuning.z, *guessed))
    points = np.vstack([tuning.z, tuning.balanced(np.vstack([*ladders]))])
    replays = replayed([likeliest.filter, *map(space.member, points[1:])], data)
    if not (furthest := _telling_horizon(data, tuning.scales.resolution, replays, horizon)):
        return likeliest
    errors = FarForecasts(data, tuning.scales.resolution, furthest).by_stretch(replays)
    losses = np.where(_within_stated_noise(tuning, replays), errors.mean(axis=1), np.inf)
    best = int(np.nan_to_num(losses, nan=np.inf).argmin())
    if not np.median(errors[0] - errors[best]) > _CLEARLY:
        return likeliest
    slower = parameters.refitted(tuning.at(points[best]).calibrated(), Tuning.search)
    return slower.calibrated().restarted()


def _with_steady_biases(tuning: Tuning) -> Tuning:
    """With each state that the model holds constant started as near its guess as its mean lies.

    The likeliest filter throws such a state about, and so wide a start can lose a slower EKF.
    """
    model, template = tuning.model, tuning.space.template
    if not (model.equations and is_nonlinear(model)):
        return tuning
    initial = template.variances.initial
    constant = [rate == 0 for rate in model.equations.derivatives]
    narrow = np.minimum((tuning.prior.mean - model.x0) ** 2 + initial / 1e4, initial)
    return tuning.with_space(
        template=template.with_variances(initial=np.where(constant, narrow, initial))
    )


def _telling_horizon(data: Dataset, resolution: Array, replays: Replays, given: int | None) -> int:
    """The horizon at which some filter gains most on the first, of those that the inputs explain.

    Further on, as on an unstable rig, the errors are noise. Zero if there is no such horizon.
    """
    s = data.signals
    # Over a horizon near the length of the logs, a random walk can seem to come back.
    furthest = given or int(
        np.clip(min(np.diff(s.bounds).max() // 4, len(s.y) // 12), 1, _FURTHEST)
    )
    far, elsewhere = FarForecasts(data, resolution, furthest), np.roll(s.u, len(s.u) // 3, axis=0)

    def loss(squares: Array) -> Array:
        """Up to each horizon."""
        return np.asarray(np.mean(np.log(np.cumsum(squares, axis=0) + 1e-300), axis=1))

    pairs = list(zip(replays.filters, replays.now, strict=True))
    losses = np.array([loss(far.by_horizon(*pair, s.u)) for pair in pairs])
    unchanged, gains = loss(far.of_no_change()), {0: -np.inf}
    for h in np.unique(np.geomspace(min(8, furthest), furthest, 8).round().astype(int)).tolist():
        ours = losses[best := losses[:, h - 1].argmin(), h - 1]
        undriven = loss(far.by_horizon(*pairs[best], elsewhere))[h - 1]
        if ours < min(unchanged[h - 1] + np.log(_SKILFUL), undriven + np.log(_DRIVEN)):
            gains[h] = losses[0, h - 1] - ours + 0.01 * np.log(h)
    return max(gains, key=gains.__getitem__)


def _within_stated_noise(tuning: Tuning, replays: Replays) -> Array:
    """(L,), whether each filter stays as near each sensor as [noise] says, or as the first."""
    model, readings = tuning.model, np.isfinite(tuning.data.signals.y) & tuning.data.scored[:, None]
    distances = np.sqrt(np.sum(replays.e**2, axis=1, where=readings) / readings.sum(axis=0))
    stated = [model.noise.get(name, np.inf) for name in model.outputs]
    return np.asarray(np.all(distances <= _OVER_STATED * np.maximum(stated, distances[0]), axis=1))
