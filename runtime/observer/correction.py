"""A policy's network, run after each call of its gain."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.network.machine import Machine
from qnnobs.runtime.observer import kernels, varying_gain
from qnnobs.runtime.observer.constant_gain import ConstantGain
from qnnobs.runtime.observer.memory import PREDICT, STEP, UPDATE
from qnnobs.runtime.observer.varying_gain import VaryingGain
from qnnobs.runtime.policy.policy import Policy, network_parts

_NAMES = {STEP: "step", UPDATE: "update", PREDICT: "predict"}
_CALLS = """
def sample(memory, which):
    r = floats(memory, 0)
    if which == STEP:
        step_(r)
    elif which == UPDATE:
        update_(r)
    else:
        predict_(r)
    return True
"""


class Correction:
    """`sample` and `run` stand in for the gain's kernels. The estimates are in `machine.slots`."""

    def __init__(self, policy: Policy, gain: ConstantGain | VaryingGain) -> None:
        model, self._gain = policy.model, gain
        self.machine = machine = Machine(network_parts(policy), policy.network)
        # Both memories begin u, y, x_now, x_next. An update leaves the last as it was.
        ends = dict.fromkeys(_NAMES, machine.layout.arrays["x_next"].stop)
        ends[UPDATE] -= model.n
        self._copies = {k: (machine.memory[:i].data, gain.memory[:i].data) for k, i in ends.items()}
        machine.sweep(np.empty((0, ends[STEP])), "x_next")  # compiled now, and not in a loop
        machine.execute("narrow")
        self._compiled = None
        if not varying_gain.is_too_large(machine.routines):
            module = kernels.with_routines(_CALLS, machine.routines, machine.layout)
            self._compiled = kernels.sample_of(module)

    def sample(self, memory: Array, which: int) -> bool:
        if sound := self._gain.kernels.sample(memory, which):
            self.follow(which)
        return sound

    def follow(self, which: int) -> None:
        """Correct what the gain has just given."""
        ours, theirs = self._copies[which]
        ours[:] = theirs
        if self._compiled:
            self._compiled(self.machine.memory, which)
        else:
            self.machine.execute(_NAMES[which])

    def run(
        self, memory: Array, us: Array, ys: Array, xs: Array, current: bool, counts: Array
    ) -> None:
        """The gain gives x[k] or x[k|k] in one pass, so for both it goes over the rows twice."""
        gain, slots = self._gain, self.machine.slots
        n, first = len(slots["x"]), slots["x_next"].copy()
        if not (N := len(xs) // n):
            return
        kept, predicted = memory[: gain.variables].copy(), np.empty(len(xs))
        gain.kernels.run(memory, us, ys, predicted, False, counts)
        if current:
            memory[: gain.variables] = kept
            gain.kernels.run(memory, us, ys, xs, True, counts)
        later = np.append(predicted[n:], gain.slots["x_next"])
        rows = np.hstack(
            [v.reshape(N, len(v) // N) for v in (us, ys, xs if current else later, later)]
        )
        found = self.machine.sweep(rows, "x_now" if current else "x_next").ravel()
        xs[:] = found if current else np.append(first, found[:-n])

    def narrowed(self, deviations: Array) -> Array:
        self.machine.slots["deviations"][:] = deviations
        self.machine.execute("narrow")
        return self.machine.slots["deviations"].copy()
