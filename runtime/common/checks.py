"""Checking the plain arguments of a Model. Each function returns one, or raises InputError."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnnobs.runtime.common import limits
from qnnobs.runtime.common.arrays import Array, finite, numbers, vector, weight
from qnnobs.runtime.common.columns import Column
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.text import suggestion


def default_names(A: ArrayLike, B: ArrayLike | None, C: ArrayLike, *given: Any) -> list[Any]:
    """The `given` states, inputs and outputs, with x1, u1, y1 and so on for any that is None."""
    n = _count("A", A, axis=0, flat=1)
    m = 0 if B is None else _count("B", B, axis=1, flat=np.size(numbers("B", B)) // max(n, 1))
    p = _count("C", C, axis=0, flat=np.size(numbers("C", C)) // max(n, 1))
    return [
        [f"{letter}{i + 1}" for i in range(count)] if stated is None else stated
        for stated, letter, count in zip(given, "xuy", (n, m, p), strict=True)
    ]


def _count(name: str, value: ArrayLike, axis: int, flat: int) -> int:
    shape = numbers(name, value).shape
    return int(shape[axis] if len(shape) == 2 else flat)


def names(kind: str, given: Any, letter: str, least: int, most: int) -> tuple[str, ...]:
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise InputError(f'{kind} must be a list of names, such as ["{letter}1", "{letter}2"]')
    if not least <= len(given) <= most:
        raise InputError(f"a model has {least} to {most} {kind}, but this one has {len(given)}")
    for name in given:
        if not name.strip() or len(name) > limits.MAX_NAME_LENGTH:
            raise InputError(f"each of the {kind} needs 1 to {limits.MAX_NAME_LENGTH} characters")
        if name == "time" or given.count(name) > 1:
            raise InputError(f"the name {name!r} in {kind} is already taken. Choose another")
    return tuple(given)


def in_range(name: str, array: Array) -> Array:
    if not (np.abs(array) < 1e30).all():
        raise InputError(f"{name} reaches 1e30 in discrete time. Check its entries, units and dt")
    return finite(name, array)


def point(letter: str, value: ArrayLike | None, default: Array) -> Array:
    name = f"the operating point's {letter}"
    given = default if value is None else vector(name, value, len(default))
    return in_range(name, finite(name, given))


def cost(name: str, value: Any, size: int, of: str, *, definite: bool) -> Array | None:
    if value is None:
        return None
    try:
        return weight(name, value, size, f"{of} x {of}", definite=definite)
    except InputError as error:
        raise InputError(
            f"{error}. Q and R are not a Kalman filter's noise variances: Q weighs the output "
            "errors, and R the corrections. Leave them out to have the noise learned from the logs"
        ) from None


def columns(table: str, given: Any, known: Sequence[str]) -> dict[str, Column]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f'{table} must pair names with columns, such as {known[-1]} = "header"')
    for name, column in given.items():
        if name not in known:
            raise InputError(
                f"unknown name {name!r:.60} in {table}. {suggestion(str(name), known)}"
            )
        text = isinstance(column, str) and column.strip()
        if not (text or (type(column) is int and column >= 1)):
            raise InputError(f"{name!r} in {table} must be header text, or a position from 1")
    return dict(given)
