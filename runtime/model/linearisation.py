"""A model and its Jacobians, as a routine works them out. x is less the operating point."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas import integrators
from qnnobs.runtime.formulas.derivatives import along
from qnnobs.runtime.formulas.linear import spectral_radius
from qnnobs.runtime.formulas.program import Operand, Program, variables
from qnnobs.runtime.formulas.routines import Values, Writer, operand_of
from qnnobs.runtime.model.model import Model

_TERMS, _REACH = 12, 0.5  # of exp(z)'s series, which up to |z| = 0.5 is then exact to 2e-14


class Motion(NamedTuple):
    x: Values  # (n,), after the step
    F: Values  # (n, n), its Jacobian by the state before
    G: Values  # (n, m), and by the inputs


def through_matrices(step: Values, x: Values, u: Values) -> Motion:
    """For step = [A, B, drift], which takes u less its operating point."""
    return Motion(step @ np.append(np.append(x, u), 1.0), step[:, : len(x)], step[:, len(x) : -1])


def held_for(rates: Array, h: Any, longest: float) -> Values:
    """[A, B, 0] of a hold over h seconds, up to `longest`, for continuous `rates` [A, B].

    That is exp([[A, B], [0, 0]] h), by its series over a part of h and then by squaring.
    """
    n, size = rates.shape
    squarings = max(
        math.ceil(math.log2(spectral_radius(rates[:, :n]) * longest / _REACH + 1e-9)), 0
    )
    part = np.vstack([rates, np.zeros((size - n, size))]) * (longest / 2**squarings)
    terms = [np.linalg.matrix_power(part, k) / math.factorial(k) for k in range(_TERMS + 1)]
    total = terms.pop().astype(object)
    for term in reversed(terms):
        total = total * (h / longest) + term
    for _ in range(squarings):
        total = total @ total
    return np.column_stack([total[:n], np.zeros(n)])


def through_equations(writer: Writer, model: Model, rates: Program, x: Values, h: Any) -> Motion:
    """One substep of the model's integrator, h seconds long, along `rates`.

    With A and B the Jacobians of the rates half way through,

        F = I + A h + (A h)^2 / 2,    G = (I + A h / 2) B h
    """
    assert model.integrator

    def f(at: Sequence[Operand]) -> list[Operand]:
        return along(writer, rates, dict(zip(variables("x", model.n), at, strict=True)), {})[0]

    start = list(map(operand_of, x))
    after = integrators.substep(writer, model.integrator.method, f, start, operand_of(h))
    AB = linearised(writer, rates, x + h / 2 * writer.values(f(start)), model.m)[1] * h
    FG = AB + AB[:, : model.n] @ AB / 2
    return Motion(writer.values(after), np.eye(model.n) + FG[:, : model.n], FG[:, model.n :])


def linearised(writer: Writer, program: Program, x: Values, m: int = 0) -> tuple[Values, Values]:
    """The results (r,) at x, and their Jacobian (r, n + m) by x and the first m inputs."""
    states = variables("x", len(x))
    at = dict(zip(states, map(operand_of, x), strict=True))
    found = [along(writer, program, at, {v: 1.0}) for v in states + variables("u", m)]
    return writer.values(found[0][0]), np.column_stack([writer.values(c) for _, c in found])
