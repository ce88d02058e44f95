"""The first estimate: the likeliest state, given one sample and the states seen in training."""

from typing import Any, NamedTuple

import numpy as np

from qnnobs.runtime.arrays import Array, finite, matrix, vector
from qnnobs.runtime.errors import InputError
from qnnobs.runtime.model import Model


class Prior(NamedTuple):
    """Where the state usually is, and how far a reading usually strays from it."""

    mean: Array  # (n,), in absolute units
    covariance: Array  # (n, n), which may be singular
    noise: Array  # (p,), variances


def checked_prior(prior: Any, n: int, p: int) -> Prior:
    """A read-only copy. Raises InputError for a wrong shape, or variances that cannot be."""
    if not isinstance(prior, tuple) or len(prior) != len(Prior._fields):
        raise InputError("the prior must be a Prior(mean, covariance, noise)")
    mean = finite("the prior's mean", vector("the prior's mean", prior[0], n))
    covariance = matrix("the prior's covariance", prior[1], n, n, "states x states")
    noise = finite("the prior's noise", vector("the prior's noise", prior[2], p))
    with np.errstate(all="ignore"):
        unitless = _correlation(covariance)[1]
        symmetric = np.allclose(unitless, unitless.T, rtol=0, atol=1e-6)
    if not symmetric or not np.linalg.eigvalsh(unitless)[0] > -1e-6 or noise.min() < 0:
        raise InputError(
            "the prior's variances are impossible. Give a symmetric positive semidefinite "
            "covariance, and no negative noise"
        )
    return Prior(mean, covariance, noise)


def likeliest_state(model: Model, prior: Prior, u: Array, y: Array) -> Array:
    """mean + S C' (C S C' + diag(noise))^-1 (y - h(mean, u)), for the prior's covariance S.

    u is (m,) and y is (p,). Missing outputs are left out, and with none left this is the mean.
    """
    seen, root = np.isfinite(y), _square_root(prior.covariance)
    error = y - model.y0 - model.C @ (prior.mean - model.x0) - model.D @ (u - model.u0)
    # The shortest mix of state and noise, each in its own spread, that explains the error.
    causes = np.hstack([model.C @ root, np.diag(np.sqrt(prior.noise))])
    spread = np.linalg.norm(causes, axis=1)
    seen &= spread > 0
    mix = np.linalg.pinv(causes[seen] / spread[seen, None]) @ (error[seen] / spread[seen])
    return np.asarray(prior.mean + root @ mix[: model.n])


def _correlation(covariance: Array) -> tuple[Array, Array]:
    """The standard deviations, and the covariance in units of them."""
    spread = np.sqrt(np.abs(np.diag(covariance)))
    unit = np.where(spread > 0, spread, 1)
    return spread, covariance / unit / unit[:, None]


def _square_root(covariance: Array) -> Array:
    """F with F F' = covariance, as accurate for a small state as for a large one."""
    spread, unitless = _correlation(covariance)
    variances, directions = np.linalg.eigh(unitless)
    variances[variances < 1e-14] = 0
    return np.asarray(spread[:, None] * directions * np.sqrt(variances))
