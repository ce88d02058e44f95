"""What training may adjust in a model, and by how much each value may well be off."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import logm

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.linear import zero_order_hold
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.replay.dynamics import Dynamics

PRIOR_SHARE = 0.3  # the share by which a guess is taken to be off


@dataclass(frozen=True, eq=False)
class Adjustable:
    """Values theta (q,) of a model, which move in units of their prior deviation."""

    guess: Array
    prior_deviation: Array
    dynamics: Callable[[Array], Dynamics]

    def moved(self, move: Array) -> Dynamics:
        return self.dynamics(self.guess + move * self.prior_deviation)

    def move_to(self, dynamics: Dynamics) -> Array:
        """Zero for a model that was never adjusted."""
        theta = dynamics.theta if len(dynamics.theta) else self.guess
        return (theta - self.guess) / self.prior_deviation


def kinematic_rows(model: Model) -> Mask:
    """(n,), the states of a linear model whose rate is just one other state or input."""
    return _structure(model)[3]


def _structure(model: Model) -> tuple[Array, bool, Mask, Mask]:
    """`_sparser_form`, the entries by which anything moves, and the kinematic rows."""
    AB, continuous = _sparser_form(model)
    moves = (AB if continuous else AB - np.eye(*AB.shape)) != 0
    return AB, continuous, moves, (moves.sum(axis=1) == 1) & ~np.diag(moves)


def entries(model: Model, output_spread: Array) -> Adjustable:
    """The entries of A and B that are physics rather than structure, and an offset of each output.

    Zeros are structure. So is an entry that makes one state another's rate, and one that only gives
    a constant state, such as a bias, its unit.
    """
    n, given = model.n, Dynamics.of(model)
    AB, continuous, moves, kinematic = _structure(model)
    free = moves.copy()
    free[kinematic, :n] = False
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
    prior_deviation = PRIOR_SHARE * np.append(sizes, output_spread)
    return Adjustable(guess, prior_deviation, dynamics)


def continuous_form(model: Model) -> Array | None:
    """[A, B] of dx/dt, from the discrete matrices; None if they have no logarithm."""
    n, discrete = model.n, np.hstack([model.A, model.B])
    poles = np.linalg.eigvals(model.A)
    if np.any((poles.real < 1e-6) & (np.abs(poles.imag) < 1e-6)):
        return None
    held = np.vstack([discrete, np.eye(model.m, n + model.m, n)])
    rates = logm(held).real[:n] / model.dt
    # The logarithm leaves rounding where the zeros and ones were.
    rates[np.abs(rates) * model.dt < 1e-9 * (np.abs(held) @ np.abs(held))[:n] + 1e-300] = 0
    rates[discrete == 0] = 0
    return np.asarray(np.where(np.abs(np.abs(rates) - 1) < 1e-9, np.sign(rates), rates))


def _sparser_form(model: Model) -> tuple[Array, bool]:
    """[A, B] in continuous time if it has no fewer zeros there, and whether it is."""
    discrete, rates = np.hstack([model.A, model.B]), continuous_form(model)
    moved = np.count_nonzero(discrete - np.eye(*discrete.shape))
    return (discrete, False) if rates is None or np.count_nonzero(rates) > moved else (rates, True)
