"""Sensors whose errors last. The likeliest filter copies such an error into the state.

Its forecasts then miss by that error twice over, once the error has forgotten itself. Those of a
slower filter miss by it only once, and by about as much at every horizon.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.fit.levenberg_marquardt import Point
from qnnobs.trainer.kalman.space import Space
from qnnobs.trainer.loss.forecasts import Forecasts
from qnnobs.trainer.loss.scales import quietest_noise
from qnnobs.trainer.replay.kernels import Rows

_STARTS = 384
_LEVEL = 0.5  # in loss: the most that the slower filter's forecasts may worsen with the horizon
_CLEARLY = 0.2  # and the least that they must gain beyond chance, of a possible log 2
_DRIVEN = 0.3  # and lose under the wrong inputs
_ALIKE = 4.0  # times, between two sensors' errors over their white noise


class Slower(NamedTuple):
    space: Space
    point: Point
    horizons: Rows  # those that outlast the errors


def slower(space: Space, point: Point, rungs: list[Point], horizons: Rows) -> Slower | None:
    """The best of some `rungs` by far forecasts, if that shows the likeliest `point` to be copying.

    A rig that really moves looks the same, unless its inputs explain how.
    """
    data, u = space.data, space.data.signals.u
    if not u.size:
        return None
    replays, forecasts = space.replays([point, *rungs]), Forecasts(data, horizons, _STARTS)
    pairs = list(zip(replays.observers, replays.now[:, forecasts.starts], strict=True))
    losses = np.array([forecasts.losses(forecasts.errors(*pair)) for pair in pairs])
    # What a filter gains on the next reading too shows no copying.
    gains = losses[0] - losses - (losses[0, 0] - losses[:, :1]).clip(0)
    gains = np.where(losses - losses[:, :1] < _LEVEL, gains, 0).max(axis=0)
    if not (clear := gains > _CLEARLY + np.sqrt(horizons / data.fitted.sum())).any():
        return None
    far = horizons >= horizons[clear.argmax()]
    best = int(losses[1:, far].mean(axis=1).argmin())
    undriven = forecasts.losses(forecasts.errors(*pairs[best + 1], np.roll(u, len(u) // 3, axis=0)))
    if (undriven - losses[best + 1])[far].max() < _DRIVEN:
        return None
    return Slower(*_with_like_sensors_tied(space, rungs[best]), horizons[far])


def _with_like_sensors_tied(space: Space, point: Point) -> tuple[Space, Point]:
    """Sensors whose errors are about the same multiple of their white noise get the same multiple.

    Weighed apart, an accelerometer's axes would turn a shake that averages out into a tilt.
    """
    white = 2 * np.log(quietest_noise(space.data) + space.scales.resolution)
    multiples, bounds = point["outputs"] - white, space.noise["outputs"]
    free = np.asarray(bounds.lower < bounds.upper)
    alike = free & (np.abs(multiples - np.median(multiples)) < 2 * np.log(_ALIKE))
    sharing: Array = np.diag(~alike) + np.outer(alike, alike) / max(alike.sum(), 1)
    space = replace(space, sharing=sharing)
    return space, space.consistent([point | {"outputs": white + sharing @ multiples}])[0]
