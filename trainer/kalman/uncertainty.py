"""How well the logs determine the named parameters, and what that leaves open in the states."""

from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.fit.levenberg_marquardt import Block, Point, Unknowns
from qnnobs.trainer.fit.parameter_estimate import Parameter
from qnnobs.trainer.kalman.least_error import Fit

_SMALL = 0.1  # of a prior deviation: a move on which the prior has no hold
_CHANCE = 2.0  # times its variance, for the square of a move that the logs do not call for
_VAGUE = 0.5  # of a prior deviation


class Assessed(NamedTuple):
    point: Point
    parameters: dict[str, Parameter]
    effect: Array  # (n,), the RMS change of x[k|k] that their uncertainty leaves open


def assessed(fit: Fit) -> Assessed:
    """A parameter that only chance moved is put back, if it is vague or its guess is zero.

    A vague one that stands at its guess counts as held.
    """
    space, model, free = fit.space, fit.space.model, fit.space.adjustable
    if not model.parameters:
        return Assessed(fit.point, {}, np.zeros(model.n))
    covariance = _covariance(fit)
    point, deviations = _without_chance_moves(fit, covariance), np.sqrt(np.diag(covariance))
    move = point["parameters"]
    held = (deviations > _VAGUE) & (move == 0)
    found = zip(free.guess, free.moved(move), deviations * free.deviations, held, strict=True)
    estimates = {
        name: Parameter(float(guess), float(value), None if is_held else float(deviation))
        for name, (guess, value, deviation, is_held) in zip(model.parameters, found, strict=True)
    }
    sizes, axes = np.linalg.eigh(covariance)
    others = (point | {"parameters": move + d} for d in (axes * np.sqrt(sizes.clip(0, 1))).T)
    x = space.replays([point, *others]).now[:, space.data.fitted]
    apart = shortest(x[1:] - x[0], space.data.state_periods)
    return Assessed(point, estimates, np.sqrt(np.mean(apart**2, axis=1).sum(axis=0)))


def _without_chance_moves(fit: Fit, covariance: Array) -> Point:
    """By Wald's test. The other parameters follow them along any trade-off."""
    move, back = fit.point["parameters"], np.zeros(len(covariance), bool)

    def pull(chosen: Mask) -> Array:
        return np.asarray(np.linalg.lstsq(covariance[np.ix_(chosen, chosen)], move[chosen])[0])

    squares = move**2 / np.diag(covariance)
    loose = (fit.space.adjustable.guess == 0) | (np.diag(covariance) > _VAGUE**2)
    for i in np.flatnonzero(loose)[np.argsort(squares[loose])]:
        tried = back | (np.arange(len(move)) == i)
        if (
            abs(move[i]) < _SMALL
            and max(squares[i], move[tried] @ pull(tried) / tried.sum()) < _CHANCE
        ):
            back = tried
    moves = (move, move - covariance[:, back] @ pull(back))
    return fit.surface.best([fit.point | {"parameters": each * ~back} for each in moves])


def _covariance(fit: Fit) -> Array:
    """Of the parameters' moves, given that a guess may be one prior deviation out.

    It comes from the loss's curvature and from how its slope scatters over the logs, so errors
    that last count for what they are worth. The pull towards the guesses counts too.
    """
    unknowns = Unknowns(fit.point, fit.space.noise | {"parameters": Block()})
    curvature, slope, scatter = fit.surface.quadratic(unknowns, unknowns.start)
    named = unknowns.names == "parameters"
    # The scatter says nothing of a direction without curvature, so it also sets a common scale.
    ridge = 1e-9 + 1e-12 * np.diag(curvature)
    inverse = np.linalg.inv(curvature + np.diag(ridge + 1e-4 * ~named))
    scale = np.trace(inverse @ scatter) / max(np.trace(inverse @ curvature), 1)
    scale = max(scale, 1 / np.count_nonzero(fit.space.data.fitted))

    inverse = np.linalg.inv(curvature + np.diag(ridge + np.where(named, scale, 1e-4)))
    bias = inverse @ (slope * named)
    variances = np.maximum(scale * np.diag(inverse), np.diag(inverse @ scatter @ inverse))
    widened = np.sqrt((variances.clip(0) + np.minimum(bias**2, 1)) / np.abs(np.diag(inverse)))
    covariance = inverse * np.sign(np.diag(inverse)) * widened * widened[:, None]
    return np.asarray(covariance[np.ix_(named, named)])
