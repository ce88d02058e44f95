"""Running a routine as it stands, on many sets of numbers side by side.

Each set is a lane. The time of finding an instruction is shared by all lanes, so from a dozen up
this is about as quick as compiled code, and a new model needs no compiling.
"""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.jit import compiled
from qnnobs.runtime.formulas.program import LARGEST, Lookup, Operand, Variable
from qnnobs.runtime.formulas.routines import Assign, Block, Branch, Memory, Routines, operands

Code = NDArray[np.int64]  # rows of [operation, target, a, b, c]
_NAMES = (
    *("mul", "add", "sub", "copy", "store", "div", "neg", "below", "but_not", "skip"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "tanh", "exp", "log", "sqrt", "pow"),
    *("abs", "sign", "min", "max", "nearest", "finite", "increment", "search", "entry"),
    *("add_product", "sub_product"),
)
MUL, ADD, SUB, COPY, STORE, DIV, NEG, BELOW, BUT_NOT, SKIP = range(10)
SIN, COS, TAN, ASIN, ACOS, ATAN, ATAN2, TANH, EXP, LOG, SQRT, POW = range(10, 22)
ABS, SIGN, MIN, MAX, NEAREST, FINITE, INCREMENT = range(22, 29)
SEARCH, ENTRY = range(29, 31)  # b more rows follow, whose targets are the items' registers
ADD_PRODUCT, SUB_PRODUCT = range(31, 33)  # c + a b and c - a b, rounded as two steps are


class Assembler:
    """Turns routines into `Code` for registers (size, lanes) that begin with their `Memory`."""

    def __init__(self, routines: Routines, memory: Memory) -> None:
        self._routines, self._memory = routines, memory
        self._everywhere = len(memory.blank)  # a mask of ones
        self._size, self._free = self._everywhere + 1, list[int]()

    def code(self, name: str) -> Code:
        rows = [(*row, 0)[:5] for row in self._routine(name, self._everywhere)]
        return np.array(rows, np.int64).reshape(-1, 5)

    def registers(self, lanes: int) -> Array:
        """Enough for all the code made so far."""
        registers = np.ones((self._size, lanes))
        registers[: self._everywhere] = self._memory.blank[:, None]
        return registers

    def _routine(self, name: str, mask: int) -> Iterator[tuple[int, ...]]:
        uses = Counter(operands(self._routines[name]))
        return self._block(self._routines[name], mask, uses, {})

    def _block(
        self, block: Block, mask: int, uses: dict[Operand, int], held: dict[Operand, int]
    ) -> Iterator[tuple[int, ...]]:
        """`mask` is 1 in the lanes that take it. A temporary is `held` while it has `uses`."""

        def read(operand: Operand) -> int:
            if not (isinstance(operand, Variable) and operand.array == "t"):
                return self._memory.place(operand)
            uses[operand] -= 1
            if uses[operand] == 1:  # only its own definition is left
                self._free.append(held[operand])
            return held[operand]

        for statement in _with_products_merged(block, uses):
            if isinstance(statement, Assign):
                target, operation, given = statement
                register = self._new()  # before the operands are freed, so that none overlaps it
                a, b, c = [*map(read, given), 0, 0][:3]
                if isinstance(operation, Lookup):
                    held[target] = register
                    yield _NAMES.index(operation.kind), register, a, len(operation.items)
                    yield from ((0, read(item), 0, 0) for item in operation.items)
                    continue
                if target.array == "t":
                    held[target] = register
                    yield _NAMES.index(operation), register, a, b, c
                    continue
                if operation != "copy":
                    yield _NAMES.index(operation), register, a, b
                    a = register
                yield COPY if mask == self._everywhere else STORE, read(target), a, mask
                self._free.append(register)
            elif isinstance(statement, Branch):
                test, inner = self._new(), self._new()
                yield BELOW, test, read(statement.value), read(statement.limit)
                for combine, arm in ((MUL, statement.then), (BUT_NOT, statement.otherwise)):
                    if body := list(self._block(arm, inner, uses, held)):
                        yield from (
                            (combine, inner, mask, test),
                            (SKIP, 0, inner, len(body)),
                            *body,
                        )
                self._free += [test, inner]
            else:
                yield from list(self._routine(statement.name, mask)) * statement.times

    def _new(self) -> int:
        if not self._free:
            self._free.append(self._size)
            self._size += 1
        return self._free.pop()


def _with_products_merged(block: Block, uses: dict[Operand, int]) -> Block:
    """A product that only one sum reads becomes part of that sum, which saves an instruction."""
    products: dict[Operand, Assign] = {}
    merged: Block = []
    for line in block:
        if isinstance(line, Assign) and line.operation == "mul" and uses[line.target] == 2:
            products[line.target] = line
        elif isinstance(line, Assign) and line.operation in ("add", "sub"):
            c, last = line.operands
            c, last = (last, c) if line.operation == "add" and c in products else (c, last)
            if last in products:
                factors = products.pop(last).operands
                line = Assign(line.target, f"{line.operation}_product", (*factors, c))
                uses[last] = 0
        merged.append(line)
    return [line for line in merged if not isinstance(line, Assign) or uses[line.target]]


_inlined: Any = numba.njit(forceinline=True, error_model="numpy")


@_inlined  # type: ignore[untyped-decorator]
def _function(operation: int, a: float, b: float) -> float:
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == TAN:
        return math.tan(a)
    if operation == ASIN:
        return math.asin(a)
    if operation == ACOS:
        return math.acos(a)
    if operation == ATAN:
        return math.atan(a)
    if operation == ATAN2:
        return math.atan2(a, b)
    if operation == TANH:
        return math.tanh(a)
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == SQRT:
        return math.sqrt(a)
    if operation == POW:
        return math.pow(a, b)
    if operation == ABS:
        return abs(a)
    if operation == SIGN:
        return 1.0 if a > 0.0 else -1.0 if a < 0.0 else a
    if operation == MIN:
        return a if a < b or a != a else b
    if operation == MAX:
        return a if a > b or a != a else b
    if operation == NEAREST:
        return float(np.rint(a))
    if operation == FINITE:
        return a if abs(a) < LARGEST else 0.0
    return a + 1.0


@compiled
def execute(code: Code, r: Array) -> None:
    """Run the code once on the registers r (size, lanes)."""
    lanes, at = np.uint64(r.shape[1]), 0  # unsigned indices need no test for a negative one
    while at < len(code):
        operation, t = code[at, 0], np.uint64(code[at, 1])
        a, b = np.uint64(code[at, 2]), np.uint64(code[at, 3])
        at += 1
        if operation == MUL:
            for i in range(lanes):
                r[t, i] = r[a, i] * r[b, i]
        elif operation in (ADD_PRODUCT, SUB_PRODUCT):
            c, sign = np.uint64(code[at - 1, 4]), 1.0 if operation == ADD_PRODUCT else -1.0
            for i in range(lanes):
                r[t, i] = r[c, i] + sign * (r[a, i] * r[b, i])
        elif operation == ADD:
            for i in range(lanes):
                r[t, i] = r[a, i] + r[b, i]
        elif operation in (SUB, BUT_NOT):
            for i in range(lanes):
                r[t, i] = r[a, i] - r[b, i] * (r[a, i] if operation == BUT_NOT else 1.0)
        elif operation == COPY:
            for i in range(lanes):
                r[t, i] = r[a, i]
        elif operation == STORE:
            for i in range(lanes):
                r[t, i] = r[a, i] if r[b, i] != 0.0 else r[t, i]
        elif operation == DIV:
            for i in range(lanes):
                r[t, i] = r[a, i] / r[b, i]
        elif operation == NEG:
            for i in range(lanes):
                r[t, i] = -r[a, i]
        elif operation == BELOW:
            for i in range(lanes):
                r[t, i] = abs(r[a, i]) < r[b, i]
        elif operation == SKIP:
            taken = False
            for i in range(lanes):
                taken |= r[a, i] != 0.0
            at += 0 if taken else code[at - 1, 3]
        elif operation == SEARCH:
            for i in range(lanes):
                low, high = 0, code[at - 1, 3]
                while high - low > 1:
                    middle = (low + high) // 2
                    below = r[a, i] < r[code[at + middle, 1], i]
                    low, high = (low, middle) if below else (middle, high)
                r[t, i] = low
            at += code[at - 1, 3]
        elif operation == ENTRY:
            for i in range(lanes):
                r[t, i] = r[code[at + int(r[a, i]), 1], i]
            at += code[at - 1, 3]
        else:
            for i in range(lanes):
                r[t, i] = _function(operation, r[a, i], r[b, i])


@compiled
def sweep(
    code: Code, r: Array, rows: Array, starts: Code, slots: Code, kept: Code, out: Array
) -> None:
    """Run the code for each of out's T steps, and fill `out` (T, kept, lanes) from the registers.

    Before step k, the `slots` of lane i take rows[starts[i] + k], or else the last row.
    """
    for k in range(len(out)):
        for i in range(r.shape[1]):
            row = min(starts[i] + k, len(rows) - 1)
            for j in range(len(slots)):
                r[slots[j], i] = rows[row, j]
        execute(code, r)
        for j in range(len(kept)):
            for i in range(r.shape[1]):
                out[k, j, i] = r[kept[j], i]
