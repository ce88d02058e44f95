"""The second stage of tuning: from the likeliest filter to that with the least state error.

The error is measured against references. Without any, forecasts stand in for it.
"""

import numpy as np

from qnnobs.trainer.fit.levenberg_marquardt import Point, charge, minimum
from qnnobs.trainer.kalman import lasting_errors, priors
from qnnobs.trainer.kalman.priors import TRUST
from qnnobs.trainer.kalman.references import Fit, on_references, on_spot_checks
from qnnobs.trainer.kalman.shrinkage import shrunk
from qnnobs.trainer.kalman.space import Space
from qnnobs.trainer.loss.forecasts import ForecastError, Forecasts
from qnnobs.trainer.loss.objective import Objective
from qnnobs.trainer.replay.kernels import Rows

_NEAR, _FURTHEST = 128, 1024  # rows ahead: for any forecast, and for a lasting error
_FORECASTS = 2000
_WORTH_A_CHANGE = 0.02  # in loss, which is 1 % in RMS error


def least_error(space: Space, point: Point, horizon: int | None) -> Fit:
    """From the likeliest point. `horizon` is the furthest forecast, if the user gave one."""
    if space.data.well_referenced.any():  # which can show where the noise really is
        space = space.with_noise_on(np.ones(space.model.n, bool))
    data, rungs = space.data, _rungs(space, point)
    # Over a horizon near the length of the logs, a random walk can seem to come back.
    longest = min(np.diff(data.signals.bounds).max() // 4, len(data.scored) // 12, _FURTHEST)
    furthest = horizon or max(int(longest), 1)
    horizons = np.unique(np.geomspace(1, furthest, furthest.bit_length()).round().astype(int))
    if slower := lasting_errors.slower(space, point, rungs, horizons):
        space, point, horizons = slower
        prior = priors.on_parameters(space, point)
        space = space.restarted(point := minimum(space.likelihood, point, {"parameters": prior}))
        rungs = _rungs(space, point)
    elif not horizon:
        horizons = horizons[horizons <= _NEAR]
    if data.well_referenced.any():
        fit = on_references(space, point, rungs, shrinks=not slower)
    else:
        fit = Fit(space, _on_forecasts(space, point, rungs, horizons), space.likelihood)
        fit = on_spot_checks(fit, rungs, not slower) if data.spot_checks.any() else fit
    return fit._replace(space=fit.space.restarted(point := shrunk(fit)), point=point)


def _rungs(space: Space, point: Point) -> list[Point]:
    """The likeliest filter fits the parameters to what it copies, so the guesses are tried too."""
    # From far below a sensor's roughness, `consistent` could not raise its variance enough.
    short = np.maximum(0, 2 * np.log(space.scales.noise) - point["outputs"])
    point = point | {"outputs": point["outputs"] + space.sharing @ short}
    guessed = [point | {"parameters": 0 * point["parameters"]}] * bool(point["parameters"].any())
    ladders = (space.ladder(start, 2, as_it_is=True) for start in (point, *guessed))
    return space.consistent([rung for ladder in ladders for rung in ladder])


def _on_forecasts(space: Space, point: Point, rungs: list[Point], horizons: Rows) -> Point:
    """Only the noise moves. With a right model the likelihood is the surer guide, and it stands."""
    forecasts, now = Forecasts(space.data, horizons, _FORECASTS), space.replays([point]).now[0]
    error = ForecastError(
        forecasts, space.member(point), now, 1e-6 * space.spreads, space.scales.resolution**2
    )
    surface = space.surface(Objective(forecasts=(1, error), **space.consistency))
    same = [rung for rung in rungs if np.array_equal(rung["parameters"], point["parameters"])]
    found, charges = [point], [-_WORTH_A_CHANGE]
    for start in (point, surface.best(same or [point]) | {"outlier": point["outlier"]}):
        blocks = priors.on_noise(space, start, TRUST)
        found.append(minimum(surface, start, blocks))
        charges.append(charge(found[-1], blocks))
    losses = np.nan_to_num(error.losses(space.replays(found)) + charges, nan=np.inf)
    return found[int(losses.argmin())]
