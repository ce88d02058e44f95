"""Inputs, outputs and references that are worked out from the columns of a log or a board."""

from collections.abc import Collection, Mapping

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError, located
from qnnobs.runtime.formulas import tables
from qnnobs.runtime.formulas.definitions import Points, curves
from qnnobs.runtime.formulas.expressions import Expression, calls, names, parse, plain
from qnnobs.runtime.formulas.program import Builder, Operand, variables
from qnnobs.runtime.formulas.tables import Formula


class _Literal(Builder):
    """Keeps a product with zero, which has no value where its other factor has none."""

    def _simplified(self, operation: str, a: Operand, b: Operand = 1.0) -> Operand | None:
        return None if 0 in (a, b) else super()._simplified(operation, a, b)


class Signal:
    """One formula of [signals].

    Attributes:
        sources: the names in it that are not constants.
        fresh: those of them that stand in fresh().
        tables: the names of the tables that it calls.
    """

    def __init__(
        self,
        name: str,
        formula: Formula,
        constants: Mapping[str, float],
        parameters: Collection[str],
        points: Mapping[str, Points],
    ) -> None:
        known, callable_tables = {plain(c): c for c in constants}, curves(points)
        self.fresh: set[str] = set()

        def resolve(word: str) -> str:
            if plain(word) in map(plain, parameters):
                raise InputError(
                    f"{word!r} is a parameter, and signals are worked out before any is fitted. "
                    "Move it to [constants], or rename it if a column is meant"
                )
            return known.get(plain(word), word)

        def fresh(column: Expression) -> Expression:
            if not isinstance(column, str) or column in constants:
                raise InputError("fresh takes a column's name alone. Write it like 2*fresh(gps)")
            self.fresh.add(column)
            return column

        with located(tables.entry("signals", name)):
            tree, builder = parse(formula, resolve, {**callable_tables, "fresh": fresh}), _Literal()
            # A parameter that came in by a table is refused here.
            self.sources = tuple(resolve(word) for word in names(tree) if word not in constants)
            scope = dict(zip(self.sources, variables("x", len(self.sources)), strict=True))
            self._program = builder.finish([builder.expression(tree, {**constants, **scope})])
        used = {call.operation for call in calls(tree)}
        self.tables = [table for table in points if callable_tables[plain(table)] in used]

    def of(self, columns: Array) -> Array:
        """The signal (N,) from its sources (N, k) on rows in order; or from one row (k,).

        It is NaN where it is undefined, where a source is missing, and where a fresh one repeats.
        """
        value = self._program.run(columns)[..., 0]
        known = np.isfinite(value) & np.isfinite(columns).all(axis=-1)
        for word in self.fresh if columns.ndim > 1 else ():
            known &= ~repeats(columns[:, self.sources.index(word)])
        return np.where(known, value, np.nan)


def repeats(column: Array) -> Mask:
    """(N,), where a column has the value that it last had. Empty cells are passed over."""
    rows, same = np.flatnonzero(np.isfinite(column)), np.zeros(len(column), bool)
    same[rows[1:]] = column[rows[1:]] == column[rows[:-1]]
    return same
