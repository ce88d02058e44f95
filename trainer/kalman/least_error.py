"""The second stage of tuning: from the likeliest filter to that with the least state error.

The error is measured against references. Without any, forecasts stand in for it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qnnobs.trainer.fit import adjustable
from qnnobs.trainer.fit.levenberg_marquardt import Block, Point, Replayed, charge, minimum
from qnnobs.trainer.kalman import lasting_errors, priors, whiteness
from qnnobs.trainer.kalman.initial_state import on_another_day, started
from qnnobs.trainer.kalman.priors import TRUST
from qnnobs.trainer.kalman.space import NO_OUTLIER, OUTLIER, Space
from qnnobs.trainer.loss.forecasts import ForecastError, Forecasts
from qnnobs.trainer.loss.objective import Objective, Term
from qnnobs.trainer.loss.terms import Consistency, Likelihood, StateError
from qnnobs.trainer.replay import dataset
from qnnobs.trainer.replay.kernels import Rows

_NEAR, _FURTHEST = 128, 1024  # rows ahead: for any forecast, and for a lasting error
_FORECASTS = 2000
_WORTH_A_CHANGE = 0.02  # in loss, which is 1 % in RMS error
_CONSISTENCY, _LIKELIHOOD = 0.03, 0.05  # their weights beside the error
_NOISE_CHARGE, _MODEL_CHARGE = 0.2, 0.1  # each over a reference's independent errors
_FEW, _RESTARTS = 30, 12  # such errors, and the starts that are then added
_WHOLE = 1 / 3  # the share of the weight that the unbroken runs then keep
_PLENTY = 200  # values of a reference. With fewer, the likelihood counts for more
_OUTLIERS = (OUTLIER, OUTLIER + 2.5)


class Fit(NamedTuple):
    space: Space
    point: Point
    surface: Replayed  # on which the parameters were fitted


def least_error(space: Space, point: Point, horizon: int | None) -> Fit:
    """From the likeliest point. `horizon` is the furthest forecast, if the user gave one."""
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
    if np.isfinite(data.references[data.fitted]).any():
        space, point, surface = _on_references(space, point, rungs, shrinks=not slower)
        return Fit(space.restarted(point), point, surface)
    space = space.restarted(point := _on_forecasts(space, point, rungs, horizons))
    return Fit(space, point, space.likelihood)


def _rungs(space: Space, point: Point) -> list[Point]:
    """The likeliest filter fits the parameters to what it copies, so the guesses are tried too."""
    # From far below a sensor's roughness, `consistent` could not raise its variance enough.
    short = np.maximum(0, 2 * np.log(space.scales.noise) - point["outputs"])
    point = point | {"outputs": point["outputs"] + space.sharing @ short}
    guessed = [point | {"parameters": 0 * point["parameters"]}] * bool(point["parameters"].any())
    ladders = (space.ladder(start, 2, as_it_is=True) for start in (point, *guessed))
    return space.consistent([rung for ladder in ladders for rung in ladder])


def _consistency(space: Space) -> tuple[float, Term]:
    """An error fixes only the ratios of the variances. This fixes their scale.

    Where the plant file states a sensor's noise, it holds the filter to that.
    """
    term = Consistency(space.data, space.data.fitted, space.sharing)
    return 1 if space.has_stated_sensor else _CONSISTENCY, term


def _on_forecasts(space: Space, point: Point, rungs: list[Point], horizons: Rows) -> Point:
    """Only the noise moves. With a right model the likelihood is the surer guide, and it stands."""
    forecasts, now = Forecasts(space.data, horizons, _FORECASTS), space.replays([point]).now[0]
    error = ForecastError(
        forecasts, space.member(point), now, 1e-6 * space.spreads, space.scales.resolution**2
    )
    surface = space.surface(Objective(forecasts=(1, error), consistency=_consistency(space)))
    same = [rung for rung in rungs if np.array_equal(rung["parameters"], point["parameters"])]
    found, charges = [point], [-_WORTH_A_CHANGE]
    for start in (point, surface.best(same or [point]) | {"outlier": point["outlier"]}):
        blocks = priors.on_noise(space, start, TRUST)
        found.append(minimum(surface, start, blocks))
        charges.append(charge(found[-1], blocks))
    return found[
        int(np.nan_to_num(error.losses(space.replays(found)) + charges, nan=np.inf).argmin())
    ]


def _on_references(space: Space, point: Point, rungs: list[Point], shrinks: bool) -> Fit:
    """Everything moves, the entries of matrices too: the less so, the fewer samples the errors are.

    Where errors last, none `shrinks`, since weighing some of them less would bias their mean.
    """
    data, model = space.data, space.model
    if not model.equations:
        free = adjustable.entries(model, np.nanstd(data.signals.y, axis=0))
        space = replace(space, adjustable=free)
        point, *rungs = (each | {"parameters": 0 * free.guess} for each in (point, *rungs))
    error = StateError(data, data.fitted, data.references, np.ones(model.n))
    share = _LIKELIHOOD * max(_PLENTY / len(error.rows), 1)

    def independent(point: Point) -> float:
        return whiteness.independent(error.errors(space.replays([point]))[0], error.known)

    def fitted(on: Space, most: float, **errors: tuple[float, Term]) -> Fit:
        likelihood = share, Likelihood(on.data, on.data.fitted)
        surface = on.surface(
            Objective(**errors, likelihood=likelihood, consistency=_consistency(on))
        )
        sizes, starts = _OUTLIERS if shrinks else (NO_OUTLIER,), [point, surface.best(rungs)]
        starts = [surface.best([start | {"outlier": size} for size in sizes]) for start in starts]
        count = min(independent(surface.best(starts)), most)
        found = [_near(on, surface, start, count, shrinks) for start in starts]
        return Fit(space, min(found, key=lambda pair: pair[0])[1], surface)

    fit = fitted(space, np.inf, states=(1, error))
    if (count := independent(fit.point)) < _FEW and data.well_referenced.any():
        restarted, errors = _with_restarts(space, point)
        return fitted(restarted, count, **errors)
    return fit


def _near(
    space: Space, surface: Replayed, start: Point, count: float, shrinks: bool
) -> tuple[float, Point]:
    """The least loss and its point, for errors that are worth `count` independent samples."""
    each = max(_NOISE_CHARGE / count, TRUST)
    blocks = priors.on_noise(space, start, each)
    charges = np.where(space.adjustable.stated, 1, _MODEL_CHARGE) / count
    blocks["parameters"] = space.adjustable.prior(np.maximum(charges, TRUST))
    if shrinks:
        blocks["outlier"] = Block(start["outlier"], each, np.log(4), NO_OUTLIER, True)
    found = minimum(surface, start, blocks)
    return surface.losses([found])[0] + charge(found, blocks), found


def _with_restarts(space: Space, point: Point) -> tuple[Space, dict[str, tuple[float, Term]]]:
    """An error that lasts a whole run is its start's, and a few starts are easily overfitted."""
    data, model = space.data, space.model_at(point)
    both = dataset.with_restarts(data, _RESTARTS)
    prior = space.prior_at(point)
    # Starts that all erred one way would be made up for by a parameter.
    below, above = (
        on_another_day(model, prior)._replace(mean=x) for x in (model.x0, 2 * prior.mean - model.x0)
    )
    first = started(model, both, below).signals.initial
    first[1::2] = started(model, both, above).signals.initial[1::2]
    both = both.started_from(np.vstack([data.signals.initial, first[len(data.pieces) :]]))
    cut, shares = np.arange(len(both.scored)) >= len(data.scored), np.ones(model.n)
    terms: dict[str, tuple[float, Term]] = {
        name: (share, StateError(both, both.fitted & rows, both.references, shares))
        for name, rows, share in (("states", ~cut, _WHOLE), ("restarts", cut, 1 - _WHOLE))
    }
    return replace(space, data=both), terms
