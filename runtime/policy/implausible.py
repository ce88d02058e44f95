"""What a varying gain does with a reading that it did not expect, in use and in training alike.

All of it goes by the normalised innovation e^2 / S:

- Past `outlier` deviations, R is raised so that e moves x no further than it would at that size.
- Past six deviations and a gate's threshold, the reading is rejected, `patience` times at most.
- Its running mean is the surprise, by which `recovery` knows that the filter is lost.

It keeps these slots:

    surprise    that running mean
    streak      for each output: rejections in a row; or, after `believe`, more than any patience
    refused     for each output, 1 if the gate has rejected this sample's reading
"""

from typing import Any

import numpy as np

from qnnobs.runtime.formulas.routines import Writer
from qnnobs.runtime.policy.gate import Gate

SURPRISE_POLE, SURPRISE_CAP = 0.95, 100.0
GATE_DEVIATIONS = 6.0  # a gate rejects nothing nearer, so it widens through a dropout
_BELIEVED = 1e5


def believe(w: Writer, p: int, surprise: Any) -> None:
    """Take the next reading of each output as it comes, and set the surprise."""
    w.store("streak", np.full(p, _BELIEVED))
    w.store("surprise", surprise)


def weigh(w: Writer, i: int, e: Any, S: Any, R: Any, outlier: Any, gate: Gate | None) -> None:
    """Set the slot "R" for the reading of output i, and move its gate."""
    squared = e * e / S
    w.store("R", R)
    usual = SURPRISE_CAP if outlier is None else w.call("min", outlier * outlier, SURPRISE_CAP)
    with w.below(squared, usual):
        w.store("squared", squared)
    with w.otherwise():
        w.store("squared", w.call("min", squared, SURPRISE_CAP))
        if outlier is not None:
            with w.below(w.load("streak", 1, i)[0], _BELIEVED):
                shrunk = w.call("abs", e) * w.call("sqrt", S) / outlier
                w.store("R", R + w.call("max", shrunk - S, 0.0))
    if not gate:
        w.store("streak", 0.0, i)
        return
    beyond, streak = w.call("abs", e) / gate.threshold[i], w.load("streak", 1, i)[0]
    with w.below(w.call("min", beyond, squared / GATE_DEVIATIONS**2), 1.0):
        w.store("streak", 0.0, i)
    with w.otherwise():
        w.store("streak", w.call("min", streak + 1, gate.patience), i)
        with w.below(streak, gate.patience):
            w.store("refused", 1.0, i)


def count(w: Writer) -> None:
    """Add the reading that was last weighed to the surprise."""
    surprise = SURPRISE_POLE * w.load("surprise") + (1 - SURPRISE_POLE) * w.load("squared")
    w.store("surprise", surprise)
