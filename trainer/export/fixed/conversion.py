"""Signals in their own units, put through the integer step as the firmware does it."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import warn
from qnnobs.trainer.export.fixed.design import Design
from qnnobs.trainer.export.fixed.machine import Machine
from qnnobs.trainer.export.fixed.ranges import names_of
from qnnobs.trainer.export.fixed.sums import Integers, largest

_MOST_TURNS = 2.0**21  # from here, a float has almost no digits left for the part of a turn


def counts_of(design: Design, signals: Array) -> tuple[Integers, Integers]:
    """The words u and y for signals (..., m + p): wrapped, rounded and saturated, or missing.

    The arithmetic has the signals' own precision.
    """
    real, size, top = signals.dtype.type, signals.shape[-1], largest(design.bits)
    turns = design.turns[:size].astype(real)
    with np.errstate(all="ignore"):
        counts = signals * design.scales[:size].astype(real)
        present = np.isfinite(signals) & ((turns == 0) | (np.abs(counts) < _MOST_TURNS * turns))
        counts = np.where(turns > 0, np.fmod(counts, turns), counts)
        nearest = np.trunc(counts + np.copysign(real(0.5), counts)).astype(np.float64)
    words = np.where(present, np.clip(nearest, -top, top), -top - 1).astype(np.int64)
    return words[..., : design.policy.model.m], words[..., design.policy.model.m :]


def as_on_a_board(design: Design, samples: Array) -> Array:
    """x[k+1] (N, n) for floats (N, m + p), from the operating point. Warns of what saturates."""
    machine, (us, ys) = Machine(design), counts_of(design, samples.astype(np.float32))
    xs = np.vstack([machine.step(u[None], y[None])[1] for u, y in zip(us, ys, strict=True)])
    at_limit = (np.abs(np.hstack([us, ys, xs])) == largest(design.bits)) & (design.turns == 0)
    for name, count in zip(names_of(design.policy.model), at_limit.sum(axis=0), strict=True):
        if count:
            warn(f"{name!r} is at its limit in {count:,} samples. Give it a wider --range")
    return np.asarray(xs / design.split(design.scales)[2])
