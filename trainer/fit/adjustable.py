"""What training may adjust in a model, and by how much each value may well be off."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import logm

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.linear import zero_order_hold
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.replay.dynamics import Dynamics

_PRIOR_SHARE = 0.3  # the share by which a guess is taken to be off


@dataclass(frozen=True, eq=False)
class Adjustable:
    """Values theta (q,) of a model, whose `free` ones move in units of their prior deviation."""

    guess: Array
    prior_deviation: Array
    free: Mask
    dynamics: Callable[[Array], Dynamics]
    trust: float  # the least loss that a move of one prior deviation must gain

    def moved(self, move: Array) -> Dynamics:
        theta = self.guess.copy()
        theta[self.free] += move * self.prior_deviation[self.free]
        return self.dynamics(theta)

    def move_to(self, dynamics: Dynamics) -> Array:
        """Zero for a model that was never adjusted."""
        theta = dynamics.theta if len(dynamics.theta) else self.guess
        return np.asarray(((theta - self.guess) / self.prior_deviation)[self.free])


def parameters(model: Model, prior_deviation: Array, held: Mask) -> Adjustable:
    """The named parameters of equations, but for those that are `held`."""
    guess = np.array([*model.parameters.values()], np.float64)
    return Adjustable(guess, prior_deviation, ~held, lambda theta: Dynamics.of(model, theta), 1e-3)


def prior_deviations(model: Model, x: Array, u: Array) -> Array:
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
    return _PRIOR_SHARE * sizes


def entries(model: Model, output_spread: Array) -> Adjustable:
    """The entries of A and B that are physics rather than structure, and an offset of each output.

    Zeros are structure. So is an entry that makes one state another's rate, and one that only gives
    a constant state, such as a bias, its unit.
    """
    n, given = model.n, Dynamics.of(model)
    AB, continuous = _sparser_form(model)
    moves = (AB if continuous else AB - np.eye(*AB.shape)) != 0
    free = moves.copy()
    free[(moves.sum(axis=1) == 1) & ~np.diag(moves), :n] = False
    free[:, np.flatnonzero(~moves.any(axis=1))] = False
    # In discrete time, what is doubtful in a pole is its distance from one.
    sizes = np.abs(AB if continuous else AB - np.eye(*AB.shape))[free]

    def dynamics(values: Array) -> Dynamics:
        changed = AB.copy()
        changed[free], shift = np.split(values, [len(sizes)])
        A, B = np.hsplit(changed, [n])
        A, B = zero_order_hold(A, B, model.dt) if continuous else (A, B)
        drift = model.x0 - A @ model.x0 - B @ model.u0
        return replace(given, A=A, B=B, drift=drift, offset=given.offset + shift, theta=values)

    guess = np.append(AB[free], np.zeros(model.p))
    prior_deviation = _PRIOR_SHARE * np.append(sizes, output_spread)
    return Adjustable(guess, prior_deviation, np.ones(len(guess), bool), dynamics, 1e-2)


def _sparser_form(model: Model) -> tuple[Array, bool]:
    """[A, B] in continuous time if it has no fewer zeros there, and whether it is."""
    n, discrete = model.n, np.hstack([model.A, model.B])
    poles = np.linalg.eigvals(model.A)
    if np.any((poles.real < 1e-6) & (np.abs(poles.imag) < 1e-6)):  # no logarithm
        return discrete, False
    held = np.vstack([discrete, np.eye(model.m, n + model.m, n)])
    rates = logm(held).real[:n] / model.dt
    # The logarithm leaves rounding where the zeros and ones were.
    rates[np.abs(rates) * model.dt < 1e-9 * (np.abs(held) @ np.abs(held))[:n] + 1e-300] = 0
    rates[discrete == 0] = 0
    rates = np.where(np.abs(np.abs(rates) - 1) < 1e-9, np.sign(rates), rates)
    moved = np.count_nonzero(discrete - np.eye(*discrete.shape))
    return (rates, True) if np.count_nonzero(rates) <= moved else (discrete, False)
