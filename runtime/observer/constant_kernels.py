"""The arithmetic of an observer with a constant gain, for numba.

`kernels` compiles a copy of this module for each layout, with the fields of `at` as constants, so
its loops unroll. v and c point to the variables and the constants, and s is scratch.
Nothing here checks bounds: `Observer` does. `sample` finds u and y in the memory. It returns False,
and changes no state, for an input that it needs and that is not finite.
"""

import math
from typing import Any

import numba
import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.program import LARGEST
from qnnobs.runtime.observer.intrinsics import add_column, call, floats, stack
from qnnobs.runtime.observer.memory import PREDICT, STEP, UPDATE, Layout
from qnnobs.runtime.policy.implausible import SURPRISE_CAP, SURPRISE_POLE

at: Layout = None  # type: ignore[assignment]
# Plain globals, which numba needs to size a vector or the stack, and to skip a branch untyped.
STATES = SCRATCH = VARIABLES = 0
GATED = EQUATIONS = CURVED = False  # the last for a nonlinear sensor

_inlined: Any = numba.njit(
    forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True
)


@_inlined  # type: ignore[untyped-decorator]
def _run_routine(c: Any, which: int, x: Any, u: Any, out: Any) -> None:
    address, start = c[at.routines + 2 * which], c[at.routines + 2 * which + 1]
    call(np.uint64(address), x, u, floats(c, int(start)), out)


@_inlined  # type: ignore[untyped-decorator]
def _add_column(out: Any, column: Any, factor: float) -> None:
    if STATES >= 4:  # below that, packing and unpacking a vector takes longer than it saves
        add_column(STATES, out, column, factor)
    else:
        for i in range(at.n):
            out[i] += column[i] * factor


@_inlined  # type: ignore[untyped-decorator]
def _shortest(value: float, period: float) -> float:
    return value - period * np.rint(value / period) if period > 0 else value


@_inlined  # type: ignore[untyped-decorator]
def _start_afresh(v: Any) -> None:
    for i in range(at.x, at.rejected):
        v[i] = 0.0


@_inlined  # type: ignore[untyped-decorator]
def _measure(v: Any, c: Any, s: Any) -> None:
    """Note the error of each output that has a reading."""
    n, m = at.n, at.m
    if CURVED:
        _run_routine(c, 1, floats(v, at.x), floats(v, at.u), s)
    lost = False
    for i in range(at.p):
        if CURVED:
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
        _start_afresh(v)


@_inlined  # type: ignore[untyped-decorator]
def _admitted(v: Any, c: Any, i: int) -> bool:
    if not GATED or not v[at.seen + i]:
        return bool(v[at.seen + i])
    near = abs(v[at.error + i]) <= max(c[at.thresholds + i], v[at.reach + i])
    return bool(near or v[at.streak + i] >= c[at.gate])


@_inlined  # type: ignore[untyped-decorator]
def _correct(v: Any, c: Any, gains: Any, out: Any) -> None:
    """out = the gains times the window; or zero, if no reading is admitted."""
    n, p, L = at.n, at.p, at.window
    seen = False
    for i in range(p):
        admitted = _admitted(v, c, i)
        v[at.e + i] = v[at.error + i] if admitted else 0.0
        seen |= admitted
    for i in range(n):
        out[i] = -0.0  # adding to minus zero changes nothing, so LLVM drops the addition
    if seen:
        for j in range((L - 1) * n):
            _add_column(out, floats(gains, j * n), v[at.w + n + j])
        for k in range(L * p):
            j = L * p - 1 - k  # the newest error last: the rest need not wait for it
            _add_column(out, floats(gains, ((L - 1) * n + j) * n), v[at.e + j])


@_inlined  # type: ignore[untyped-decorator]
def _current(v: Any, c: Any, s: Any) -> None:
    """x[k|k], from the errors noted. Nothing is committed."""
    _correct(v, c, floats(c, at.M), s)
    for i in range(at.n):
        x = v[at.x + i] + s[i]
        v[at.x_now + i] = (_shortest(x, c[at.state_periods + i]) if at.wraps else x) + c[at.x0 + i]


@_inlined  # type: ignore[untyped-decorator]
def _move_gate(v: Any, c: Any) -> None:
    opening, closing = c[at.gate + 1], c[at.gate + 2]
    for i in range(at.p):
        size, threshold = abs(v[at.error + i]), c[at.thresholds + i]
        if _admitted(v, c, i):
            reach = max(closing * v[at.reach + i], opening * size if size > threshold else 0.0)
            v[at.reach + i] = reach if reach > threshold else 0.0
            v[at.streak + i] = 0.0
        else:
            v[at.streak + i] += v[at.seen + i]
            v[at.rejected + i] += v[at.seen + i]


@_inlined  # type: ignore[untyped-decorator]
def _advance(v: Any, c: Any, s: Any) -> None:
    """x[k+1], from the errors noted, which are then used up."""
    n, m, p, L = at.n, at.m, at.p, at.window
    _correct(v, c, floats(c, at.K), s)
    for i in range(n):
        v[at.w + i] = s[i]
    for i in range(p if at.surprised else 0):
        if _admitted(v, c, i):
            squared = min(v[at.error + i] ** 2 * c[at.innovations + i], SURPRISE_CAP)
            v[at.surprise] = SURPRISE_POLE * v[at.surprise] + (1 - SURPRISE_POLE) * (squared - 1)
    if GATED:
        _move_gate(v, c)
    for i in range(p):
        v[at.seen + i] = 0.0
    for i in range((L - 1) * n):
        v[at.w + L * n - 1 - i] = v[at.w + (L - 1) * n - 1 - i]
    for i in range((L - 1) * p):
        v[at.e + L * p - 1 - i] = v[at.e + (L - 1) * p - 1 - i]

    if EQUATIONS:
        for i in range(n):
            s[i] = v[at.x + i] + v[at.w + i]
        _run_routine(c, 0, s, floats(v, at.u), s)
        total = 0.0
        for i in range(n):
            total += s[i]
        if not abs(total) < LARGEST:
            _start_afresh(v)
            for i in range(n):
                s[i] = 0.0
    else:
        for i in range(n):
            s[i] = -0.0
        for j in range(m):
            _add_column(s, floats(c, at.B + j * n), v[at.u + j] - c[at.u0 + j])
        for j in range(n):
            _add_column(s, floats(c, at.A + j * n), v[at.x + j])
        for i in range(n):
            s[i] += v[at.w + i]
    for i in range(n):
        v[at.x + i] = _shortest(s[i], c[at.state_periods + i]) if at.wraps else s[i]
        v[at.x_next + i] = v[at.x + i] + c[at.x0 + i]


@_inlined  # type: ignore[untyped-decorator]
def _has_inputs(v: Any) -> bool:
    sound = True
    for j in range(at.m):
        sound &= math.isfinite(v[at.u + j])
    return sound


def sample(memory: Array, which: int) -> bool:
    """One function for all three calls, since each would take as long again to compile."""
    v, c, s = floats(memory, 0), floats(memory, at.variables), stack(SCRATCH)
    if (which != UPDATE or at.needs_u) and not _has_inputs(v):
        return False
    for i in range(at.p if which == STEP else 0):
        v[at.seen + i] = 0.0
    if which != PREDICT:
        _measure(v, c, s)
    if which == UPDATE:
        _current(v, c, s)
    else:
        _advance(v, c, s)
    return True


def run(kept: Array, us: Array, ys: Array, xs: Array, current: bool, counts: Array) -> None:
    """xs takes the estimates; and counts, unless it is empty, the rejections so far."""
    n, m, p, c = at.n, at.m, at.p, floats(kept, at.variables)
    v, s = stack(VARIABLES), stack(SCRATCH)
    for i in range(at.variables):
        v[i] = kept[i]
    for k in range(len(ys) // p):
        for j in range(m):
            v[at.u + j] = us[k * m + j]
        for i in range(p):
            v[at.y + i], v[at.seen + i] = ys[k * p + i], 0.0
        _measure(v, c, s)
        if current:
            _current(v, c, s)
        for i in range(n):
            xs[k * n + i] = v[at.x_now + i] if current else v[at.x_next + i]
        _advance(v, c, s)
        for i in range(p if GATED and len(counts) else 0):
            counts[k * p + i] = v[at.rejected + i]
    for i in range(at.variables):
        kept[i] = v[i]
