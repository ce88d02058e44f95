"""An observer with a varying gain: the routines of `ekf_calls`, made ready to run."""

import math
from functools import partial

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas import batch
from qnnobs.runtime.formulas.native import routine_functions
from qnnobs.runtime.formulas.routines import Memory, Routines, statements
from qnnobs.runtime.model.conditions import needs_u, optional_inputs
from qnnobs.runtime.observer import kernels
from qnnobs.runtime.observer.memory import PREDICT, STEP, UNEVEN, UPDATE
from qnnobs.runtime.policy import ekf_calls
from qnnobs.runtime.policy.policy import Policy
from qnnobs.runtime.policy.system import LONGEST_STEP

_MOST_COMPILED = 12_000  # statements. More would take numba minutes, so they are run as they stand
_RARE = ("widen", "deviation")  # not worth compiling
_SOURCE = """import math

import numba
import numpy as np

from qnnobs.runtime.observer.intrinsics import floats
from qnnobs.runtime.observer.memory import PREDICT, STEP, UPDATE

routine = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
{routines}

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
        model = policy.model
        self._model, self._needs_u, self._optional = model, needs_u(model), optional_inputs(model)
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

        if large:
            self.kernels = kernels.Kernels(self._sample, self._run)
        else:
            wanted = routines | {"uneven_part": routines.get("uneven_part", []), "deviation": []}
            printed = "".join(routine_functions(wanted, layout))
            bits = sum(1 << j for j in np.flatnonzero(self._optional).tolist())
            fields = {"model": model, "needs_u": self._needs_u, "optional": bits, **layout.arrays}
            module = kernels.module_of(_SOURCE.format(routines=printed, **fields))
            self.kernels = kernels.entry_points(module)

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

    def _sample(self, _: Array, which: int) -> bool:
        """As the compiled function of that name, for a model too large to compile."""
        sound = np.isfinite(self.slots["u"]) | self._optional
        if (which != UPDATE or self._needs_u) and not sound.all():
            return False
        for _part in range(int(self.slots["h"][1]) if which == UNEVEN else 0):
            self._interpreted["uneven_part"]()
        names = {STEP: "step", UPDATE: "update", PREDICT: "predict", UNEVEN: "end_sample"}
        self._interpreted[names[which]]()
        return True

    def _run(self, _: Array, us: Array, ys: Array, xs: Array, current: bool, counts: Array) -> None:
        slots, n, m, p = self.slots, self._model.n, self._model.m, self._model.p
        for k, y in enumerate(ys.reshape(-1, p)):
            slots["u"][:], slots["y"][:], slots["readings"][:] = us[k * m : (k + 1) * m], y, np.nan
            if current:
                self._interpreted["update"]()
            xs.reshape(-1, n)[k] = slots["x_now" if current else "x_next"]
            self._interpreted["predict" if current else "step"]()
            counts.reshape(-1, p)[k : k + 1] = slots["rejected"]
