"""The routines of a varying gain, printed as C."""

from typing import Any

from qnnobs.runtime.formulas.program import Variable, variables
from qnnobs.runtime.formulas.routines import Memory
from qnnobs.runtime.policy import ekf_calls
from qnnobs.runtime.policy.policy import Policy
from qnnobs.runtime.policy.system import LONGEST_STEP, takes_uneven_steps
from qnnobs.trainer.export.arithmetic import Arithmetic
from qnnobs.trainer.export.printer import CALLERS, LOCAL, Printer

_HELD = ("x", "U", "D", "surprise")  # which each reading changes, so copies in registers pay
_PUBLIC = {"x": "s->x[{}]", "surprise": "s->surprise", "rejected": "s->rejected[{}]"}


def varying_parts(policy: Policy, code: Arithmetic, prefix: str) -> dict[str, Any]:
    """What the templates need: the `recursion`, how each routine is `invoked`, and so on."""
    model, parts = policy.model, ekf_calls.filter_of(policy, code.digits)
    routines = ekf_calls.routines(policy, parts)
    printer = Printer(code, prefix, _slot, stem="", reading="deviation")
    held = [Variable(array, i) for array in _HELD for i in range(parts.belief[array])]
    column = [*variables("column", model.n), Variable("scalars", 0)]
    copies = {"add_column": column, "move_column": column[:-1]}
    copies["correct"] = [] if "add_column" in routines else held
    recursion = "\n\n".join(
        printer.function(name, block, copies.get(name, [])) for name, block in routines.items()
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
        "private": {k: v for k, v in sizes.items() if k not in (*CALLERS, *LOCAL, *_PUBLIC)},
        "uneven": takes_uneven_steps(model) and uneven,
    }


def _slot(variable: Variable) -> str:
    return _PUBLIC.get(variable.array, f"s->{variable.array}_[{{}}]").format(variable.place)
