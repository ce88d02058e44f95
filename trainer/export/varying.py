"""The routines of a varying gain, printed as C."""

from collections.abc import Iterator
from typing import Any

from qnnobs.runtime.formulas.program import Operand, Variable
from qnnobs.runtime.formulas.routines import Assign, Block, Branch, Invoke, Memory, statements
from qnnobs.runtime.formulas.routines import operands as operands_of
from qnnobs.runtime.policy import ekf_calls
from qnnobs.runtime.policy.policy import Policy
from qnnobs.runtime.policy.system import LONGEST_STEP
from qnnobs.trainer.export.arithmetic import Arithmetic

_GIVEN, _WRITTEN = ("u", "y", "h"), ("x_now", "x_next", "deviations")  # the caller's arrays
_LOCAL = ("R", "squared", "broken")
_HELD = ("x", "U", "D", "surprise")  # which each reading changes, so copies in registers pay
_PUBLIC = {"x": "s->x[{}]", "surprise": "s->surprise", "rejected": "s->rejected[{}]"}


def varying_parts(policy: Policy, code: Arithmetic, prefix: str) -> dict[str, Any]:
    """What the templates need: the `recursion`, how each routine is `invoked`, and so on."""
    model, parts = policy.model, ekf_calls.filter_of(policy, code.digits)
    routines, printer = ekf_calls.routines(policy, parts), _Printer(code, prefix)
    held = [Variable(array, i) for array in _HELD for i in range(parts.belief[array])]
    recursion = "\n\n".join(
        printer.function(name, block, held if name == "correct" else [])
        for name, block in routines.items()
    )
    sizes = {name: s.stop - s.start for name, s in Memory(routines, {}).arrays.items()}
    uneven = {
        "most": ekf_calls.MOST_SAMPLES * model.dt,
        "longest": LONGEST_STEP * model.dt,
        "substeps": parts.system.substeps,
    }
    return {
        "recursion": recursion,
        "invoked": printer.calls,
        "private": {
            k: v for k, v in sizes.items() if k not in (*_GIVEN, *_WRITTEN, *_LOCAL, *_PUBLIC)
        },
        "uneven": ekf_calls.takes_uneven_steps(model) and uneven,
    }


class _Printer:
    """Prints routines in order. Each takes the state, and the caller's arrays that it uses."""

    def __init__(self, code: Arithmetic, prefix: str) -> None:
        self._code, self._prefix = code, prefix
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
        passed, real = (
            [array for array in _GIVEN + _WRITTEN if array in used],
            f"{self._prefix}_real",
        )
        self.calls[name] = f"{self._prefix}_{name}_({', '.join(['s', *passed])})"

        parameters = [f"{'const ' * (name == 'deviation')}{self._prefix}_state *s"]
        parameters += [f"{'const ' * (array in _GIVEN)}{real} *{array}" for array in passed]
        body = [f"{real} {array};" for array in _LOCAL if array in own]
        body += [f"{real} {line}" for line in self._fetched()]
        body += [*self._lines(block), *self._stored()]
        head = f"static inline void {self._prefix}_{name}_({', '.join(parameters)})"
        return "\n".join([head, "{", *_indented(iter(body)), "}"])

    def _lines(self, block: Block) -> Iterator[str]:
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
        return [f"{copy} = {_slot(v)};" for v, copy in self._held.items()]

    def _stored(self) -> list[str]:
        return [f"{_slot(v)} = {copy};" for v, copy in self._held.items()]

    def _operand(self, operand: Operand) -> str:
        if not isinstance(operand, Variable) or operand.array in ("t", *_GIVEN, *_WRITTEN):
            return self._code.operand(operand)
        return operand.array if operand.array in _LOCAL else self._held.get(operand, _slot(operand))


def _slot(variable: Variable) -> str:
    return _PUBLIC.get(variable.array, f"s->{variable.array}_[{{}}]").format(variable.place)


def _indented(lines: Iterator[str]) -> Iterator[str]:
    return (f"    {line}" for line in lines)
