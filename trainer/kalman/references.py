"""Tuning on references: whole columns of a true state, or a few spot checks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.fit import adjustable
from qnnobs.trainer.fit.levenberg_marquardt import Block, Point, Replayed, Unknowns, charge, minimum
from qnnobs.trainer.kalman import priors, whiteness
from qnnobs.trainer.kalman.initial_state import never_lost, on_another_day, started
from qnnobs.trainer.kalman.priors import TRUST
from qnnobs.trainer.kalman.space import NO_OUTLIER, OUTLIER, Space
from qnnobs.trainer.loss.objective import Objective, Term
from qnnobs.trainer.loss.terms import Likelihood, StateError
from qnnobs.trainer.replay import dataset, varying

_LIKELIHOOD = 0.05  # its weight beside the error
_PLENTY = 200  # values of a reference. With fewer, the likelihood counts for more
_NOISE_CHARGE, _MODEL_CHARGE = 0.2, 0.1  # each over a reference's independent errors
_FEW, _RESTARTS = 30, 12  # such errors, and the starts that are then added
_WHOLE = 1 / 3  # the share of the weight that the unbroken runs then keep
_OUTLIERS = (OUTLIER, OUTLIER + 2.5)
_BELIEF = 2  # spot checks that the filter's own variance is worth


class Fit(NamedTuple):
    space: Space
    point: Point
    surface: Replayed  # on which the parameters were fitted
    blocks: dict[str, Block] | None = None  # and the priors, if that was on references
    missed: Array | float = np.nan  # (n,), the mean square at spot checks, each left out of the fit


def on_references(space: Space, point: Point, rungs: list[Point], shrinks: bool) -> Fit:
    """Everything moves, the entries of matrices too: the less so, the fewer samples the errors are.

    Where errors last, none `shrinks`, since weighing some of them less would bias their mean.
    """
    space, (point, *rungs) = _with_entries(space, [point, *rungs])
    error = _error_of(space, point)
    fit = _fitted(space, [point, *rungs], shrinks, np.inf, states=(1, error))
    if (count := _independent(error, space, fit.point)) < _FEW and space.data.well_referenced.any():
        restarted, errors = _with_restarts(space, point)
        fit = _fitted(restarted, [point, *rungs], shrinks, count, **errors)._replace(space=space)
    return fit


def on_spot_checks(without: Fit, rungs: list[Point], shrinks: bool) -> Fit:
    """The fit `without` them stands, unless the fit to them does better on those left out of it."""
    error = _error_of(without.space, without.point)
    fit = on_references(without.space, without.point, rungs, shrinks)
    unknowns = Unknowns(fit.point, fit.blocks or {})
    replays, steps = fit.surface.around(unknowns, unknowns.start)
    curvature = fit.surface.objective.quadratic(replays, steps).curvature + unknowns.precision
    before = error.mean_squares(without.space.replays([without.point]))[0]
    after = error.left_out(replays, steps, curvature)
    if np.log(before / after) @ error.shares > np.sqrt(2 / len(error.rows)):  # beyond chance
        return fit._replace(missed=after)
    return without._replace(surface=fit.surface, missed=before)


def _error_of(space: Space, point: Point) -> StateError:
    """A few errors could all be fitted to zero, so the filter's own variance is a floor on them.

    A spot check also counts for less where that variance is above its usual size, as at a start.
    """
    data, spots = space.data, space.data.spot_checks
    (own,) = varying.run_one(space.member(point), data.signals, "variances")
    usual = np.median(own[data.fitted], axis=0)
    floors = usual * _BELIEF * spots.any(axis=0) / np.maximum(spots.sum(axis=0), 1)
    weights = np.where(spots, np.minimum(usual / own, 1), data.fitted[:, None])
    return StateError(data, weights, data.references, np.ones(len(usual)), floors)


def _with_entries(space: Space, points: list[Point]) -> tuple[Space, list[Point]]:
    if space.model.equations:
        return space, points
    free = adjustable.entries(space.model, space.data.spreads)
    return replace(space, adjustable=free), [p | {"parameters": 0 * free.guess} for p in points]


def _independent(error: StateError, space: Space, point: Point) -> float:
    return whiteness.independent(error.errors(space.replays([point]))[0], error.known)


def _fitted(
    space: Space, points: list[Point], shrinks: bool, most: float, **errors: tuple[float, Term]
) -> Fit:
    """From the first point and from the best of the rest, on at `most` so many samples' worth."""
    _, error = errors["states"]
    assert isinstance(error, StateError)
    share = _LIKELIHOOD * max(_PLENTY / len(error.rows), 1)
    likelihood = share, Likelihood(space.data, space.data.fitted)
    surface = space.surface(Objective(**errors, likelihood=likelihood, **space.consistency))
    sizes, starts = _OUTLIERS if shrinks else (NO_OUTLIER,), [points[0], surface.best(points[1:])]
    starts = [surface.best([start | {"outlier": size} for size in sizes]) for start in starts]
    count, found = min(_independent(error, space, surface.best(starts)), most), []
    for start in starts:
        blocks = _priors(space, start, count, shrinks)
        point = minimum(surface, start, blocks)
        found.append((surface.losses([point])[0] + charge(point, blocks), point, blocks))
    _, point, blocks = min(found, key=lambda each: each[0])
    return Fit(space, point, surface, blocks)


def _priors(space: Space, start: Point, count: float, shrinks: bool) -> dict[str, Block]:
    """For errors that are worth `count` independent samples. A tolerance has its full weight."""
    each = max(_NOISE_CHARGE / count, TRUST)
    charges = np.maximum(np.where(space.adjustable.stated, 1, _MODEL_CHARGE) / count, TRUST)
    blocks = priors.on_noise(space, start, each) | {"parameters": space.adjustable.prior(charges)}
    outlier = Block(start["outlier"], each, np.log(4), NO_OUTLIER, True)
    return blocks | {"outlier": outlier} if shrinks else blocks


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
    # A start that is lost would bend all the noise. Coming back from those is judged apart.
    both = never_lost(space.member(point), both)
    cut, shares = np.arange(len(both.scored)) >= len(data.scored), np.ones(model.n)
    terms: dict[str, tuple[float, Term]] = {
        name: (share, StateError(both, both.fitted & rows, both.references, shares))
        for name, rows, share in (("states", ~cut, _WHOLE), ("restarts", cut, 1 - _WHOLE))
    }
    return replace(space, data=both), terms
