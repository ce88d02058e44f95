"""The named parameters of equations: which of them the logs determine, and how well."""

from collections.abc import Callable

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.model.model import Model, hidden_states
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.fit.adjustable import PRIOR_SHARE
from qnnobs.trainer.kalman.parameter_estimate import Parameter
from qnnobs.trainer.kalman.search import TRUST, Search
from qnnobs.trainer.kalman.tuning import Tuning
from qnnobs.trainer.replay import varying

_DEAF = 10.0  # added to the sensors' log variances, so that the model alone moves the states
_COSTLY = 0.05  # in loss

Searcher = Callable[[Tuning], Search]


def freed(tuning: Tuning) -> Tuning:
    """With every parameter free to move, each in units of its prior deviation."""
    model, data = tuning.model, tuning.data
    if not model.parameters or not model.equations:
        return tuning
    (x,) = varying.run_one(tuning.filter, data.signals, "now")
    deviations = _prior_deviations(model, x[data.scored], data.signals.u[data.scored])
    return tuning.with_space(prior_deviations=deviations).freeing(tuning.space.part("parameters"))


def refitted(tuning: Tuning, search: Searcher) -> Tuning:
    """With the free parameters fitted again, and the noise as it is."""
    alone = tuning.holding(~tuning.space.part("parameters"))
    return tuning.at(search(alone).descend(tuning.z)) if alone.space.free.any() else tuning


def with_vague_ones_held(tuning: Tuning, search: Searcher) -> Tuning:
    """Put back each parameter whose deviation is over its prior one, and fit the rest again."""
    is_parameter, needed = tuning.space.part("parameters"), np.zeros(len(tuning.z), bool)
    while (free := np.flatnonzero(tuning.space.free & is_parameter)).size:
        covariance = _covariance(search(tuning), tuning.z, 0.0)[-len(free) :, -len(free) :]
        if not (vague := free[~(np.diag(covariance) <= 1) & ~needed[free]]).size:
            break
        # Of those that trade off against each other, hold the one that moves hidden states most.
        coasting = tuning.z + _DEAF * tuning.space.part("outputs")
        points = np.vstack([coasting, coasting + 0.01 * np.eye(len(tuning.z))[vague]])
        x = tuning.space.replayed(points, tuning.data).now[:, :, hidden_states(tuning.model)]
        effects = np.mean((x[1:] - x[0]) ** 2, axis=1) / (x[0].var(axis=0) + 1e-300)
        held = np.arange(len(tuning.z)) == vague[np.nansum(effects, axis=1).argmax()]
        # The others may follow it along the trade-off: far from that valley, a descent can stick.
        starts, (i,) = np.array([tuning.z, tuning.z]), np.flatnonzero(held[free])
        starts[1, free] -= np.nan_to_num(covariance[i] / covariance[i, i]) * tuning.z[held]
        z = refitted(tuning.holding(held).at(search(tuning).best(starts * ~held)), search).z
        before, after = search(tuning).losses(np.array([tuning.z, z]))[:, 0]
        if after > before + _COSTLY:  # its size is vague, but the guess is plainly wrong
            needed |= held
        else:
            tuning = tuning.holding(held).at(z)
    return tuning


def estimates(tuning: Tuning, search: Searcher) -> dict[str, Parameter]:
    """Each deviation allows for the held parameters being as wrong as any guess may be."""
    space, is_parameter = tuning.space, tuning.space.part("parameters")
    if not is_parameter.any():
        return {}
    q = len(space.prior_deviations)
    variances = np.diag(_covariance(search(tuning.freeing(is_parameter)), tuning.z, 1.0))[-q:]
    deviations = np.sqrt(variances) * space.prior_deviations
    found = zip(space.template.theta, tuning.filter.theta, deviations, space.free[-q:], strict=True)
    return {
        name: Parameter(float(guess), float(value), float(deviation) if free else None)
        for name, (guess, value, deviation, free) in zip(
            tuning.model.parameters, found, strict=True
        )
    }


def effect_on_states(tuning: Tuning, search: Searcher) -> Array:
    """(n,), the RMS change of x[k|k] that the fitted parameters' uncertainty leaves open."""
    free = np.flatnonzero(tuning.space.free & tuning.space.part("parameters"))
    if not free.size:
        return np.zeros(tuning.model.n)
    covariance = np.nan_to_num(_covariance(search(tuning), tuning.z, 1.0), posinf=1, neginf=-1)
    sizes, axes = np.linalg.eigh(covariance[-len(free) :, -len(free) :])
    moves = (axes * np.sqrt(sizes.clip(0, 1))).T @ np.eye(len(tuning.z))[free]
    x = tuning.space.replayed(np.vstack([tuning.z, tuning.z + moves]), tuning.data).now
    apart = shortest(x[1:] - x[0], tuning.data.state_periods)[:, tuning.data.scored]
    return np.asarray(np.sqrt(np.mean(apart**2, axis=1).sum(axis=0)))


def _covariance(search: Search, z: Array, prior: float) -> Array:
    """Of the free entries of z, with a `prior` precision on each parameter.

    It comes from the loss's curvature and from how its slope scatters over the logs, so errors
    that last count for what they are worth. The pull towards the guesses counts too.
    """
    curvature, _, scatter = (np.nan_to_num(v, posinf=0, neginf=0) for v in search.quadratic(z))
    is_parameter = search.space.part("parameters")[search.space.free]
    # The scatter says nothing of a direction without curvature, so it also sets a common scale.
    ridge = 1e-9 + 1e-12 * np.diag(curvature)
    inverse = np.linalg.inv(curvature + np.diag(ridge + 1e-4 * ~is_parameter))
    scale = np.trace(inverse @ scatter) / max(np.trace(inverse @ curvature), 1)
    scale = max(scale, 1 / np.count_nonzero(search.data.fitted))

    inverse = np.linalg.inv(
        curvature + np.diag(ridge + np.where(is_parameter, prior * scale, 1e-4))
    )
    bias = prior * inverse @ (TRUST * z[search.space.free] * is_parameter)
    variances = np.maximum(scale * np.diag(inverse), np.diag(inverse @ scatter @ inverse))
    widened = np.sqrt((variances.clip(0) + np.minimum(bias**2, 1)) / np.abs(np.diag(inverse)))
    return np.asarray(inverse * np.sign(np.diag(inverse)) * widened * widened[:, None])


def _prior_deviations(model: Model, x: Array, u: Array) -> Array:
    """(q,), a share of each parameter's guess.

    A guess of zero has no size. It gets the one that would change a rate or an output by that
    share of its own, at the states x (N, n) and inputs u (N, m).
    """
    assert model.equations
    equations, sizes = model.equations, np.abs(model.equations.theta)

    def effects(theta: Array) -> Array:
        return np.hstack([equations.rates(x, u, theta), equations.measure(x, u, theta)])

    base = np.nan_to_num(effects(equations.theta))
    for i in np.flatnonzero(sizes == 0):
        moved = effects(equations.theta + 1e-6 * (np.arange(len(sizes)) == i))
        change = np.sqrt(np.mean(np.nan_to_num(moved - base) ** 2, axis=0)) / 1e-6
        shares = change / np.where(base.std(axis=0) > 0, base.std(axis=0), np.inf)
        sizes[i] = 1 / (shares.max() or 1)
    return PRIOR_SHARE * sizes
