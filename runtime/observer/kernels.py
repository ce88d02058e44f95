"""The observer's arithmetic, compiled for one layout so that its loops unroll.

v and c point to the variables and the constants, `at` is their `Layout`, and s is scratch.
Nothing here checks bounds: `Observer` does. Keep every compiled helper in this file or in
`intrinsics`, because numba's cache does not notice edits in others.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.jit import compiled
from qnnobs.runtime.model.dynamics import LARGEST
from qnnobs.runtime.observer.intrinsics import (
    ANY_OBJECT,
    Known,
    add_column,
    call,
    floats,
    inlined,
    read_sample,
    stack,
)
from qnnobs.runtime.observer.memory import Layout


class Kernels(NamedTuple):
    """Each takes the memory by its address, which is quicker to pass than an array.

    Those for one sample take u and y in the forms that `read_sample` knows. They return False, and
    change no state, for any other form or an input that is not finite.
    """

    step: Callable[[int, Any, Any], bool]
    half: Callable[[int, Any, Any, bool], bool]  # update, or with True predict
    run: Callable[[int, Array, Array, Array, bool, Array], None]


@inlined
def _shortest(value: float, period: float) -> float:
    return value - period * np.rint(value / period) if period > 0 else value


@inlined
def _start_afresh(v: Any, at: Layout) -> None:
    for i in range(at.x, at.rejected):
        v[i] = 0.0


@inlined
def _measure(v: Any, c: Any, s: Any, at: Layout) -> None:
    """Note the error of each output that has a reading."""
    n, m = at.n, at.m
    if at.nonlinear_sensor:
        call(c, at.routines + 2, floats(v, at.x), floats(v, at.u), s)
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


@inlined
def _admitted(v: Any, c: Any, at: Layout, i: int) -> bool:
    if not at.gated or not v[at.seen + i]:
        return bool(v[at.seen + i])
    near = abs(v[at.error + i]) <= max(c[at.thresholds + i], v[at.reach + i])
    return bool(near or v[at.streak + i] >= c[at.gate])


@inlined
def _correct(v: Any, c: Any, at: Layout, gains: int, out: Any) -> None:
    """out = the gains times the window; or zero, if no reading is admitted."""
    n, p, L = at.n, at.p, at.window
    seen = False
    for i in range(p):
        admitted = _admitted(v, c, at, i)
        v[at.e + i] = v[at.error + i] if admitted else 0.0
        seen |= admitted
    for i in range(n):
        out[i] = -0.0  # adding to minus zero changes nothing, so LLVM drops the addition
    if seen:
        for j in range((L - 1) * n):
            add_column(at, out, floats(c, gains + j * n), v[at.w + n + j])
        for k in range(L * p):
            j = L * p - 1 - k  # the newest error last: the rest need not wait for it
            add_column(at, out, floats(c, gains + ((L - 1) * n + j) * n), v[at.e + j])


@inlined
def _current(v: Any, c: Any, s: Any, at: Layout) -> None:
    """x[k|k], from the errors noted. Nothing is committed."""
    _correct(v, c, at, at.M, s)
    for i in range(at.n):
        x = v[at.x + i] + s[i]
        v[at.x_now + i] = (_shortest(x, c[at.state_periods + i]) if at.wraps else x) + c[at.x0 + i]


@inlined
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


@inlined
def _advance(v: Any, c: Any, s: Any, at: Layout) -> None:
    """x[k+1], from the errors noted, which are then used up."""
    n, m, p, L = at.n, at.m, at.p, at.window
    _correct(v, c, at, at.K, s)
    for i in range(n):
        v[at.w + i] = s[i]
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
        call(c, at.routines, s, floats(v, at.u), s)
        total = 0.0
        for i in range(n):
            total += s[i]
        if not abs(total) < LARGEST:
            _start_afresh(v, at)
            for i in range(n):
                s[i] = 0.0
    else:
        for i in range(n):
            s[i] = -0.0
        for j in range(m):
            add_column(at, s, floats(c, at.B + j * n), v[at.u + j] - c[at.u0 + j])
        for j in range(n):
            add_column(at, s, floats(c, at.A + j * n), v[at.x + j])
        for i in range(n):
            s[i] += v[at.w + i]
    for i in range(n):
        v[at.x + i] = _shortest(s[i], c[at.state_periods + i]) if at.wraps else s[i]
        v[at.x_next + i] = v[at.x + i] + c[at.x0 + i]


@inlined
def _take_inputs(v: Any, c: Any, at: Layout, u: Any, needed: bool) -> bool:
    sound = read_sample(u, floats(c, at.known), floats(v, at.u), at.m, not (needed and at.m > 0))
    for j in range(at.m if needed else 0):
        sound &= math.isfinite(v[at.u + j])
    return sound


@inlined
def _take_outputs(v: Any, c: Any, at: Layout, y: Any) -> bool:
    return read_sample(y, floats(c, at.known), floats(v, at.y), at.p, False)


@cache
def kernels(at: Layout) -> Kernels:
    """Compile them for one layout."""
    variables, scratch = at.variables, max(at.n, at.p)

    def step(memory: int, u: Any, y: Any) -> bool:
        v, c, s = floats(memory, 0), floats(memory, variables), stack(scratch)
        if not (_take_inputs(v, c, at, u, True) and _take_outputs(v, c, at, y)):
            return False
        for i in range(at.p):
            v[at.seen + i] = 0.0
        _measure(v, c, s, at)
        _advance(v, c, s, at)
        return True

    def half(memory: int, u: Any, y: Any, predict: bool) -> bool:
        v, c, s = floats(memory, 0), floats(memory, variables), stack(scratch)
        if not _take_inputs(v, c, at, u, predict or at.needs_u):
            return False
        if predict:
            _advance(v, c, s, at)
        elif _take_outputs(v, c, at, y):
            _measure(v, c, s, at)
            _current(v, c, s, at)
        else:
            return False
        return True

    def run(memory: int, us: Array, ys: Array, xs: Array, current: bool, counts: Array) -> None:
        """xs takes the estimates; and counts, unless it is empty, the rejections so far."""
        n, m, p = at.n, at.m, at.p
        v, c, s = stack(variables), floats(memory, variables), stack(scratch)
        kept = floats(memory, 0)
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
        function.__qualname__ = f"{function.__name__}_{Known(at).name}"
    flat, sample, flag = numba.float64[::1], ANY_OBJECT, numba.boolean
    address, given = numba.uintp, flat.copy(readonly=True)
    # compile() returns the bare entry point, which skips numba's type dispatch on every call.
    return Kernels(
        compiled(step, nogil=False).compile((address, sample, sample)),  # type: ignore[attr-defined]
        compiled(half, nogil=False).compile((address, sample, sample, flag)),  # type: ignore[attr-defined]
        compiled(run).compile((address, given, given, flat, flag, flat)),  # type: ignore[attr-defined]
    )
