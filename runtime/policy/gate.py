"""The gate, which takes an implausible reading for a missing one."""

from typing import Any, NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, finite, vector
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.formulas.program import LARGEST
from qnnobs.runtime.model.model import Model

MAX_PATIENCE = 10_000  # C counts it in an unsigned int, which may have 16 bits
OPENING = 4.0  # a believed error beyond the threshold opens the gate to this many times its size


class Gate(NamedTuple):
    """A reading whose |e| is over its output's threshold is rejected, and counts as missing.

    After `patience` rejections in a row the next reading is believed, and the gate opens to
    `OPENING` times its error. Each believed error over the threshold holds it that far open, and
    it closes no faster than the observer settles. So an overshoot passes, though its error crosses
    zero on the way, while a reading far outside the transient is still rejected.
    """

    threshold: Array  # (p,), in the outputs' units
    patience: int


def for_faults(model: Model) -> Gate | None:
    """A gate with no threshold in reach, which rejects only what a model's [faults] tell it to."""
    return Gate(np.full(model.p, LARGEST), 1) if model.faults else None


def checked_gate(gate: Any, p: int) -> Gate:
    """A read-only copy. Raises InputError for a wrong shape or a number out of range."""
    if not isinstance(gate, tuple) or len(gate) != len(Gate._fields):
        raise InputError("the gate must be a Gate(threshold, patience)")
    threshold = finite("the gate's threshold", vector("the gate's threshold", gate[0], p))
    if threshold.min() <= 0:
        raise InputError("the gate's threshold must be above zero for every output")
    patience = gate[1]
    whole = isinstance(patience, int | np.integer) and not isinstance(patience, bool)
    if not whole or not 1 <= patience <= MAX_PATIENCE:
        raise InputError(
            f"the gate's patience must be a whole number from 1 to {MAX_PATIENCE}, "
            f"not {patience!r:.40}"
        )
    return Gate(threshold, int(patience))


def closing_rate(radius: float) -> float:
    """The share of its opening that a gate keeps at each sample, for an observer of this radius.

    The cap keeps one very slow state, such as a bias, from holding the gate open for minutes.
    """
    return min((1 + radius) / 2, 0.99)
