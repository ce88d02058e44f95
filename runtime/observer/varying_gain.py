"""An observer with a varying gain: the routines of `ekf_calls`, made ready to run."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas import batch
from qnnobs.runtime.formulas.routines import Memory, Routines, statements
from qnnobs.runtime.model.conditions import needs_u, optional_inputs
from qnnobs.runtime.observer import kernels
from qnnobs.runtime.observer.memory import PREDICT, STEP, UNEVEN, UPDATE
from qnnobs.runtime.policy import ekf_calls
from qnnobs.runtime.policy.policy import Policy
from qnnobs.runtime.policy.system import LONGEST_STEP

_MOST_COMPILED = 12_000  # statements. More would take numba minutes, so they are run as they stand
_RARE = ("widen", "deviation")  # not worth compiling
_CALLS = """
def sample(memory, which):
    r = floats(memory, 0)
    for j in range({u.start}, {u.stop} if which != UPDATE or {needs_u} else 0):
        if not (math.isfinite(r[j]) or {optional} >> (j - {u.start}) & 1):
            return False
    if which == STEP:
        step_(r)
    elif which == UPDATE:
        update_(r)
    elif which == PREDICT:
        predict_(r)
    else:
        for _ in range(int(r[{h.start} + 1])):
            uneven_part_(r)
        end_sample_(r)
    return True


def run(memory, us, ys, xs, current, counts):
    r, n, m, p = floats(memory, 0), {model.n}, {model.m}, {model.p}
    for k in range(len(ys) // p):
        for j in range(m):
            r[{u.start} + j] = us[k * m + j]
        for i in range(p):
            r[{y.start} + i] = ys[k * p + i]
        if current:
            for i in range(p):  # so that no reading is left from an update before the run
                r[{readings.start} + i] = math.nan
            update_(r)
        for i in range(n):
            xs[k * n + i] = r[({x_now.start} if current else {x_next.start}) + i]
        if current:
            predict_(r)
        else:
            step_(r)
        for i in range(p if len(counts) else 0):
            counts[k * p + i] = r[{rejected.start} + i]
"""


def is_too_large(routines: Routines) -> bool:
    return sum(1 for block in routines.values() for _ in statements(block)) > _MOST_COMPILED


class VaryingGain:
    """The memory and the kernels of one observer.

    Attributes:
        slots: a view of each named part of the memory.
        variables: how much of it, from the start, changes as the observer runs.
    """

    def __init__(self, policy: Policy) -> None:
        model = self._model = policy.model
        parts, n, p = ekf_calls.filter_of(policy), model.n, model.p
        routines, self._substeps = ekf_calls.routines(policy, parts), parts.system.substeps
        named = {"u": model.m, "y": p, "x_now": n, "x_next": n, "h": 2, "rejected": p}
        layout = Memory(routines, named)
        large = is_too_large(routines)
        assembler = batch.Assembler(routines, layout)
        codes = {name: assembler.code(name) for name in (routines if large else _RARE)}
        registers = assembler.registers(1)
        self._interpreted = {
            name: partial(batch.execute, c, registers) for name, c in codes.items()
        }
        self.memory, self.variables = registers.ravel(), layout.variables
        self.slots = {name: self.memory[span] for name, span in layout.arrays.items()}

        bits = sum(1 << j for j in np.flatnonzero(optional_inputs(model)).tolist())
        calls = _CALLS.format(model=model, needs_u=needs_u(model), optional=bits, **layout.arrays)
        if large:
            self.kernels = _in_python(calls, self._interpreted)
        else:
            wanted = routines | {"uneven_part": routines.get("uneven_part", []), "deviation": []}
            self.kernels = kernels.entry_points(kernels.with_routines(calls, wanted, layout))

    def forget(self) -> Array:
        """Start afresh, and return the place of the estimate less the operating point."""
        self.memory[: self.variables] = 0
        self._interpreted["widen"]()
        return self.slots["x"]

    def predict_by(self, dt: float) -> None:
        """End the sample with a step of dt seconds, for the inputs in the memory."""
        parts = self._substeps * math.ceil(dt / (LONGEST_STEP * self._model.dt))
        self.slots["h"][:] = dt / max(parts, 1), parts
        self.kernels.sample(self.memory, UNEVEN)

    def deviation(self) -> Array:
        self._interpreted["deviation"]()
        return self.slots["deviations"].copy()

    def surprise(self) -> float:
        return float(self.slots["surprise"][0])


def _in_python(calls: str, routines: Mapping[str, Callable[[], None]]) -> kernels.Kernels:
    """The same calls uncompiled, of routines that are bound to the memory already."""
    scope: dict[str, Any] = {f"{name}_": lambda _, run=run: run() for name, run in routines.items()}
    scope |= {"STEP": STEP, "UPDATE": UPDATE, "PREDICT": PREDICT}
    scope |= {"math": math, "floats": lambda memory, _: memory.data}
    exec(calls, scope)
    return kernels.Kernels(scope["sample"], scope["run"])
