"""Numbers, sums and programs, printed in C."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.formulas.program import Lookup, Operand, Program, Variable

USE_DOUBLE = "Export with --type double"
# The header defines these itself. Any other function comes from math.h.
OWN_FUNCTIONS = frozenset(("sin", "cos", "tan", "abs", "sign", "min", "max", "nearest", "finite"))
OPERATORS = {"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "neg": "-{}"}
OPERATORS |= {"copy": "{}", "increment": "{} + 1"}
# Fitted for the least largest error, which is 1.3e-7.
_FLOAT_SINE = (-2.05490538e-8, 2.70511797e-6, -1.98144346e-4, 8.33268472e-3, -0.16666612)
_TAU_ROUNDING = 2.4492935982947064e-16  # 2 pi, less math.tau

Term = tuple[float, str]  # a factor, and what it multiplies; "" for a constant


class Arithmetic:
    """C in one precision, without the terms that multiply by zero or one.

    Attributes:
        digits: the bits of precision.
        functions: those that the programs printed so far have called.
        arrays: the name of each list of numbers that they have looked up.
    """

    def __init__(self, kind: str, prefix: str = "") -> None:
        self._real: Any = np.float32 if kind == "float" else np.float64
        self._suffix, self.prefix = "f" * (kind == "float"), prefix
        self.digits: int = np.finfo(self._real).nmant + 1
        self.functions: set[str] = set()
        self.arrays: dict[tuple[Operand, ...], str] = {}

    def rounded(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return values.astype(self._real).astype(np.float64)

    def literal(self, value: float) -> str:
        """The shortest text that a compiler reads back as exactly this number."""
        if not np.isfinite(self.rounded(np.array(value))):
            raise InputError(f"the policy holds {value:g}, too large for a float. {USE_DOUBLE}")
        return f"{self._real(value)!s}{self._suffix}"

    def bits(self, value: float) -> str:
        """A positive number's bits, as an integer. These compare as the numbers do."""
        bits = int.from_bytes(np.array(value, np.dtype(self._real).newbyteorder(">")).tobytes())
        return f"0x{bits:X}U{'L' if self._suffix else 'LL'}"

    def sum(self, terms: Iterable[Term]) -> str:
        parts = []
        for factor, name in terms:
            if size := abs(float(self.rounded(np.array(factor)))):
                number = [] if size == 1 and name else [self.literal(abs(factor))]
                parts.append(f"{'+-'[int(factor < 0)]} {' * '.join(filter(None, [*number, name]))}")
        length = 4 if len(parts) == 4 else 3
        lines = [" ".join(parts[i : i + length]) for i in range(0, len(parts), length)]
        text = "\n            ".join(lines).removeprefix("+ ")
        return re.sub("^- ", "-", text) or "0"

    def shortest(self, value: str, period: float) -> str:
        """`value` less whole periods; or itself, for a period of zero."""
        if not period:
            return value
        return f"{self.prefix}_wrap_({value}, {self.literal(period)}, {self.literal(1 / period)})"

    def program(self, program: Program) -> tuple[Sequence[str], Sequence[str]]:
        """One pass, which reads x[] and u[]: its statements, and then its results."""
        statements = [
            f"const {self.prefix}_real t{i} = {self.applied(name, map(self.operand, operands))};"
            for i, (name, operands) in enumerate(program.steps)
        ]
        return statements, list(map(self.operand, program.results))

    def applied(self, operation: str | Lookup, operands: Iterable[str]) -> str:
        if isinstance(operation, Lookup):
            items, (a,) = operation.items, operands
            array = self.arrays.setdefault(items, f"{self.prefix}_table{len(self.arrays)}_")
            if operation.kind == "entry":
                return f"{array}[(int){a}]"
            return f"{self.prefix}_search_({array}, {len(items)}, {a})"
        if operation in OPERATORS:
            return OPERATORS[operation].format(*operands)
        self.functions.add(operation)
        own = operation in OWN_FUNCTIONS or operation == "sqrt"
        name = f"{self.prefix}_{operation}_" if own else operation + self._suffix
        return f"{name}({', '.join(operands)})"

    def sine_series(self) -> list[str]:
        """P, highest power first, in sin r = r + r^3 P(r^2) for |r| up to pi."""
        taylor = [(-1) ** k / math.factorial(2 * k + 1) for k in range(13, 0, -1)]
        return list(map(self.literal, _FLOAT_SINE if self._suffix else taylor))

    def turn_parts(self) -> list[str]:
        """2 pi as a sum, whose first part is so short that a multiple of it is exact."""
        first = 6.28125 if self._suffix else math.floor(math.tau * 2**23) / 2**23
        return [self.literal(first), self.literal(math.tau - first + _TAU_ROUNDING)]

    def operand(self, operand: Operand) -> str:
        if isinstance(operand, Variable):
            array, place = operand
            return f"t{place}" if array == "t" else f"{array}[{place}]"
        text = self.literal(operand)
        return f"({text})" if text.startswith("-") else text
