"""What a plant file adds to the language of its formulas: tables of points, and named parts."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from qnnobs.runtime.common.errors import InputError, located
from qnnobs.runtime.common.limits import (
    MAX_DEFINITIONS,
    MAX_OPERATIONS,
    MAX_TABLE_POINTS,
    MAX_TABLES,
)
from qnnobs.runtime.formulas import tables
from qnnobs.runtime.formulas.expressions import FUNCTIONS, Curve, Expression, calls, parse, plain
from qnnobs.runtime.formulas.program import LARGEST, Builder, Operand
from qnnobs.runtime.formulas.tables import Formula

Points = Mapping[str, Any]  # "x" and "y", each a sequence of formulas


def checked_tables(
    given: Any, constants: Mapping[str, float], parameters: Collection[str]
) -> dict[str, Points]:
    """[tables], with each entry a number or the name of a parameter. Raises InputError."""
    found = dict[str, Points]()
    for name, points in tables.named("tables", given, MAX_TABLES).items():
        with located(tables.entry("tables", name)):
            if plain(name) in (*FUNCTIONS, "fresh", *map(plain, found)):
                raise InputError("there is a function of that name already. Rename the table")
            x, y = _lists(points)
            x = [tables.number_or_parameter(item, constants, parameters) for item in x]
            y = [tables.number_or_parameter(item, constants, parameters) for item in y]
            _check_numbers(x, y)
            found[name] = {"x": x, "y": y}
    return found


def curves(checked: Mapping[str, Points]) -> dict[str, Curve]:
    """Those tables as `parse` takes them."""
    return {plain(name): Curve(tuple(p["x"]), tuple(p["y"])) for name, p in checked.items()}


def _lists(points: Any) -> tuple[list[Any], list[Any]]:
    whole = isinstance(points, Mapping) and set(points) == {"x", "y"}
    if not (whole and all(isinstance(v, list | tuple) or np.ndim(v) for v in points.values())):
        raise InputError("a table is two lists. Write it like { x = [0, 1, 2], y = [3, 3.7, 4] }")
    x, y = points["x"], points["y"]
    if len(x) != len(y):
        raise InputError(f"x has {len(x)} values, and y has {len(y)}. Give one y for each x")
    if not 2 <= len(x) <= MAX_TABLE_POINTS:
        raise InputError(f"it has {len(x)} point(s). Give from 2 to {MAX_TABLE_POINTS}")
    return list(x), list(y)


def _check_numbers(x: list[Any], y: list[Any]) -> None:
    if fitted := [item for item in x if isinstance(item, str)]:
        raise InputError(f"{fitted[0]!r} is a parameter, and only y may be fitted. Give a number")
    if any(abs(item) >= LARGEST for item in x + y if not isinstance(item, str)):
        raise InputError("it holds a number beyond 1e30. Check it, or change the units")
    if len(falls := np.flatnonzero(np.diff(x) <= 1 / LARGEST)):
        i = int(falls[0]) + 1
        raise InputError(
            f"x must rise, but point {i + 1} has {x[i]:g} after {x[i - 1]:g}. "
            "Sort the points by x, and give each x once"
        )


class Language:
    """Parses equations. The tree of a definition is shared by all that use it, and never copied.

    Args:
        scope: the states, inputs, parameters and constants.
        outputs: names that an equation may not use, unless they also mean something else.

    Raises:
        InputError: a definition is wrong, uses itself or a later one, or is too large.
    """

    def __init__(
        self,
        scope: Mapping[str, Operand],
        outputs: Collection[str],
        points: Mapping[str, Points],
        definitions: Mapping[str, Formula],
    ) -> None:
        self._scope, self._curves, self._parts = scope, curves(points), dict[str, Expression]()
        output = "an output. Write it in terms of the states, or make it an input"
        later = "not defined above this line. Put it higher; definitions cannot form a loop"
        self._barred = dict.fromkeys(outputs, output) | dict.fromkeys(definitions, later)
        for name, formula in tables.named("definitions", definitions, MAX_DEFINITIONS).items():
            self._parts[name] = self.tree("definitions", name, formula)

    def tree(self, title: str, name: str, formula: Formula) -> Expression:
        """Raises InputError, with the table's title and the key."""
        known = tables.resolver([*self._scope, *self._parts], self._barred)

        def resolve(word: str) -> Expression:
            return self._parts.get(known(word), known(word))

        with located(tables.entry(title, name)):
            tree = parse(formula, resolve, self._curves)
            if self._parts and (size := len(calls(tree))) > MAX_OPERATIONS:
                raise InputError(
                    f"with its definitions, this takes {size} operations, and the limit is "
                    f"{MAX_OPERATIONS}. Simplify the model"
                )
            Builder().expression(tree, self._scope)  # so that 1/0 is refused under its key
        return tree
