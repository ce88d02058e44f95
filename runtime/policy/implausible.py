"""What a varying gain does with a reading that it did not expect, in use and in training alike.

All of it goes by the normalised innovation e^2 / S:

- Past `outlier` deviations, R is raised so that e moves x no further than it would at that size.
- Past six deviations and a gate's threshold, the reading is rejected, `patience` times at most.
- An output under [faults] is rejected past five deviations, for its seconds at most.
- Past five deviations and not rejected, it is put down to any state under [jumps] that moves it.
- Its running mean is the surprise, by which `recovery` knows that the filter is lost.

It keeps these slots:

    surprise    that running mean
    streak      for each output: rejections in a row, or under [faults] the share of its seconds
                that they have lasted; or, after `believe`, more than any patience
    refused     for each output, 1 if the gate has rejected this sample's reading
"""

from typing import Any

import numpy as np

from qnnobs.runtime.formulas.program import LARGEST
from qnnobs.runtime.formulas.routines import Writer
from qnnobs.runtime.policy.gate import Gate

SURPRISE_POLE, SURPRISE_CAP = 0.95, 100.0
GATE_DEVIATIONS = 6.0  # a gate rejects nothing nearer, so it widens through a dropout
DECLARED_DEVIATIONS = 5.0  # where the plant file says what to blame: once in two million by chance
_BELIEVED, _BEGUN = 1e5, 1e-9


def believe(w: Writer, p: int, surprise: Any) -> None:
    """Take the next reading of each output as it comes, and set the surprise."""
    w.store("streak", np.full(p, _BELIEVED))
    w.store("surprise", surprise)


def weigh(w: Writer, i: int, e: Any, S: Any, R: Any, outlier: Any) -> None:
    """Set the slot "R" for the reading of output i."""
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


def judge(w: Writer, i: int, e: Any, S: Any, gate: Gate | None, faulty: bool) -> bool:
    """Move the gate of output i, and set "refused". Returns whether it can ever be refused."""
    if not gate or (not faulty and gate.threshold[i] == LARGEST):
        w.store("streak", 0.0, i)
        return False
    squared, streak = e * e / S, w.load("streak", 1, i)[0]
    if faulty:
        far, longer, patience = squared / DECLARED_DEVIATIONS**2, streak + _BEGUN, 1.0
    else:
        far = w.call("min", w.call("abs", e) / gate.threshold[i], squared / GATE_DEVIATIONS**2)
        longer, patience = streak + 1, gate.patience
    with w.below(far, 1.0):
        w.store("streak", 0.0, i)
    with w.otherwise():
        w.store("streak", w.call("min", longer, patience), i)
        with w.below(streak, patience):
            w.store("refused", 1.0, i)
    return True


def wait(w: Writer, i: int, share: Any) -> None:
    """Let a `share` of its seconds pass for an output under [faults], if it is being rejected."""
    streak = w.load("streak", 1, i)[0]
    w.store("streak", streak + w.call("sign", streak) * share, i)


def count(w: Writer) -> None:
    """Add the reading that was last weighed to the surprise."""
    surprise = SURPRISE_POLE * w.load("surprise") + (1 - SURPRISE_POLE) * w.load("squared")
    w.store("surprise", surprise)
