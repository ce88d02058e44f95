"""The routines of a network, printed as C."""

from typing import Any

from qnnobs.runtime.formulas.program import Variable
from qnnobs.runtime.formulas.routines import Memory
from qnnobs.runtime.policy.policy import Policy, network_parts
from qnnobs.trainer.export.arithmetic import Arithmetic
from qnnobs.trainer.export.printer import CALLERS, Printer


def network_in_c(policy: Policy, code: Arithmetic, prefix: str) -> dict[str, Any]:
    """What the templates need: the `functions`, how each is `invoked`, and the slots' `sizes`."""
    routines = network_parts(policy).routines(policy.network)
    printer = Printer(code, prefix, _slot, stem="network_", reading="narrow")
    arrays = Memory(routines, {}).arrays.items()
    return {
        "functions": "\n\n".join(printer.function(*pair, []) for pair in routines.items()),
        "invoked": printer.calls,
        "sizes": {k: span.stop - span.start for k, span in arrays if k not in (*CALLERS, "x")},
    }


def _slot(variable: Variable) -> str:
    array, place = variable
    return f"s->x[{place}]" if array == "x" else f"s->network_.{array}[{place}]"
