"""The fixed-point header's arithmetic, bit for bit, on many runs at once."""

import numpy as np

from qnnobs.runtime.common.arrays import Mask
from qnnobs.runtime.policy.gate import OPENING
from qnnobs.trainer.export.fixed.design import (
    GATE_FRACTION,
    MOST_STRAIN,
    STRAIN,
    Design,
    IntegerGate,
    Moves,
)
from qnnobs.trainer.export.fixed.sums import Integers, largest


class Machine:
    """Every array has a row for each run, and holds counts.

    Attributes:
        x: the estimate for the coming sample.
        saturated: whether the last step took the estimate or its correction to a limit.
    """

    def __init__(self, design: Design, runs: int = 1) -> None:
        self._design, model = design, design.policy.model
        self._top, self._past = largest(design.bits), design.policy.window - 1
        self._output_turns, self._state_turns = np.split(design.turns[model.m :], [model.p])
        self._wraps = bool(model.wrap)

        def zeros(columns: int) -> Integers:
            return np.zeros((runs, columns), np.int64)

        self.x, self._fine, self._rest = (zeros(model.n) for _ in range(3))
        self._w, self._e = zeros(self._past * model.n), zeros(self._past * model.p)
        self._reach, self._streak, self.rejected = (zeros(model.p) for _ in range(3))
        self.saturated, self._strain = np.zeros(runs, bool), np.zeros(runs, np.int64)
        self.reset()

    def reset(self, x: Integers | None = None) -> None:
        self.rejected[:] = 0
        self._place(self._design.origin if x is None else x, slice(None))

    def start(self, u: Integers, y: Integers) -> None:
        self.reset(self._likeliest(self._design.starts, u, y))

    def step(self, u: Integers, y: Integers) -> tuple[Integers, Integers]:
        """x[k|k] and x[k+1]."""
        design = self._design
        if design.restarts and (lost := self._strain >= MOST_STRAIN).any():
            self._place(self._likeliest(design.fresh_starts, u, y)[lost], lost)
        error, seen = self._errors(u, y, self.x), y >= -self._top
        if design.gate:
            seen = self._pass_gate(design.gate, np.abs(error), seen)
        e, corrects = error * seen, seen.any(axis=1, keepdims=True)
        w = design.K(self._w, e, self._e) * corrects
        now, _ = self._state(self._fine + design.M(self._w, e, self._e) * corrects, design.fraction)
        moved = self._fine + design.drift(u, self.x) + w
        self._fine, self.saturated = self._state(moved, design.fraction)
        self.x = self._fine >> design.fraction
        if self._past:
            wanted, self._rest = np.divmod(w + self._rest, 1 << design.dropped)
            kept = self._held(wanted)
            self.saturated |= (kept != wanted).any(axis=1)
            self._w = np.concatenate([kept, self._w[:, : -w.shape[1]]], axis=1)
            self._e = np.concatenate([e, self._e[:, : -e.shape[1]]], axis=1)
        if design.restarts:
            self._strain = np.maximum(self._strain + np.where(self.saturated, STRAIN, -1), 0)
        return now >> design.fraction, self.x

    def _held(self, value: Integers, fraction: Integers | int = 0) -> Integers:
        least, most = -self._top << fraction, (self._top + 1 << fraction) - 1
        return np.asarray(np.minimum(np.maximum(value, least), most))

    def _state(self, value: Integers, fraction: Integers | int = 0) -> tuple[Integers, Mask]:
        """Wrapped or saturated; and whether any of a run's states was saturated."""
        if self._wraps:
            turns = self._state_turns
            value = _wrapped(value, self._design.origin - turns // 2 << fraction, turns << fraction)
        held = self._held(value, fraction)
        return held, np.asarray((held != value).any(axis=1))

    def _errors(self, u: Integers, y: Integers, x: Integers) -> Integers:
        sums, turns = self._design.errors, self._output_turns
        error = sums(u, y, x) >> sums.fraction
        return self._held(_wrapped(error, -(turns // 2), turns) if self._wraps else error)

    def _place(self, x: Integers, runs: Mask | slice) -> None:
        fraction = self._design.fraction
        self.x = self.x.copy()  # the caller may hold the last one
        self.x[runs] = self._state(np.atleast_2d(x))[0]
        self._fine[runs] = (self.x[runs] << fraction) + (1 << fraction >> 1)
        for memory in (self._w, self._rest, self._e, self._reach, self._streak, self._strain):
            memory[runs] = 0

    def _likeliest(self, moves: Moves, u: Integers, y: Integers) -> Integers:
        mean = self._state(np.tile(self._design.mean, (len(y), 1)))[0]
        error, x = self._errors(u, y, mean), mean
        for outputs, sums in reversed(moves.items()):
            present = (y[:, outputs] >= -self._top).all(axis=1, keepdims=True)
            x = np.where(present, mean + (sums(error) >> sums.fraction), x)
        return self._state(x)[0]

    def _pass_gate(self, gate: IntegerGate, size: Integers, seen: Mask) -> Mask:
        near = (size <= gate.threshold) | (size << GATE_FRACTION <= self._reach)
        believed = seen & (near | (self._streak >= gate.patience))
        opening = size * (size > gate.threshold) * int(OPENING) << GATE_FRACTION
        reach = np.maximum(self._reach - (self._reach >> GATE_FRACTION) * gate.leak, opening)
        reach *= reach > gate.threshold << GATE_FRACTION
        self._reach = np.where(believed, reach, self._reach)
        self._streak = np.where(believed, 0, self._streak + seen)
        self.rejected += seen & ~believed
        return np.asarray(believed)


def _wrapped(value: Integers, least: Integers, turn: Integers) -> Integers:
    return np.where(turn > 0, (value - least & turn - 1) + least, value)
