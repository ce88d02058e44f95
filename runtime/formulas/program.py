"""Straight-line programs: the one form in which formulas are run, differentiated and printed."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.formulas.expressions import Call, Curve, Expression, calls, parse

LARGEST = 2.0**100  # about 1e30. No reading or state is larger, and a float has room above it
_LONGEST_PRODUCT = 16  # a whole power up to this is multiplied out


class Variable(NamedTuple):
    """An entry of the argument "x", "u" or "theta"; or under "t", the result of a step."""

    array: str
    place: int


Operand = float | Variable  # the numbers are always finite


@dataclass(frozen=True)
class Lookup:
    """An operation of one operand, a, on a list of `items`. It has no derivative.

    "search" gives the place of the last item that is not above a, or else 0. "entry" gives the item
    in place a; there, an item may be an entry of theta.
    """

    kind: str
    items: tuple[Operand, ...]

    @cached_property
    def numbers(self) -> Array:
        """The items, with 0 for an entry of theta."""
        return np.array([0.0 if isinstance(v, Variable) else v for v in self.items])

    @cached_property
    def places(self) -> Any:
        """Each item's place in theta, or -1 for a number."""
        return np.array([v.place if isinstance(v, Variable) else -1 for v in self.items])

    def value(self, a: Any, theta: Sequence[Any] = ()) -> Any:
        if self.kind == "search":
            return np.searchsorted(self.numbers[1:], a, "right")
        return np.choose(self.places[a] + 1, [self.numbers[a], *theta])


class Step(NamedTuple):
    operation: str | Lookup  # the text is a key of OPERATIONS
    operands: tuple[Operand, ...]


class Operation(NamedTuple):
    value: Callable[..., Any]
    derivatives: tuple[Expression, ...]  # of r = operation(a, b), by each operand


def _operation(value: Callable[..., Any], *derivatives: str) -> Operation:
    return Operation(value, tuple(map(parse, derivatives)))


# A domain error gives NaN or infinity, and sign, min and max pass a NaN on. At a corner, the
# derivative is the mean of those on either side.
OPERATIONS = {
    "add": _operation(np.add, "1", "1"),
    "sub": _operation(np.subtract, "1", "-1"),
    "mul": _operation(np.multiply, "b", "a"),
    "div": _operation(np.divide, "1/b", "-r/b"),
    "pow": _operation(np.power, "b*a^(b - 1)", "r*log(max(a, 1e-30))"),
    "neg": _operation(np.negative, "-1"),
    "sin": _operation(np.sin, "cos(a)"),
    "cos": _operation(np.cos, "-sin(a)"),
    "tan": _operation(np.tan, "1 + r*r"),
    "asin": _operation(np.arcsin, "1/sqrt(1 - a*a)"),
    "acos": _operation(np.arccos, "-1/sqrt(1 - a*a)"),
    "atan": _operation(np.arctan, "1/(1 + a*a)"),
    "atan2": _operation(np.arctan2, "b/(a*a + b*b)", "-a/(a*a + b*b)"),
    "tanh": _operation(np.tanh, "1 - r*r"),
    "exp": _operation(np.exp, "r"),
    "log": _operation(np.log, "1/a"),
    "sqrt": _operation(np.sqrt, "0.5/r"),
    "abs": _operation(np.abs, "sign(a)"),
    "sign": _operation(np.sign, "0"),
    "min": _operation(np.minimum, "(1 + sign(b - a))/2", "(1 + sign(a - b))/2"),
    "max": _operation(np.maximum, "(1 + sign(a - b))/2", "(1 + sign(b - a))/2"),
    # For routines, and not for users' formulas.
    "nearest": _operation(np.rint, "0"),
    "finite": _operation(lambda a: np.where(np.abs(a) < LARGEST, a, 0.0), "1"),
    "copy": _operation(np.positive, "1"),
    "increment": _operation(lambda a: a + 1, "1"),
}


def partials(operation: str | Lookup) -> tuple[Expression, ...]:
    """The derivatives of r = operation(a, b), by each operand."""
    return (0.0,) if isinstance(operation, Lookup) else OPERATIONS[operation].derivatives


class Program(NamedTuple):
    """t[i] = steps[i], in order; then the results.

    With `repeats` above one it is run that many times, and all the results of a pass become the x
    of the next. No step is unused, and none has only numbers for operands.
    """

    steps: tuple[Step, ...]
    results: tuple[Operand, ...]
    repeats: int = 1

    def run(self, x: ArrayLike, u: ArrayLike = (), theta: ArrayLike = ()) -> Array:
        """The results (..., r), for arguments whose leading axes broadcast together."""
        values, shape = _unstacked(x, u, theta)
        with np.errstate(all="ignore"):
            for _ in range(self.repeats):
                values["x"] = self._pass(values)
        return np.stack([np.broadcast_to(value, shape) for value in values["x"]], axis=-1)

    def jacobian(self, x: ArrayLike, u: ArrayLike = (), theta: ArrayLike = ()) -> Array:
        """The exact Jacobian (..., r, n + m) of the results by [x, u]. Arguments as for `run`."""
        values, shape = _unstacked(x, u, theta)
        n, size = len(values["x"]), len(values["x"]) + len(values["u"])
        unit, flat = list(np.eye(size)), np.zeros(size)
        slopes = {"x": unit[:n], "u": unit[n:], "theta": [flat] * len(values["theta"])}

        def slope(of: Operand) -> Any:
            return slopes[of.array][of.place] if isinstance(of, Variable) else flat

        with np.errstate(all="ignore"):
            for _ in range(self.repeats):
                results, slopes["t"] = self._pass(values), []
                for (name, operands), value in zip(self.steps, values["t"], strict=True):
                    scope = dict(zip("rab", [value, *_read(operands, values)], strict=False))
                    factors = (_evaluated(tree, scope) for tree in partials(name))
                    slopes["t"].append(sum(map(_chained, factors, map(slope, operands)), flat))
                values["x"], slopes["x"] = results, list(map(slope, self.results))
        return np.stack([np.broadcast_to(row, (*shape, size)) for row in slopes["x"]], axis=-2)

    def arguments(self) -> set[Variable]:
        """The entries of x, u and theta that its operands name."""
        operands = (*self.results, *(v for step in self.steps for v in step.operands))
        return {v for v in operands if isinstance(v, Variable) and v.array != "t"}

    def is_affine(self) -> bool:
        """Whether the results are affine in x and u, whatever theta is."""
        varies: list[bool] = []
        for name, operands in self.steps:
            varying = [
                isinstance(v, Variable)
                and (varies[v.place] if v.array == "t" else v.array != "theta")
                for v in operands
            ]
            scaled = (name == "mul" and not all(varying)) or (name == "div" and not varying[1])
            if any(varying) and not scaled and name not in ("add", "sub", "neg"):
                return False
            varies.append(any(varying))
        return True

    def _pass(self, values: dict[str, list[Any]]) -> list[Any]:
        values["t"] = []
        for name, operands in self.steps:
            given = _read(operands, values)
            if isinstance(name, Lookup):
                values["t"].append(name.value(given[0], values["theta"]))
            else:
                values["t"].append(OPERATIONS[name].value(*given))
        return _read(self.results, values)


def _unstacked(*arguments: ArrayLike) -> tuple[dict[str, list[Any]], tuple[int, ...]]:
    arrays = [np.asarray(argument, np.float64) for argument in arguments]
    entries = (list(np.moveaxis(array, -1, 0)) for array in arrays)
    shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    return dict(zip(("x", "u", "theta"), entries, strict=True)), shape


def _read(operands: Sequence[Operand], values: Mapping[str, list[Any]]) -> list[Any]:
    return [
        values[v.array][v.place] if isinstance(v, Variable) else np.float64(v) for v in operands
    ]


def _evaluated(tree: Expression, scope: Mapping[str, Any]) -> Any:
    if isinstance(tree, Call):
        assert isinstance(tree.operation, str)
        return OPERATIONS[tree.operation].value(*(_evaluated(t, scope) for t in tree.arguments))
    return scope[tree] if isinstance(tree, str) else tree


def _chained(partial: Any, slope: Any) -> Any:
    """Their product, in which zero beats infinity: v sqrt(v^2 + w^2) is flat at rest."""
    partial = np.asarray(partial)[..., None]
    return np.where((partial == 0) | (slope == 0), 0.0, partial * slope)


def variables(array: str, count: int) -> list[Any]:
    return [Variable(array, i) for i in range(count)]


class Builder:
    """Writes a program, folding numbers and sharing what has been worked out before."""

    def __init__(self) -> None:
        self._steps: list[Step] = []
        self._known: dict[Step, Variable] = {}

    def expression(self, tree: Expression, scope: Mapping[str, Operand]) -> Operand:
        """Add a tree, whose names `scope` gives. Raises InputError as `apply` does."""
        done: dict[int, Operand] = {}

        def operand(part: Expression) -> Operand:
            if isinstance(part, Call):
                return done[id(part)]
            return scope[part] if isinstance(part, str) else part

        for call in calls(tree):
            operation, given = call.operation, [*map(operand, call.arguments)]
            done[id(call)] = (
                self._interpolated(operation.x, [*map(operand, operation.y)], *given)
                if isinstance(operation, Curve)
                else self.apply(operation, *given)
            )
        return operand(tree)

    def apply(self, operation: str | Lookup, *operands: Operand) -> Operand:
        """Add one operation. Raises InputError if it is on numbers alone, and is not finite."""
        if isinstance(operation, Lookup):
            return self._looked_up(operation, *operands)
        if not any(isinstance(operand, Variable) for operand in operands):
            with np.errstate(all="ignore"):
                value = float(OPERATIONS[operation].value(*operands))
            if not math.isfinite(value):
                raise InputError(
                    f"a part made of numbers alone comes to {value}. Check them for a division by "
                    "zero, an overflow, or the root or logarithm of a negative"
                )
            return value
        if operation in ("add", "mul"):  # a number goes first, so that a b and b a are one step
            operands = tuple(sorted(operands, key=lambda v: v if isinstance(v, Variable) else ()))
        simpler = self._simplified(operation, *operands)
        return self._step(Step(operation, operands)) if simpler is None else simpler

    def finish(self, results: Sequence[Operand], repeats: int = 1) -> Program:
        """The program of the steps that `results` need."""
        needed = set(results)
        for step, variable in reversed(self._known.items()):
            if variable in needed:
                needed.update(step.operands)
        kept = {step: variable for step, variable in self._known.items() if variable in needed}
        renamed = dict[Operand, Operand](zip(kept.values(), variables("t", len(kept)), strict=True))
        steps = (Step(name, tuple(renamed.get(v, v) for v in operands)) for name, operands in kept)
        return Program(tuple(steps), tuple(renamed.get(v, v) for v in results), repeats)

    def _interpolated(self, x: Sequence[float], y: Sequence[Operand], at: Operand) -> Operand:
        """y[i] + slope[i] (at - x[i]), for the segment i that `at` is in, or is beyond."""
        i = self.apply(Lookup("search", tuple(x[:-1])), at)

        def entry(items: Sequence[Operand]) -> Operand:
            return self.apply(Lookup("entry", tuple(items)), i)

        if any(isinstance(item, Variable) for item in y):
            rise = self.apply("sub", entry(y[1:]), entry(y[:-1]))
            slope = self.apply("div", rise, entry(np.diff(x).tolist()))
        else:
            slope = entry((np.diff(np.array(y)) / np.diff(x)).tolist())
        beyond = self.apply("sub", at, entry(x[:-1]))
        return self.apply("add", entry(y[:-1]), self.apply("mul", slope, beyond))

    def _looked_up(self, lookup: Lookup, a: Operand) -> Operand:
        if isinstance(a, Variable) and len(set(lookup.items)) > 1:
            return self._step(Step(lookup, (a,)))
        known = 0.0 if isinstance(a, Variable) else a
        return float(lookup.value(known)) if lookup.kind == "search" else lookup.items[int(known)]

    def _simplified(self, operation: str, a: Operand, b: Operand = 0.0) -> Operand | None:
        match operation, a, b:
            case ("add", 0, same) | ("sub", same, 0):
                return same
            case ("neg", other, _) | ("sub", 0, other):
                return self._scaled(-1.0, other)
            case "div", 0, _:
                return 0.0
            case "mul", float(factor), other:
                return self._scaled(factor, other)
            case "div", other, float(divisor) if 1e-30 < abs(divisor) < 1e30:
                return self._scaled(1 / divisor, other)
            case "pow", base, float(exponent):
                return self._power(base, exponent)
        return None

    def _scaled(self, factor: float, operand: Operand) -> Operand:
        """factor * operand, merged with a factor or sign that the operand already has."""
        if isinstance(operand, Variable) and operand.array == "t":
            match self._steps[operand.place]:
                case "neg", (inner,):
                    factor, operand = -factor, inner
                case "mul", (float(first), inner) if 1e-30 < abs(factor * first) < 1e30:
                    factor, operand = factor * first, inner
        if factor in (0, 1):
            return operand if factor else 0.0
        return self._step(
            Step("neg", (operand,)) if factor == -1 else Step("mul", (factor, operand))
        )

    def _power(self, base: Operand, exponent: float) -> Operand | None:
        if abs(exponent) > _LONGEST_PRODUCT or (exponent % 1 and abs(exponent) != 0.5):
            return None
        if exponent < 0:
            return self.apply("div", 1.0, self.apply("pow", base, -exponent))
        if exponent <= 1:
            return self.apply("sqrt", base) if exponent == 0.5 else base if exponent else 1.0
        half = self.apply("pow", base, exponent // 2)
        square = self.apply("mul", half, half)
        return self.apply("mul", square, base) if exponent % 2 else square

    def _step(self, step: Step) -> Variable:
        if step not in self._known:
            self._known[step] = self._record(step)
        return self._known[step]

    def _record(self, step: Step) -> Variable:
        self._steps.append(step)
        return Variable("t", len(self._steps) - 1)


class Guarded(Builder):
    """Takes a root or an inverse sine at the edge of its domain, when the estimate strays past.

    An empty tank's estimated level dips below zero, and its outflow should then be none.
    """

    def apply(self, operation: str | Lookup, *operands: Operand) -> Operand:
        first, last = operands[0], operands[-1]
        root = operation == "pow" and isinstance(last, float) and last > 0.0 != last % 1
        if operation == "sqrt" or (root and last != 0.5):
            first = super().apply("max", first, 0.0)
        elif operation in ("asin", "acos"):
            first = super().apply("min", super().apply("max", first, -1.0), 1.0)
        return super().apply(operation, first, *operands[1:])
