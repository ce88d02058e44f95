"""What training may adjust in a model, and by how much each value may well be off."""

import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import logm

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.formulas.expressions import names
from qnnobs.runtime.formulas.linear import zero_order_hold
from qnnobs.runtime.model.model import Model, stated_of
from qnnobs.runtime.policy.system import matrices_of
from qnnobs.trainer.fit.levenberg_marquardt import Block
from qnnobs.trainer.replay.varying import values_of

PRIOR_SHARE = 0.3  # the share by which a guess with no tolerance is taken to be off


class Adjustable(NamedTuple):
    """Numbers (q,) of a model. Each moves from its guess in units of its prior deviation."""

    guess: Array
    deviations: Array
    values: Callable[[tuple[float, ...]], Array]  # for `Varying`, from the numbers
    model: Callable[[Array], Model]  # likewise
    stated: Mask | bool = False  # the deviations that come from a tolerance
    bounds: tuple[Array | float, Array | float] = (-np.inf, np.inf)

    def moved(self, move: Array) -> Array:
        return self.guess + move * self.deviations

    def prior(self, precision: Array | float) -> Block:
        """On the moves, about the guesses and within the bounds."""
        lower, upper = ((bound - self.guess) / (self.deviations + 1e-300) for bound in self.bounds)
        return Block(0, precision, lower, upper)


def parameters(model: Model, x: Array | None = None, u: Array | None = None) -> Adjustable:
    """The named parameters, if there are any, for a rig seen at states x (N, n) and inputs u."""

    def fitted(theta: Array) -> Model:
        found = dict(zip(model.parameters, theta.clip(lower, upper).tolist(), strict=True))
        try:
            return model.replace(parameters=found, start=None) if model.equations else model
        except InputError as error:
            listed = ", ".join(f"{name} = {value:.4g}" for name, value in found.items())
            raise InputError(
                f"the logs lead to {listed}, and then {error}. Check the equations against the logs"
            ) from None

    guess = model.equations.theta if model.equations else np.empty(0)
    pairs = zip(stated_of(model).values(), guess, strict=True)
    given, lower, upper = np.reshape([(s.deviation(g), s.min, s.max) for s, g in pairs], (-1, 3)).T
    wide = PRIOR_SHARE * (np.abs(guess) if x is None or u is None else _sizes(model, guess, x, u))
    values = lru_cache(64)(lambda theta: values_of(model, np.array(theta)))
    stated = np.isfinite(given)
    return Adjustable(guess, np.where(stated, given, wide), values, fitted, stated, (lower, upper))


def _sizes(model: Model, guess: Array, x: Array, u: Array) -> Array:
    """A guess of zero has none. It gets that which would change a rate or an output by its own."""
    equations, sizes = model.equations, np.abs(guess)
    if not equations or sizes.all():
        return sizes

    def effects(theta: Array) -> Array:
        return np.hstack([equations.rates(x, u, theta), equations.measure(x, u, theta)])

    base = np.nan_to_num(effects(guess))
    for i in np.flatnonzero(sizes == 0):
        moved = effects(guess + 1e-6 * (np.arange(len(sizes)) == i))
        change = np.sqrt(np.mean(np.nan_to_num(moved - base) ** 2, axis=0)) / 1e-6
        shares = change / np.where(base.std(axis=0) > 0, base.std(axis=0), np.inf)
        sizes[i] = 1 / (shares.max() or 1)
    return sizes


def kinematic(model: Model) -> Mask:
    """(n,), the states that only add up something else, as a position does a speed."""
    if not model.equations:
        return _structure(model)[3]
    used = [set(names(tree)) - model.constants.keys() for tree in model.equations.derivatives]
    pairs = zip(model.states, used, strict=True)
    return np.array([bool(own) and not own & {state, *model.parameters} for state, own in pairs])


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
    n = model.n
    AB, continuous, moves, kinematic = _structure(model)
    free = moves.copy()
    free[kinematic, :n] = False
    free[:, np.flatnonzero(~moves.any(axis=1))] = False
    # In discrete time, what is doubtful in a pole is its distance from one.
    sizes = np.abs(AB if continuous else AB - np.eye(*AB.shape))[free]

    def values(theta: tuple[float, ...]) -> Array:
        changed, matrices = AB.copy(), matrices_of(model)
        changed[free], shift = np.split(np.array(theta), [len(sizes)])
        held = (
            zero_order_hold(changed[:, :n], changed[:, n:], model.dt) if continuous else [changed]
        )
        matrices[:n, :-1], matrices[n:, -1] = np.hstack(held), model.y0 + shift
        return matrices

    def fitted(theta: Array) -> Model:
        AB, y0 = values(tuple(theta))[:n, :-1], values(tuple(theta))[n:, -1]
        refitted = model.replace(A=AB[:, :n], B=AB[:, n:], y0=y0, start=None)
        if model.continuous_form is not None:
            refitted.continuous_form = continuous_form(refitted)
        return refitted

    guess, deviations = np.append(AB[free], np.zeros(model.p)), np.append(sizes, output_spread)
    return Adjustable(guess, PRIOR_SHARE * deviations, lru_cache(256)(values), fitted)


def continuous_form(model: Model) -> Array | None:
    """[A, B] of dx/dt, from the discrete matrices; None if they have no logarithm."""
    n, discrete = model.n, np.hstack([model.A, model.B])
    poles = np.linalg.eigvals(model.A)
    if np.any((poles.real < 1e-6) & (np.abs(poles.imag) < 1e-6)):
        return None
    held = np.vstack([discrete, np.eye(model.m, n + model.m, n)])
    with warnings.catch_warnings(action="ignore"):  # of errors near 1e-13, in mixed units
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
