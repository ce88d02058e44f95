"""The observer's arithmetic, compiled for one layout so that its loops unroll.

v and c point to the variables and the constants, `at` is their `Layout`, and s is scratch.
Nothing here checks bounds: `Observer` does. Keep every compiled helper in this file, because
numba's cache does not notice edits in others.
"""

import hashlib
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils
from numba.core.imputils import lower_constant
from numba.core.typing.templates import AttributeTemplate
from numba.extending import intrinsic

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.dynamics import LARGEST
from qnnobs.runtime.jit import Function, compiled
from qnnobs.runtime.memory import Layout

_POINTER = numba.types.CPointer(numba.float64)


class Kernels(NamedTuple):
    """Each takes the memory by its address, which is quicker to pass than an array.

    Those for one sample take the first input and output as floats, and any others from the memory.
    They return False, and change no state, if an input is not finite.
    """

    step: Callable[[int, Any, Any], bool]
    half: Callable[[int, Any, Any, bool], bool]  # update, or with True predict
    run: Callable[[int, Array, Array, Array, bool, Array], None]


class _Known(numba.types.Dummy):  # type: ignore[misc]
    """The type of one layout. Its fields are then constants in every helper that is given it.

    numba's own inlining would do the same, but takes three times as long to compile.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        super().__init__(f"layout_{hashlib.sha256(repr(layout).encode()).hexdigest()[:16]}")


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Known

    def generic_resolve(self, known: _Known, field: str) -> Any:
        return numba.typeof(getattr(known.layout, field))


def _field(context: Any, builder: Any, known: _Known, _: Any, field: str) -> Any:
    value = getattr(known.layout, field)
    return context.get_constant_generic(builder, numba.typeof(value), value)


extending.typeof_impl.register(Layout, lambda layout, _: _Known(layout))
extending.register_model(_Known)(extending.models.OpaqueModel)
extending.infer_getattr(_Fields)
extending.lower_getattr_generic(_Known)(_field)
lower_constant(_Known)(lambda context, *_: context.get_dummy_value())


@intrinsic  # type: ignore[untyped-decorator]
def _stack(_typing: Any, size: Any) -> Any:
    """A pointer to `size` floats on the stack, which LLVM can keep in registers."""
    if not isinstance(size, numba.types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(
            builder, context.get_data_type(numba.float64), size.literal_value
        )

    return _POINTER(size), emit


@intrinsic  # type: ignore[untyped-decorator]
def _from(_typing: Any, floats: Any, start: Any) -> Any:
    """A pointer to floats[start:], for a pointer or an address."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        kind = context.get_value_type(_POINTER)
        first = given[0] if floats == _POINTER else builder.inttoptr(given[0], kind)
        return builder.gep(first, [given[1]])

    return _POINTER(floats, numba.intp), emit


@intrinsic  # type: ignore[untyped-decorator]
def _call(_typing: Any, c: Any, routine: Any, x: Any, u: Any, out: Any) -> Any:
    """Run the compiled equations whose entry in the table of routines is at c[routine]."""

    def emit(_context: Any, builder: Any, _: Any, given: Any) -> None:
        c, routine, x, u, out = given
        entry = builder.bitcast(builder.gep(c, [routine]), ir.IntType(64).as_pointer())
        address, start = (builder.load(cgutils.gep(builder, entry, i)) for i in (0, 1))
        kind = ir.FunctionType(ir.VoidType(), [c.type] * 4).as_pointer()
        builder.call(builder.inttoptr(address, kind), [x, u, builder.gep(c, [start]), out])

    return numba.void(c, numba.intp, x, u, out), emit


def _inlined(function: Function) -> Function:
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # only kernels call these
    return cast(Function, numba.njit(function, forceinline=True, error_model="numpy", **bare))


@_inlined
def _shortest(value: float, period: float) -> float:
    return value - period * np.rint(value / period) if period > 0 else value


@_inlined
def _start_afresh(v: Any, at: Layout) -> None:
    for i in range(at.x, at.rejected):
        v[i] = 0.0


@_inlined
def _measure(v: Any, c: Any, s: Any, at: Layout) -> None:
    """Note the error of each output that has a reading."""
    n, m = at.n, at.m
    if at.nonlinear_sensor:
        _call(c, at.routines + 2, _from(v, at.x), _from(v, at.u), s)
    lost = False
    for i in range(at.p):
        if at.nonlinear_sensor:
            error = v[at.y + i] - s[i]
        elif at.direct[i] >= 0:
            error = v[at.y + i] - c[at.y0 + i] - v[at.x + at.direct[i]]
        else:
            error = v[at.y + i] - c[at.y0 + i]
            for j in range(m if at.needs_u else 0):
                error -= c[at.D + i * m + j] * (v[at.u + j] - c[at.u0 + j])
            for j in range(n):
                error -= c[at.C + i * n + j] * v[at.x + j]
        if abs(error) < c[at.limits + i]:
            v[at.error + i] = _shortest(error, c[at.output_periods + i]) if at.wraps else error
            v[at.seen + i] = 1.0
        elif abs(v[at.y + i]) < c[at.limits + i] / 2:
            lost = True  # the reading is sound, so the estimate is not
    if lost:
        _start_afresh(v, at)


@_inlined
def _admitted(v: Any, c: Any, at: Layout, i: int) -> bool:
    if not at.gated or not v[at.seen + i]:
        return bool(v[at.seen + i])
    near = abs(v[at.error + i]) <= max(c[at.thresholds + i], v[at.reach + i])
    return bool(near or v[at.streak + i] >= c[at.gate])


@_inlined
def _correct(v: Any, c: Any, at: Layout, gains: int, out: Any) -> None:
    """out = the gains times the window; or zero, if no reading is admitted."""
    n, p, L = at.n, at.p, at.window
    width, seen = L * (n + p) - n, False
    for i in range(p):
        admitted = _admitted(v, c, at, i)
        v[at.e + i] = v[at.error + i] if admitted else 0.0
        seen |= admitted
    if not seen:
        for i in range(n):
            out[i] = -0.0
        return
    for i in range(n):
        correction = -0.0  # adding to minus zero changes nothing, so LLVM drops the addition
        for j in range((L - 1) * n):
            correction += c[gains + i * width + j] * v[at.w + n + j]
        for j in range(L * p):  # the newest error last: the rest need not wait for it
            correction += c[gains + (i + 1) * width - 1 - j] * v[at.e + L * p - 1 - j]
        out[i] = correction


@_inlined
def _current(v: Any, c: Any, s: Any, at: Layout) -> None:
    """x[k|k], from the errors noted. Nothing is committed."""
    _correct(v, c, at, at.M, s)
    for i in range(at.n):
        x = v[at.x + i] + s[i]
        v[at.x_now + i] = (_shortest(x, c[at.state_periods + i]) if at.wraps else x) + c[at.x0 + i]


@_inlined
def _move_gate(v: Any, c: Any, at: Layout) -> None:
    opening, closing = c[at.gate + 1], c[at.gate + 2]
    for i in range(at.p):
        size, threshold = abs(v[at.error + i]), c[at.thresholds + i]
        if _admitted(v, c, at, i):
            reach = max(closing * v[at.reach + i], opening * size if size > threshold else 0.0)
            v[at.reach + i] = reach if reach > threshold else 0.0
            v[at.streak + i] = 0.0
        else:
            v[at.streak + i] += v[at.seen + i]
            v[at.rejected + i] += v[at.seen + i]


@_inlined
def _advance(v: Any, c: Any, s: Any, at: Layout) -> None:
    """x[k+1], from the errors noted, which are then used up."""
    n, m, p, L = at.n, at.m, at.p, at.window
    _correct(v, c, at, at.K, _from(v, at.w))
    if at.gated:
        _move_gate(v, c, at)
    for i in range(p):
        v[at.seen + i] = 0.0
    for i in range((L - 1) * n):
        v[at.w + L * n - 1 - i] = v[at.w + (L - 1) * n - 1 - i]
    for i in range((L - 1) * p):
        v[at.e + L * p - 1 - i] = v[at.e + (L - 1) * p - 1 - i]

    if at.equations:
        for i in range(n):
            s[i] = v[at.x + i] + v[at.w + i]
        _call(c, at.routines, s, _from(v, at.u), s)
        total = 0.0
        for i in range(n):
            total += s[i]
        if not abs(total) < LARGEST:
            _start_afresh(v, at)
            for i in range(n):
                s[i] = 0.0
    else:
        for i in range(n):
            predicted = -0.0
            for j in range(m):
                predicted += c[at.B + i * m + j] * (v[at.u + j] - c[at.u0 + j])
            for j in range(n):
                predicted += c[at.A + i * n + j] * v[at.x + j]
            s[i] = predicted + v[at.w + i]
    for i in range(n):
        v[at.x + i] = _shortest(s[i], c[at.state_periods + i]) if at.wraps else s[i]
        v[at.x_next + i] = v[at.x + i] + c[at.x0 + i]


@_inlined
def _take(v: Any, at: Layout, u: float, y: float) -> bool:
    """Store the first input and output, and say whether all the inputs are finite."""
    v[at.u] = u  # without inputs, y overwrites it
    v[at.y] = y
    finite = True
    for j in range(at.m):
        finite &= math.isfinite(v[at.u + j])
    return finite


@cache
def kernels(at: Layout) -> Kernels:
    """Compile them for one layout."""
    variables, scratch = at.variables, max(at.n, at.p)

    def step(memory: int, u: float, y: float) -> bool:
        v, c, s = _from(memory, 0), _from(memory, variables), _stack(scratch)
        if not _take(v, at, u, y):
            return False
        for i in range(at.p):
            v[at.seen + i] = 0.0
        _measure(v, c, s, at)
        _advance(v, c, s, at)
        return True

    def half(memory: int, u: float, y: float, predict: bool) -> bool:
        v, c, s = _from(memory, 0), _from(memory, variables), _stack(scratch)
        if not _take(v, at, u, y) and (predict or at.needs_u):
            return False
        if predict:
            _advance(v, c, s, at)
        else:
            _measure(v, c, s, at)
            _current(v, c, s, at)
        return True

    def run(memory: int, us: Array, ys: Array, xs: Array, current: bool, counts: Array) -> None:
        """xs takes the estimates; and counts, unless it is empty, the rejections so far."""
        n, m, p = at.n, at.m, at.p
        v, c, s = _stack(variables), _from(memory, variables), _stack(scratch)
        kept = _from(memory, 0)
        for i in range(variables):
            v[i] = kept[i]
        for k in range(len(ys) // p):
            for j in range(m):
                v[at.u + j] = us[k * m + j]
            for i in range(p):
                v[at.y + i], v[at.seen + i] = ys[k * p + i], 0.0
            _measure(v, c, s, at)
            if current:
                _current(v, c, s, at)
            for i in range(n):
                xs[k * n + i] = v[at.x_now + i] if current else v[at.x_next + i]
            _advance(v, c, s, at)
            for i in range(p if at.gated and len(counts) else 0):
                counts[k * p + i] = v[at.rejected + i]
        for i in range(variables):
            kept[i] = v[i]

    # Cache files are named after the function, and processes must not share one across layouts.
    for function in (step, half, run):
        function.__qualname__ = f"{function.__name__}_{_Known(at).name}"
    flat, real, flag = numba.float64[::1], numba.float64, numba.boolean
    address, given = numba.uintp, flat.copy(readonly=True)
    # compile() returns the bare entry point, which skips numba's type dispatch on every call.
    return Kernels(
        compiled(step, nogil=False).compile((address, real, real)),  # type: ignore[attr-defined]
        compiled(half, nogil=False).compile((address, real, real, flag)),  # type: ignore[attr-defined]
        compiled(run).compile((address, given, given, flat, flag, flat)),  # type: ignore[attr-defined]
    )
