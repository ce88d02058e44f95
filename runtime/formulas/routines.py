"""Routines: programs that also keep numbers in named slots, and branch.

A routine is written once, in Python, by doing arithmetic on `Value`s. That records its steps, with
zeros and ones folded away. The record is then printed for numba or C, or run by `batch`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnnobs.runtime.formulas.program import Builder, Lookup, Operand, Step, Variable

Values = NDArray[Any]  # of Value and float, on which NumPy's operators record steps


class Assign(NamedTuple):
    """The target is a new temporary, under "t"; or else a slot."""

    target: Variable
    operation: str | Lookup  # as in a Step
    operands: tuple[Operand, ...]


class Branch(NamedTuple):
    """`then` if |value| < limit. Otherwise, and so for NaN, `otherwise`."""

    value: Operand
    limit: Operand
    then: "Block"
    otherwise: "Block"


class Invoke(NamedTuple):
    """Run an earlier routine."""

    name: str
    times: int = 1


Block = list[Assign | Branch | Invoke]
Routines = Mapping[str, Block]


def _operator(operation: str, swapped: bool = False) -> Callable[["Value", Any], Any]:
    def method(self: "Value", other: Any) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return self.writer.call(operation, *((other, self) if swapped else (self, other)))

    return method


class Value:
    """A number that is known only when the routine runs."""

    __slots__ = ("variable", "writer")

    def __init__(self, writer: "Writer", variable: Variable) -> None:
        self.writer, self.variable = writer, variable

    __add__, __radd__ = _operator("add"), _operator("add", swapped=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)

    def __neg__(self) -> Any:
        return self.writer.call("neg", self)

    def __abs__(self) -> Any:
        return self.writer.call("abs", self)


def operand_of(value: Any) -> Operand:
    return value.variable if isinstance(value, Value) else float(value)


def is_zero(value: Any) -> bool:
    """Whether it is known to be zero before the routine runs."""
    return not isinstance(value, Value) and value == 0


class Writer(Builder):
    """Records one routine."""

    def __init__(self) -> None:
        super().__init__()
        self._block: Block = []

    def values(self, operands: Iterable[Operand]) -> Values:
        found = [Value(self, v) if isinstance(v, Variable) else v for v in operands]
        return np.array(found, object)

    def given(self, array: str, count: int) -> Values:
        """Slots that no routine changes."""
        return self.values(Variable(array, i) for i in range(count))

    def load(self, array: str, count: int = 1, start: int = 0) -> Values:
        """What some slots hold at this point."""
        slots = (Variable(array, start + i) for i in range(count))
        return self.values(self._record(Step("copy", (slot,))) for slot in slots)

    def store(self, array: str, values: Any, start: int = 0) -> None:
        for place, value in enumerate(np.array(values, object).ravel(), start):
            self._block.append(Assign(Variable(array, place), "copy", (operand_of(value),)))

    def copy(self, target: Variable, source: Variable, count: int) -> None:
        """Some slots, from each of those on."""
        for i in range(count):
            to, of = (v._replace(place=v.place + i) for v in (target, source))
            self._block.append(Assign(to, "copy", (of,)))

    def count(self, array: str, place: int) -> None:
        """Add one to a slot, which in C may be an integer."""
        self._block.append(Assign(slot := Variable(array, place), "increment", (slot,)))

    def call(self, operation: str, *values: Any) -> Any:
        result = self.apply(operation, *map(operand_of, values))
        return Value(self, result) if isinstance(result, Variable) else result

    def shortest(self, value: Any, period: float) -> Any:
        """The value within half a period of zero; or as it is, if the period is zero."""
        return value - period * self.call("nearest", value / period) if period else value

    def invoke(self, name: str, times: int = 1) -> None:
        self._block.append(Invoke(name, times))

    @contextmanager
    def below(self, value: Any, limit: Any) -> Iterator[None]:
        """What is recorded inside runs only if |value| < limit, and its values are lost outside."""
        self._block.append(branch := Branch(operand_of(value), operand_of(limit), [], []))
        with self._inside(branch.then):
            yield

    @contextmanager
    def otherwise(self) -> Iterator[None]:
        """The other arm of the `below` just before."""
        branch = self._block[-1]
        assert isinstance(branch, Branch)
        with self._inside(branch.otherwise):
            yield

    @contextmanager
    def unless_below(self, value: Any, limit: Any) -> Iterator[None]:
        with self.below(value, limit):
            pass
        with self.otherwise():
            yield

    def routine(self) -> Block:
        """The record, less the steps that nothing needs."""
        return _pruned(self._block, set())

    @contextmanager
    def _inside(self, block: Block) -> Iterator[None]:
        outside = self._block, self._known
        self._block, self._known = block, dict(self._known)
        yield
        self._block, self._known = outside

    def _record(self, step: Step) -> Variable:
        self._block.append(Assign(variable := super()._record(step), *step))
        return variable


def written(*parts: Callable[[Writer], object]) -> dict[str, Block]:
    """A routine for each function, under its name."""
    routines = {}
    for part in parts:
        part(writer := Writer())
        routines[part.__name__] = writer.routine()
    return routines


def _pruned(block: Block, needed: set[Operand]) -> Block:
    kept: Block = []
    for statement in reversed(block):
        match statement:
            case Assign(target, _, operands):
                if target.array == "t" and target not in needed:
                    continue
                needed.update(operands)
            case Branch(value, limit, then, otherwise):
                statement = Branch(value, limit, _pruned(then, needed), _pruned(otherwise, needed))
                needed.update((value, limit))
        kept.append(statement)
    return kept[::-1]


def statements(block: Block) -> Iterator[Assign | Branch | Invoke]:
    """All of them in order, those within branches too."""
    for statement in block:
        yield statement
        if isinstance(statement, Branch):
            yield from statements(statement.then + statement.otherwise)


def operations(block: Block) -> int:
    """How many it does at most, less copies and the routines that it invokes."""
    return sum(
        1 + max(operations(line.then), operations(line.otherwise))
        if isinstance(line, Branch)
        else isinstance(line, Assign) and line.operation != "copy"
        for line in block
    )


def operands(block: Block) -> Iterator[Operand]:
    """Every number, slot and temporary that a routine names, as often as it does."""
    for statement in statements(block):
        if isinstance(statement, Assign):
            yield from (*statement.operands, statement.target)
            if isinstance(statement.operation, Lookup):
                yield from statement.operation.items
        elif isinstance(statement, Branch):
            yield from statement[:2]


class Memory:
    """A place in one flat array for each slot of some routines, and then for each of their numbers.

    `sizes` names arrays that come first and whole, whether the routines use them or not.
    """

    def __init__(self, routines: Routines, sizes: Mapping[str, int]) -> None:
        sizes, numbers = dict(sizes), []
        for operand in (v for block in routines.values() for v in operands(block)):
            if not isinstance(operand, Variable):
                numbers.append(operand)
            elif operand.array != "t":
                sizes[operand.array] = max(sizes.get(operand.array, 0), operand.place + 1)
        ends = np.cumsum([*sizes.values()]).tolist()
        self.arrays = {
            name: slice(end - size, end)
            for (name, size), end in zip(sizes.items(), ends, strict=True)
        }
        self.variables = ends[-1]
        self._numbers = {v: self.variables + i for i, v in enumerate(dict.fromkeys(numbers))}
        self.blank = np.array([0.0] * self.variables + [*self._numbers])

    def place(self, operand: Operand) -> int:
        if isinstance(operand, Variable):
            return self.arrays[operand.array].start + operand.place  # type: ignore[no-any-return]
        return self._numbers[operand]  # type: ignore[no-any-return]
