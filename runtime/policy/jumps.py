"""Putting an implausible reading down to a leap of a state under [jumps].

The leap came at some time since the last reading that could have shown it. So P gains half of its
variance as if it came just now, and half as if it came then and has moved other states since.

    lead     for each such state, where a leap of one at that time would have led by now
    shown    and 1 if such a reading has come in this sample
    jumped   set to 1 by a leap, for a smoother
"""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.routines import Values, Writer
from qnnobs.runtime.model.dynamics import influence
from qnnobs.runtime.model.model import Model


class Jumps:
    def __init__(self, model: Model) -> None:
        states = [*map(model.states.index, model.jumps)]
        self._unit, self._sizes = np.eye(model.n)[:, states], np.array([*model.jumps.values()])
        self._moves, self._outputs = np.vsplit(influence(model)[:, states], [model.n])
        self.slots = {"lead": int(self._moves.sum()), "shown": len(states)} if states else {}

    def may_move(self, output: int) -> bool:
        return bool(self._outputs[output].any())

    def blame(self, w: Writer, output: int) -> tuple[Values, Array]:
        """The columns V (n, k) and weights (k,) of what P gains, V diag(weights) V'."""
        w.store("jumped", 1.0)
        blamed = np.tile(self._outputs[output], 2)
        weights = np.tile(self._sizes**2 / 2, 2)
        return np.hstack([self._unit, self._lead(w)])[:, blamed], weights[blamed]

    def after_reading(self, w: Writer, output: int) -> None:
        for k in np.flatnonzero(self._outputs[output]).tolist():
            w.store("shown", 1.0, k)

    def advance(self, w: Writer, F: Values) -> None:
        shown = w.load("shown", len(self._sizes))
        w.store("lead", (F @ (self._unit * shown + self._lead(w) * (1 - shown)))[self._moves])
        w.store("shown", np.zeros(len(shown)))

    def _lead(self, w: Writer) -> Values:
        lead = np.zeros(self._moves.shape, object)
        lead[self._moves] = w.load("lead", int(self._moves.sum()))
        return lead
