"""A network's routines, run without compiling."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas import batch
from qnnobs.runtime.formulas.routines import Memory, Writer, written
from qnnobs.runtime.network.network import Network
from qnnobs.runtime.network.routines import Parts


class Machine:
    """The routines with a memory of their own, run as they stand.

    Attributes:
        routines: those of `Parts`, and one for each of an observer's verbs.
        slots: a view of each named part of the memory. It begins u, y, x_now, x_next.
    """

    def __init__(self, parts: Parts, network: Network | None) -> None:
        model, n, self._x0 = parts.model, parts.model.n, parts.model.x0

        def update(w: Writer) -> None:
            w.invoke("read")
            w.invoke("correct_now")

        def predict(w: Writer) -> None:
            w.invoke("advance")
            w.store("x", w.load("x_next", n) - model.x0)
            w.invoke("correct_next")

        def step(w: Writer) -> None:
            w.invoke("read_afresh")
            w.invoke("correct_now")
            w.invoke("predict")

        self.routines = parts.routines(network) | written(update, predict, step)
        given = {"u": model.m, "y": model.p, "x_now": n, "x_next": n}
        self.layout = Memory(self.routines, given | {"x": n, "deviations": n})
        assembler = batch.Assembler(self.routines, self.layout)
        self._codes = {k: assembler.code(k) for k in ("update", "predict", "step", "narrow")}
        self._registers = assembler.registers(1)
        self.memory = self._registers.ravel()
        self.slots = {name: self.memory[span] for name, span in self.layout.arrays.items()}

    def execute(self, name: str) -> None:
        batch.execute(self._codes[name], self._registers)

    def restart(self, x: Array) -> None:
        """From the observer's own x[k] (n,)."""
        self.memory[: self.layout.variables] = 0
        self.slots["x"][:], self.slots["x_next"][:] = x - self._x0, x

    def sweep(self, rows: Array, *slots: str) -> Array:
        """Step through rows of [u, y, x[k|k], x[k+1]]. Returns some slots (N, size) after each."""
        kept = np.r_[tuple(self.layout.arrays[slot] for slot in slots)]
        out, first = np.empty((len(rows), len(kept), 1)), np.zeros(1, np.int64)
        given = np.arange(rows.shape[1])
        batch.sweep(self._codes["step"], self._registers, rows, first, given, kept, out)
        return out[:, :, 0]
