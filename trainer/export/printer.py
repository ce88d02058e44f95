"""The routines of a varying gain and of a network, printed as C."""

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any, cast

from qnnobs.runtime.formulas.program import Operand, Variable, variables
from qnnobs.runtime.formulas.routines import (
    Assign,
    Block,
    Branch,
    Invoke,
    Memory,
    Routines,
    statements,
)
from qnnobs.runtime.formulas.routines import operands as operands_of
from qnnobs.runtime.policy import ekf_calls
from qnnobs.runtime.policy.policy import Policy, network_parts
from qnnobs.runtime.policy.system import LONGEST_STEP, takes_uneven_steps
from qnnobs.trainer.export.arithmetic import Arithmetic

_GIVEN = ("u", "y", "h")
_CALLERS = (*_GIVEN, "x_now", "x_next", "deviations")  # the caller's arrays
_LOCAL = ("R", "squared", "broken")  # slots that no routine leaves for another
_LONGEST_RUN = 20  # of like copies. More are printed as a loop
_HELD = ("x", "U", "D", "surprise")  # which each reading changes, so copies in registers pay
_PUBLIC = {"x": "s->x[{}]", "surprise": "s->surprise", "rejected": "s->rejected[{}]"}


def varying_parts(policy: Policy, code: Arithmetic) -> dict[str, Any]:
    """What the templates need: the `recursion`, how each routine is `invoked`, and so on."""
    model, parts = policy.model, ekf_calls.filter_of(policy, code.digits)
    routines = ekf_calls.routines(policy, parts)
    printer = _Printer(code, _filter_slot, stem="", reading="deviation")
    held = [Variable(array, i) for array in _HELD for i in range(parts.belief[array])]
    column = [*variables("column", model.n), Variable("scalars", 0)]
    copies = {"add_column": column, "move_column": column[:-1]}
    copies["correct"] = [] if "add_column" in routines else held
    recursion = "\n\n".join(
        printer.function(name, block, copies.get(name, [])) for name, block in routines.items()
    )
    uneven = {
        "most": ekf_calls.MOST_SAMPLES * model.dt,
        "longest": LONGEST_STEP * model.dt,
        "substeps": parts.system.substeps,
    }
    return {
        "recursion": recursion,
        "invoked": printer.calls,
        "private": _sizes(routines, (*_CALLERS, *_LOCAL, *_PUBLIC)),
        "uneven": takes_uneven_steps(model) and uneven,
    }


def network_in_c(policy: Policy, code: Arithmetic) -> dict[str, Any]:
    """What the templates need: the `functions`, how each is `invoked`, and the slots' `sizes`."""
    routines = network_parts(policy).routines(policy.network)
    printer = _Printer(code, _network_slot, stem="network_", reading="narrow")
    return {
        "functions": "\n\n".join(printer.function(*pair, []) for pair in routines.items()),
        "invoked": printer.calls,
        "sizes": _sizes(routines, (*_CALLERS, "x")),
    }


def _sizes(routines: Routines, apart: tuple[str, ...]) -> dict[str, int]:
    arrays = Memory(routines, {}).arrays.items()
    return {name: span.stop - span.start for name, span in arrays if name not in apart}


def _filter_slot(variable: Variable) -> str:
    return _PUBLIC.get(variable.array, f"s->{variable.array}_[{{}}]").format(variable.place)


def _network_slot(variable: Variable) -> str:
    array, place = variable
    return f"s->x[{place}]" if array == "x" else f"s->network_.{array}[{place}]"


class _Printer:
    """Prints routines in order. Each takes the state, and the caller's arrays that it uses.

    Args:
        slot: gives the C for a slot that is kept.
        stem: begins each function's name, after the prefix.
        reading: the routine that leaves the state as it is.
    """

    def __init__(
        self, code: Arithmetic, slot: Callable[[Variable], str], stem: str, reading: str
    ) -> None:
        self._code, self._prefix, self._slot = code, code.prefix, slot
        self._stem, self._reading = f"{code.prefix}_{stem}", reading
        self._arrays: dict[str, set[str]] = {}
        self._held: dict[Variable, str] = {}
        self.calls: dict[str, str] = {}

    def function(self, name: str, block: Block, held: list[Variable]) -> str:
        """It works on local copies of the `held` slots."""
        self._held = {v: f"held_{v.array}{v.place}" for v in held}
        own = {v.array for v in operands_of(block) if isinstance(v, Variable)}
        invoked = (
            self._arrays[line.name] for line in statements(block) if isinstance(line, Invoke)
        )
        used = self._arrays[name] = own.union(*invoked)
        passed = [array for array in _CALLERS if array in used]
        real = f"{self._prefix}_real"
        self.calls[name] = f"{self._stem}{name}_({', '.join(['s', *passed])})"

        parameters = [f"{'const ' * (name == self._reading)}{self._prefix}_state *s"]
        parameters += [f"{'const ' * (array in _GIVEN)}{real} *{array}" for array in passed]
        body = [f"{real} {array};" for array in _LOCAL if array in own]
        body += [f"{real} {line}" for line in self._fetched()]
        body += [*self._lines(block), *self._stored()]
        if used <= {"t", *_CALLERS}:
            body.append("(void)s;")
        head = f"static inline void {self._stem}{name}_({', '.join(parameters)})"
        return "\n".join([head, "{", *_indented(iter(body)), "}"])

    def _lines(self, block: Block) -> Iterator[str]:
        for _, group in groupby(enumerate(block), lambda pair: self._stride(*pair)):
            lines = [line for _, line in group]
            if len(lines) > _LONGEST_RUN:
                yield self._loop(cast(Assign, lines[0]), len(lines))
            else:
                yield from self._each(lines)

    def _stride(self, position: int, line: Assign | Branch | Invoke) -> object:
        """Alike for lines in a row that fill an array with one number, or from another array."""
        match line:
            case Assign(target, "copy", (source,)) if target.array != "t" and not self._held:
                slots = (cast(Variable, v) for v in (target, source) if _is_kept(v))
                return [(v.array, v.place - position) for v in slots], _is_kept(source) or source
        return position

    def _loop(self, first: Assign, count: int) -> str:
        """Volatile, or the compiler would call memset or memcpy."""
        target, source = self._operand(first.target), self._operand(first.operands[0])
        source = f"(&{source})[i]" if _is_kept(first.operands[0]) else source
        target = f"((volatile {self._prefix}_real *)&{target})[i]"
        return f"for (int i = 0; i < {count}; i++) {target} = {source};"

    def _each(self, block: Block) -> Iterator[str]:
        for line in block:
            if isinstance(line, Assign):
                new = f"const {self._prefix}_real " * (line.target.array == "t")
                value = self._code.applied(line.operation, map(self._operand, line.operands))
                yield f"{new}{self._operand(line.target)} = {value};"
            elif isinstance(line, Branch):
                assert isinstance(line.limit, float)
                value, limit = self._operand(line.value), self._code.bits(line.limit)
                yield f"if ({'!' * (not line.then)}{self._prefix}_below_({value}, {limit})) {{"
                yield from _indented(self._lines(line.then))
                yield from ["} else {"] * bool(line.then and line.otherwise)
                yield from _indented(self._lines(line.otherwise))
                yield "}"
            else:
                loop = f"for (int part = 0; part < {line.times}; part++) " * (line.times > 1)
                yield from (*self._stored(), f"{loop}{self.calls[line.name]};", *self._fetched())

    def _fetched(self) -> list[str]:
        return [f"{copy} = {self._slot(v)};" for v, copy in self._held.items()]

    def _stored(self) -> list[str]:
        return [f"{self._slot(v)} = {copy};" for v, copy in self._held.items()]

    def _operand(self, operand: Operand) -> str:
        if not isinstance(operand, Variable) or operand.array in ("t", *_CALLERS):
            return self._code.operand(operand)
        if operand.array in _LOCAL:
            return operand.array
        return self._held.get(operand, self._slot(operand))


def _is_kept(operand: Operand) -> bool:
    return isinstance(operand, Variable) and operand.array != "t"


def _indented(lines: Iterator[str]) -> Iterator[str]:
    return (f"    {line}" for line in lines)
