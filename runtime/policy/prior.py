"""The first estimate: the likeliest state, given one sample and the states seen in training."""

from typing import Any, NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, finite, matrix, vector
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.formulas.derivatives import jacobian_program
from qnnobs.runtime.formulas.program import LARGEST, Program
from qnnobs.runtime.model.conditions import usable
from qnnobs.runtime.model.constraints import confined
from qnnobs.runtime.model.dynamics import error_limits, output_error, sensor_program
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.wrapping import shortest

TRIES = 20  # at a nonlinear sensor's first estimate
SLACK = 1.001  # a try may fit this much worse, or rounding would end the search early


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


class Search(NamedTuple):
    """The first estimate as a least-squares problem, which the C header solves in the same way.

    With x = mean + root a, find the shortest [a, b] for which (y - h(x, u)) / unit = noise b.
    """

    mean: Array  # (n,)
    root: Array  # (n, n), a square root of the covariance
    unit: Array  # (p,), how far each output spreads
    noise: Array  # (p,), standard deviations, in those units
    sensor: Program | None  # h, unless it is linear
    jacobian: Program | None  # of h by a

    @property
    def weights(self) -> Array:
        """Of each squared error, against the squares of a, when two tries are compared."""
        return np.asarray(1 / np.maximum(self.noise, 1e-6) ** 2)


def search_for(model: Model, prior: Prior | None) -> Search:
    """Without a prior every state is as free as any other, and the readings are exact."""
    mean, covariance, variances = prior or (model.x0, np.eye(model.n), np.zeros(model.p))
    root, noise = _square_root(covariance), np.sqrt(variances)
    unit = np.hypot(np.linalg.norm(model.C @ root, axis=1), noise)
    if prior is None:  # readings that disagree then count alike
        unit[:] = unit.max()
    unit[unit == 0] = 1
    sensor = sensor_program(model)
    return Search(mean, root, unit, noise / unit, sensor, sensor and jacobian_program(sensor, root))


def likeliest_state(model: Model, prior: Prior | None, u: Array, y: Array) -> Array:
    """mean + S C' (C S C' + diag(noise))^-1 (y - h(mean, u)), for the prior's covariance S.

    u is (m,) and y is (p,). Missing outputs are left out, and with none left this is the mean.
    Without a prior it is the state nearest x0 that explains y. For a nonlinear sensor the formula
    is repeated about each new answer, and a step that fits worse is halved. What wraps is wrapped.
    """
    return solve(model, search_for(model, prior), u, y)


def solve(model: Model, search: Search, u: Array, y: Array) -> Array:
    """`likeliest_state`, for a search that is set up already."""
    mean, root, unit, noise, sensor, jacobian = search
    seen = np.abs(usable(model, u, y)) < error_limits(model)
    u = np.where(np.isfinite(u), u, model.u0)

    def errors(a: Array) -> Array:
        error = output_error(model, sensor, mean + root @ a, u, y)
        return np.where(seen, shortest(error, model.output_periods) / unit, 0)

    def step_from(a: Array, error: Array) -> Array:
        G = jacobian.run(mean + root @ a - model.x0, u) if jacobian else model.C @ root
        G = G.reshape(model.p, model.n) / unit[:, None]
        G[~(np.abs(G) < LARGEST)] = 0
        causes = np.hstack([G, np.diag(noise)])[seen]
        return np.asarray(np.linalg.pinv(causes, 1e-14)[: model.n] @ (error + G @ a)[seen] - a)

    a: Array = np.zeros(model.n)
    step, least = a, LARGEST
    with np.errstate(all="ignore"):
        if not sensor:
            a = step_from(a, errors(a))
        for _ in range(TRIES if sensor else 0):
            error = errors(tried := a + step)
            if (misfit := tried @ tried + search.weights @ error**2) < least:
                a, step, least = tried, step_from(tried, error), SLACK * float(misfit)
            else:
                step = step / 2
        x = model.x0 + shortest(mean + root @ a - model.x0, model.state_periods)
    return confined(model, x)


def _correlation(covariance: Array) -> tuple[Array, Array]:
    """The standard deviations, and the covariance in units of them."""
    spread = np.sqrt(np.abs(np.diag(covariance)))
    unit = np.where(spread > 0, spread, 1)
    return spread, covariance / unit / unit[:, None]


def _square_root(covariance: Array) -> Array:
    """F with F F' = covariance, as accurate for a small state as for a large one."""
    spread, unitless = _correlation(covariance)
    variances, directions = np.linalg.eigh(unitless)
    variances[variances < 1e-14] = directions[np.abs(directions) < 1e-14] = 0
    return np.asarray(spread[:, None] * directions * np.sqrt(variances))
