"""Checking what a plant file says of how its sensors fail, and of where its states can be."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from qnnobs.runtime.common.errors import InputError, located
from qnnobs.runtime.common.text import suggestion
from qnnobs.runtime.formulas import tables
from qnnobs.runtime.formulas.expressions import Expression, names, parse, plain
from qnnobs.runtime.formulas.program import Builder, Operand, Variable
from qnnobs.runtime.formulas.tables import Formula

TITLES = ("valid", "faults", "jumps", "bounds", "unit_length")
UNBOUNDED = 1e30  # stands for infinity, which JSON cannot hold


def noise(given: Any, known: Collection[str], constants: Mapping[str, float]) -> dict[str, Formula]:
    """[noise], with a number wherever a formula has only constants. Raises InputError."""
    found = tables.table("noise", given, known)
    for name, formula in found.items():
        with located(tables.entry("noise", name)):
            try:
                read = names(parse(formula, plain))
            except InputError:
                if not isinstance(formula, str):
                    raise
                continue  # it may call a table, and is parsed again with the equations
            if set(read) <= set(map(plain, constants)):
                found[name] = tables.size(formula, constants)
    return found


def sizes(
    title: str, given: Any, known: Collection[str], constants: Mapping[str, float]
) -> dict[str, float]:
    """[faults] or [jumps]. Raises InputError."""
    found = {}
    for name, formula in tables.table(title, given, known).items():
        with located(tables.entry(title, name)):
            found[name] = tables.size(formula, constants)
    return found


def trees(noise: Mapping[str, Formula], known: Collection[str]) -> dict[str, Expression]:
    """The formulas of [noise] in a model of matrices. Raises InputError."""
    varying = {name: size for name, size in noise.items() if isinstance(size, str)}
    return {name: _tree("noise", name, size, known) for name, size in varying.items()}


def conditions(
    valid: Mapping[str, Formula], inputs: Sequence[str], constants: Mapping[str, float]
) -> dict[str, Expression]:
    """The trees of [valid], in which an output's own name is its reading. Raises InputError."""
    found = {k: _tree("valid", k, v, (*inputs, *constants, k)) for k, v in valid.items()}
    for name, tree in found.items():
        with located(tables.entry("valid", name)):
            scope: dict[str, Operand] = {
                **dict.fromkeys((*inputs, name), Variable("x", 0)),
                **constants,
            }
            if Builder().expression(tree, scope) == 0:
                raise InputError("this is never true, so no reading would count. Correct it")
    return found


def _tree(title: str, name: str, formula: Formula, known: Collection[str]) -> Expression:
    with located(tables.entry(title, name)):
        return parse(formula, tables.resolver(known, {}))


def bounds(
    given: Any, states: Sequence[str], constants: Mapping[str, float], wrapped: Collection[str]
) -> dict[str, list[float]]:
    """[bounds], with UNBOUNDED for an end that is infinite. Raises InputError."""

    def end(item: Any) -> float:
        if isinstance(item, float) and math.isinf(item):
            return math.copysign(UNBOUNDED, item)
        return min(max(tables.value(item, constants), -UNBOUNDED), UNBOUNDED)

    found = {}
    for name, given_ends in tables.table("bounds", given, states).items():
        with located(tables.entry("bounds", name)):
            ends: Any = given_ends.tolist() if isinstance(given_ends, np.ndarray) else given_ends
            if not isinstance(ends, list | tuple) or len(ends) != 2:
                raise InputError("give the least and the most, as in [0, 1] or [0, inf]")
            found[name] = least, most = [*map(end, ends)]
            if not least < most:
                raise InputError(f"{least:g} is not below {most:g}. Give the least first")
            if name in wrapped:
                raise InputError("a state that wraps has no bounds. Take it out of one table")
    return found


def unit_length(
    given: Any, x0: Mapping[str, float], taken: Collection[str]
) -> dict[str, list[str]]:
    """[unit_length], for states at the operating point `x0`, of which some are already `taken`."""
    found: dict[str, list[str]] = {}
    group: Any
    for title, group in tables.table("unit_length", given).items():
        with located(tables.entry("unit_length", title)):
            listed = isinstance(group, list | tuple) and all(isinstance(k, str) for k in group)
            if not listed or len(group) < 2:
                raise InputError('list two or more states, as in ["qw", "qx", "qy", "qz"]')
            for name in group:
                if name not in x0:
                    raise InputError(f"{name!r:.60} is not a state. {suggestion(name, x0)}")
                if name in taken:
                    raise InputError(f"{name!r} is listed twice, wraps or has bounds. Keep one")
                taken = {*taken, name}
            if abs((length := math.hypot(*(x0[name] for name in group))) - 1) > 0.02:
                raise InputError(
                    f"at the operating point their length is {length:.3g}. "
                    "Under [operating_point], give an x in which it is 1"
                )
            found[title] = list(group)
    return found
