"""How far chance moves the fitted parameters, and shrinking those that were guessed at zero."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.fit.levenberg_marquardt import Block, Point, Unknowns
from qnnobs.trainer.kalman.references import Fit


def shrunk(fit: Fit) -> Point:
    """A guess of zero has no size for a prior, so James and Stein's estimate stands in for one.

    Its move falls by variance / move, to zero at most. The others follow along any trade-off.
    """
    free, move = fit.space.adjustable, fit.point["parameters"]
    if not (fit.space.model.parameters and (zero := (free.guess == 0) & ~free.stated).any()):
        return fit.point
    covariance = covariance_of(fit)
    back = zero * move * np.fmin(np.diag(covariance) / move**2, 1)
    along = covariance[:, zero] @ np.linalg.lstsq(covariance[np.ix_(zero, zero)], back[zero])[0]
    bounds = free.prior(0)
    moves = (
        np.clip(move - d, bounds.lower, bounds.upper) for d in (back, np.where(zero, back, along))
    )
    return fit.surface.best([fit.point | {"parameters": each} for each in moves])


def covariance_of(fit: Fit) -> Array:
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
