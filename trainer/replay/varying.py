"""Replaying filters with a varying gain: the runtime's own routines, many filters at a time."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.jit import require_compiler
from qnnobs.runtime.formulas import batch
from qnnobs.runtime.formulas.routines import Block, Memory, Values, Writer, written
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy import ekf
from qnnobs.runtime.policy.gate import Gate
from qnnobs.runtime.policy.system import System, matrices_of
from qnnobs.runtime.policy.variances import Variances
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.replay.kernels import Rows
from qnnobs.trainer.replay.replay import Signals

_NEVER = 1e15  # as an outlier's size or a surprise


def run(filters: Sequence[Varying], signals: Signals, *slots: str) -> list[Array]:
    """Each slot's values (filters, N, size) on every row, for filters that differ only in numbers.

    The slots are those of `ekf`, as they stand for the next sample; and also:

        prior, now   x[k] and x[k|k]
        e, S         the innovations and their variances, where there is a reading
        variances    the diagonal of P[k|k]; and prior_variances, that of P[k]
        U_now, D_now the factors of P[k|k]
        F            the Jacobian of x[k+1] by x[k|k]
        jumped       1 where a reading was put down to a state under [jumps]
    """
    runs = [(np.full(len(filters), a), b - a) for a, b in pairwise(signals.bounds.tolist())]
    return _machine_for(filters, slots).run(filters, signals, runs, signals.initial[:, None])


def run_one(member: Varying, signals: Signals, *slots: str) -> list[Array]:
    """As `run`, with each slot (N, size)."""
    return [values[0] for values in run([member], signals, *slots)]


def started_at(
    member: Varying, signals: Signals, starts: Rows, x: Array, length: int, *slots: str
) -> list[Array]:
    """Each slot (S, length, size), for a filter begun from x (S, n) on each row of `starts`."""
    return _machine_for([member], slots).run([member], signals, [(starts, length)], x[None])


def forecast(member: Varying, signals: Signals, starts: Rows, x: Array, length: int) -> Array:
    """The outputs (S, length, p) of the model run on from x (S, n), on each row of `starts`."""
    return started_at(member, signals, starts, x, length, "expected")[0]


def unit_uppers(entries: Array, n: int) -> Array:
    """U (N, n, n), from a slot that holds it."""
    U = np.tile(np.eye(n), (len(entries), 1, 1))
    U[:, *np.triu_indices(n, 1)] = entries
    return U


def values_of(model: Model, theta: Array | None = None) -> Array:
    """`Varying.values` for the model's own parameters, or for others (q,)."""
    if not model.equations:
        return matrices_of(model)
    if is_nonlinear(model):
        return model.equations.theta if theta is None else theta
    A, B, C, D, f, g = model.equations.discrete(theta)
    drift, y0 = f + A @ model.x0 + B @ model.u0 - model.x0, g + C @ model.x0 + D @ model.u0
    return np.block([[A, B, drift[:, None]], [C, D, y0[:, None]]])


class _Machine:
    """A filter's routines, with a slot for every number that tuning may move."""

    def __init__(
        self, model: Model, slots: tuple[str, ...], ones: bytes, anneals: bool, gated: bool
    ) -> None:
        """`ones` holds a linear model's zeros and ones, which fold away, and NaN elsewhere."""
        require_compiler()
        n, m, p, self._x0 = model.n, model.m, model.p, model.x0
        self._fixed = np.frombuffer(ones).reshape(-1, n + m + 1)
        self._slots, self._free = slots, np.isnan(self._fixed)
        system, gate = System(model, self._matrices, fixed=False), self._gate if gated else None
        self._filter = ekf.Filter(system, self._noise, gate, anneals=anneals)
        self._sizes = {"states": n, "inputs": m, "outputs": p, "initial": n, "rules": 3}
        self._sizes["gate"] = (p + 1) * gated
        self._sizes["theta"] = int(self._free.sum()) if ones else len(model.parameters)
        kept = {"x": n, "u": m, "readings": p, "jumped": 1}
        kept["U"] = kept["U_now"] = n * (n - 1) // 2
        routines = self._coasting() if slots == ("expected",) else self._filtering()
        self._memory = Memory(routines, self._sizes | kept)
        self._assembler = batch.Assembler(routines, self._memory)
        self._widen, self._step = map(self._assembler.code, ("widen", "step"))

    def run(
        self, filters: Sequence[Varying], signals: Signals, runs: list[tuple[Rows, int]], x: Array
    ) -> list[Array]:
        """Each run has a first row for each lane and a length. x is (runs, lanes or 1, n)."""
        kept, given = [*map(self._places, self._slots)], self._places("u", "readings")
        blank, rows = self._assembler.registers(len(runs[0][0])), np.hstack([signals.u, signals.y])
        blank[self._places(*self._sizes)] = np.transpose([*map(self._flat, filters)])
        ends = np.cumsum([length for _, length in runs])
        out = np.empty((ends[-1], sum(map(len, kept)), blank.shape[1]))
        for (starts, _), first, part in zip(runs, x, np.split(out, ends[:-1]), strict=True):
            registers = blank.copy()
            registers[self._places("x")] = (first - self._x0).T
            batch.execute(self._widen, registers)
            batch.sweep(self._step, registers, rows, starts, given, np.concatenate(kept), part)
        parts = np.split(out.transpose(2, 0, 1), np.cumsum([*map(len, kept)])[:-1], axis=2)
        for slot, values in zip(self._slots, parts, strict=True):
            if slot in ("x", "prior", "now") and self._x0.any():
                values += self._x0
        return parts

    def _filtering(self) -> dict[str, Block]:
        parts, n, slots = self._filter, self._filter.system.n, set(self._slots)

        def substep(w: Writer) -> None:
            F = parts.propagate(w).F
            if "F" in slots:
                w.store("F", F @ w.load("F", n * n).reshape(n, n))

        def step(w: Writer) -> None:
            if "prior" in slots:
                w.store("prior", w.load("x", n))
            if "prior_variances" in slots:
                w.store("prior_variances", parts.variances(w))
            w.store("refused", np.zeros(parts.belief.get("refused", 0)))
            w.store("jumped", np.zeros(int("jumped" in slots)))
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
            w.invoke("substep", parts.system.substeps)

        return written(parts.widen, parts.restart, substep, step)

    def _coasting(self) -> dict[str, Block]:
        system = self._filter.system

        def substep(w: Writer) -> None:
            w.store("x", system.move(w, w.load("x", system.n)).x)

        def step(w: Writer) -> None:
            w.store("expected", system.measure(w, w.load("x", system.n))[0])
            w.invoke("substep", system.substeps)

        return written(self._filter.widen, substep, step)

    def _noise(self, w: Writer) -> Variances:
        noise = (w.given(name, self._sizes[name]) for name in Variances._fields[:4])
        return Variances._make([*noise, *w.given("rules", 3)])

    def _gate(self, w: Writer) -> Gate:
        numbers = w.given("gate", self._sizes["gate"])
        return Gate(numbers[:-1], numbers[-1])

    def _matrices(self, w: Writer) -> Values:
        matrices: Values = self._fixed.astype(object)
        matrices[self._free] = w.given("theta", self._sizes["theta"])
        return matrices

    def _flat(self, member: Varying) -> Array:
        *noise, outlier, lost, annealing = ekf.floored(member.variances)
        rules, values = [outlier or _NEVER, lost or _NEVER, annealing or 1], _values(member)
        gate: Any = np.append(*member.gate) if member.gate else []
        theta = values[self._free] if self._free.size else values
        return np.concatenate([*noise, rules, gate, theta])

    def _places(self, *arrays: str) -> Rows:
        spans = (self._memory.arrays[array] for array in arrays)
        return np.concatenate([np.arange(span.start, span.stop) for span in spans])


_machine, _own_values = lru_cache(maxsize=32)(_Machine), lru_cache(maxsize=8)(values_of)


def _values(member: Varying) -> Array:
    return _own_values(member.model) if member.values is None else member.values


def _machine_for(filters: Sequence[Varying], slots: tuple[str, ...]) -> _Machine:
    first, ones = filters[0], b""
    if not is_nonlinear(first.model):
        entries = np.array([*map(_values, filters)])
        alike = np.all(entries == entries[0], axis=0) & np.isin(entries[0], (0, 1))
        ones = np.where(alike, entries[0], np.nan).tobytes()
    return _machine(first.model, slots, ones, bool(first.variances.annealing), bool(first.gate))
