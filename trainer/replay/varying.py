"""Replaying filters with a varying gain: the runtime's own routines, many filters at a time."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.jit import require_compiler
from qnnobs.runtime.formulas import batch
from qnnobs.runtime.formulas.routines import Block, Memory, Values, Writer, written
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy import ekf
from qnnobs.runtime.policy.variances import Variances
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.replay.kernels import Rows
from qnnobs.trainer.replay.replay import Signals

_Program = tuple[Memory, batch.Assembler, list[batch.Code]]
_NEVER = 1e15  # as an outlier's size or a surprise


def run(filters: Sequence[Varying], signals: Signals, *slots: str) -> list[Array]:
    """Each slot's values (filters, N, size) on every row, for filters of one model.

    Either all of them have an `annealing`, or none has.

    The slots are those of `ekf`, as they stand for the next sample; and also:

        prior, now   x[k] and x[k|k]
        e, S         the innovations and their variances, where there is a reading
        variances    the diagonal of P[k|k]; and prior_variances, that of P[k]
        U_now, D_now the factors of P[k|k]
        F            the Jacobian of x[k+1] by x[k|k]
    """
    machine = _machine_for(filters[0])
    rows, found = np.hstack([signals.u, signals.y]), []
    for first, end, x in zip(signals.bounds, signals.bounds[1:], signals.initial, strict=False):
        starts = np.full(len(filters), first)
        found.append(machine.filter(filters, rows, starts, end - first, x[None], slots))
    return [np.concatenate(parts, axis=1) for parts in zip(*found, strict=True)]


def run_one(member: Varying, signals: Signals, *slots: str) -> list[Array]:
    """As `run`, with each slot (N, size)."""
    return [values[0] for values in run([member], signals, *slots)]


def unit_uppers(entries: Array, n: int) -> Array:
    """U (N, n, n), from a slot that holds it."""
    U = np.tile(np.eye(n), (len(entries), 1, 1))
    U[:, *np.triu_indices(n, 1)] = entries
    return U


def restarted_at(
    member: Varying, signals: Signals, starts: Rows, x: Array, length: int
) -> list[Array]:
    """x[k|k] (S, length, n) and its variances, begun afresh from x (S, n) on each of `starts`."""
    rows = np.hstack([signals.u, signals.y])
    return _machine_for(member).filter([member], rows, starts, length, x, ["now", "variances"])


def forecast(member: Varying, u: Array, starts: Rows, x: Array, length: int) -> Array:
    """The outputs (length, p, S) that follow from x (S, n), from each row of `starts` on."""
    return _machine_for(member).coast(member, u, starts, x, length)


class _Machine:
    """The routines of one model, with every number that tuning may move left as a slot."""

    def __init__(self, model: Model, anneals: bool) -> None:
        require_compiler()
        self._model, n, m, p = model, model.n, model.m, model.p
        # An entry of a linear model is a slot only if the parameters move it.
        self._matrices: Array = np.zeros((n + p, n + m + 1))
        self._moved = self._matrices != 0
        if not is_nonlinear(model):
            self._matrices = _matrices(model, model.equations.theta if model.equations else None)
            if model.equations and model.parameters:
                self._moved = self._matrices != _matrices(model, model.equations.another_theta())
        self._sizes = {
            "states": n,
            "inputs": m,
            "outputs": p,
            "initial": n,
            "outlier": 1,
            "lost": 1,
            "annealing": 1,
        }
        self._filter = ekf.Filter(model, self._numbers, anneals=anneals, fixed=False)
        self._programs: dict[frozenset[str] | None, _Program] = {}

    def filter(
        self,
        filters: Sequence[Varying],
        rows: Array,
        starts: Rows,
        length: int,
        x: Array,
        slots: Sequence[str],
    ) -> list[Array]:
        memory, assembler, (widen, step) = self._program(frozenset(slots))
        registers = self._registers(memory, assembler, filters, x, len(starts))
        batch.execute(widen, registers)
        kept = [_places(memory, slot) for slot in slots]
        out = np.empty((length, sum(map(len, kept)), len(starts)))
        given = _places(memory, "u", "readings")
        batch.sweep(step, registers, rows, starts, given, np.concatenate(kept), out)
        parts = np.split(out.transpose(2, 0, 1), np.cumsum([*map(len, kept)])[:-1], axis=2)
        absolute = ("x", "prior", "now")
        return [
            v + self._model.x0 if s in absolute else v for s, v in zip(slots, parts, strict=True)
        ]

    def coast(self, member: Varying, u: Array, starts: Rows, x: Array, length: int) -> Array:
        memory, assembler, (step,) = self._program(None)
        registers = self._registers(memory, assembler, [member], x, len(starts))
        out = np.empty((length, self._model.p, len(starts)))
        batch.sweep(step, registers, u, starts, _places(memory, "u"), _places(memory, "e"), out)
        return out

    def _program(self, slots: frozenset[str] | None) -> _Program:
        """For a filter that records these slots; or with None, for forecasts."""
        if slots not in self._programs:
            n, m, p = self._model.n, self._model.m, self._model.p
            routines = self._forecasting() if slots is None else self._filtering(slots)
            sizes = {"theta": len(self._model.parameters), "entries": int(self._moved.sum())}
            sizes |= {
                "x": n,
                "u": m,
                "readings": p,
                "U_now": n * (n - 1) // 2,
                "U": n * (n - 1) // 2,
            }
            memory = Memory(routines, self._sizes | sizes)
            assembler = batch.Assembler(routines, memory)
            codes = [assembler.code(name) for name in ("widen", "step") if name in routines]
            self._programs[slots] = memory, assembler, codes
        return self._programs[slots]

    def _filtering(self, slots: frozenset[str]) -> dict[str, Block]:
        parts, n = self._filter, self._model.n

        def substep(w: Writer) -> None:
            F = parts.propagate(w).F
            if "F" in slots:
                w.store("F", F @ w.load("F", n * n).reshape(n, n))

        def step(w: Writer) -> None:
            if "prior" in slots:
                w.store("prior", w.load("x", n))
            if "prior_variances" in slots:
                w.store("prior_variances", parts.variances(w))
            parts.correct(w, record=bool(slots & {"e", "S"}))
            kept: dict[str, Callable[[], Array]] = {
                "now": lambda: w.load("x", n),
                "variances": lambda: parts.variances(w),
                "U_now": lambda: w.load("U", parts.belief["U"]),
                "D_now": lambda: w.load("D", n),
                "F": lambda: np.eye(n),
            }
            for slot in sorted(kept.keys() & slots):
                w.store(slot, kept[slot]())
            w.invoke("substep", parts.substeps)

        return written(parts.widen, parts.restart, substep, step)

    def _forecasting(self) -> dict[str, Block]:
        parts, n = self._filter, self._model.n

        def substep(w: Writer) -> None:
            w.store("x", parts.move(w, w.load("x", n)).x)

        def step(w: Writer) -> None:
            w.store("e", parts.measure(w, w.load("x", n))[0])
            w.invoke("substep", parts.substeps)

        return written(substep, step)

    def _numbers(self, w: Writer) -> ekf.Numbers:
        *noise, outlier, lost, annealing = (w.given(*slot) for slot in self._sizes.items())
        matrices: Values = self._matrices.astype(object)
        matrices[self._moved] = w.given("entries", int(self._moved.sum()))
        variances = Variances._make([*noise, outlier[0], lost[0], annealing[0]])
        return ekf.Numbers(variances, *np.vsplit(matrices, [self._model.n]))

    def _registers(
        self,
        memory: Memory,
        assembler: batch.Assembler,
        filters: Sequence[Varying],
        x: Array,
        lanes: int,
    ) -> Array:
        registers = assembler.registers(lanes)
        numbers = np.array([self._flat(member) for member in filters])
        registers[_places(memory, *self._sizes, "theta", "entries")] = numbers.T
        registers[memory.arrays["x"]] = (x - self._model.x0).T
        return registers

    def _flat(self, member: Varying) -> Array:
        *noise, outlier, lost, annealing = ekf.floored(member.variances)
        entries: Any = (
            _matrices(self._model, member.theta)[self._moved] if self._moved.any() else []
        )
        rules = [outlier or _NEVER, lost or _NEVER, annealing or 1]
        return np.concatenate([*noise, rules, member.theta, entries])


_machine = lru_cache(maxsize=4)(_Machine)


def _machine_for(member: Varying) -> _Machine:
    return _machine(member.model, member.variances.annealing is not None)


def _places(memory: Memory, *arrays: str) -> Rows:
    spans = (memory.arrays[array] for array in arrays)
    return np.concatenate([np.arange(span.start, span.stop) for span in spans])


def _matrices(model: Model, theta: Array | None) -> Array:
    """[[A, B, drift], [C, D, y0]] of a linear model, about its operating point."""
    A, B, C, D, drift, y0 = model.A, model.B, model.C, model.D, np.zeros(model.n), model.y0
    if model.equations:
        A, B, C, D, f, g = model.equations.discrete(theta)
        drift, y0 = f + A @ model.x0 + B @ model.u0 - model.x0, g + C @ model.x0 + D @ model.u0
    return np.block([[A, B, drift[:, None]], [C, D, y0[:, None]]])
