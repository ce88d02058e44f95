"""Keeping an estimate within its [bounds], and of [unit_length]."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qnnobs.runtime.formulas.program import OPERATIONS
from qnnobs.runtime.formulas.routines import Values
from qnnobs.runtime.model.declarations import UNBOUNDED
from qnnobs.runtime.model.model import Model

Call = Callable[..., Any]  # as `Writer.call` is


def _on_arrays(operation: str, *values: Any) -> Any:
    return OPERATIONS[operation].value(*values)


def unit_groups(model: Model) -> list[list[int]]:
    return [[*map(model.states.index, group)] for group in model.unit_length.values()]


def confined(model: Model, x: Values, call: Call = _on_arrays, origin: Any = 0.0) -> Values:
    """The nearest allowed state to x (..., n), which is less an `origin` (n,) and stays so."""
    x, origin = clipped(model, x, call, origin), origin + np.zeros(model.n)
    for group in unit_groups(model):
        q = x.T[group].T + origin[group]
        length = call("sqrt", call("max", np.sum(q * q, axis=-1), 1e-30))
        x.T[group] = ((q.T * (1 / length)).T - origin[group]).T
    return x


def clipped(model: Model, x: Values, call: Call = _on_arrays, origin: Any = 0.0) -> Values:
    """The same, for the bounds alone."""
    x, origin = x.copy(), origin + np.zeros(model.n)
    for name, ends in model.bounds.items():
        i = model.states.index(name)
        for operation, end in zip(("max", "min"), ends, strict=True):
            x.T[i] = call(operation, x.T[i], end - origin[i]) if abs(end) < UNBOUNDED else x.T[i]
    return x


def tangent(model: Model, x: Values, J: Values) -> Values:
    """A Jacobian J (n, k), less what would change a length at the `confined` state x (n,)."""
    J = J.copy()
    for group in unit_groups(model):
        J[group] -= np.outer(x[group], x[group] @ J[group])
    return J
