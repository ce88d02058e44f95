"""An observer with a constant gain: its memory and its kernels, as `VaryingGain` has them."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.observer import kernels
from qnnobs.runtime.observer.memory import new_memory
from qnnobs.runtime.policy.error_bars import NO_ERROR_BARS
from qnnobs.runtime.policy.policy import Policy


class ConstantGain:
    def __init__(self, policy: Policy) -> None:
        at, memory = self._at, self.memory = new_memory(policy)
        self.kernels, self.variables = kernels.for_layout(at), at.variables
        self._bars = policy.error_bars
        self.slots = {
            "u": memory[at.u : at.y],
            "y": memory[at.y : at.x_now],
            "x_now": memory[at.x_now : at.x_next],
            "x_next": memory[at.x_next : at.x],
            "rejected": memory[at.rejected : at.variables] if at.gated else np.zeros(at.p),
        }

    def forget(self) -> Array:
        """Start afresh, and return the place of the estimate less the operating point."""
        self.memory[self._at.x : self.variables] = 0
        return self.memory[self._at.x : self._at.w]

    def deviation(self) -> Array:
        bars = self._bars
        if not bars or bars.constant is None or bars.predicted is None:
            raise InputError(NO_ERROR_BARS)
        corrected = self.memory[self._at.seen : self._at.reach].any()
        growth = bars.growth(self.slots["x_next"])
        return np.asarray((bars.constant if corrected else bars.predicted) + growth)

    def surprise(self) -> float:
        if not self._at.surprised:
            raise InputError(NO_ERROR_BARS)
        return 1 + float(self.memory[self._at.surprise])
