"""Inputs, outputs and references that are worked out from the columns of a log or a board."""

from collections.abc import Collection, Mapping

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError, located
from qnnobs.runtime.formulas import tables
from qnnobs.runtime.formulas.expressions import names, parse, plain
from qnnobs.runtime.formulas.program import Builder, variables
from qnnobs.runtime.formulas.tables import Formula


class Signal:
    """One formula of [signals]. Its `sources` are the names in it that are not constants."""

    def __init__(
        self,
        name: str,
        formula: Formula,
        constants: Mapping[str, float],
        parameters: Collection[str],
    ) -> None:
        known = {plain(constant): constant for constant in constants}

        def resolve(word: str) -> str:
            if plain(word) in map(plain, parameters):
                raise InputError(
                    f"{word!r} is a parameter, and signals are worked out before any is fitted. "
                    "Move it to [constants], or rename it if a column is meant"
                )
            return known.get(plain(word), word)

        with located(tables.entry("signals", name)):
            tree, builder = parse(formula, resolve), Builder()
            self.sources = tuple(word for word in names(tree) if word not in constants)
            scope = dict(zip(self.sources, variables("x", len(self.sources)), strict=True))
            self._program = builder.finish([builder.expression(tree, {**constants, **scope})])

    def of(self, columns: Array) -> Array:
        """The signal (...,) from its sources (..., k); NaN if one is missing or it is undefined."""
        value = self._program.run(columns)[..., 0]
        return np.where(np.isfinite(value) & np.isfinite(columns).all(axis=-1), value, np.nan)
