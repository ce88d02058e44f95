"""The observer's arithmetic, compiled for one size of model so that its loops unroll.

Gains and state share one flat array, since every array argument adds to the cost of a call.
Nothing here checks bounds: `Observer` does. Keep every compiled helper in this file, because
numba's cache does not notice edits in others.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.jit import compiled
from qnnobs.runtime.policy import Policy


class Shape(NamedTuple):
    n: int
    m: int
    p: int
    window: int
    direct: tuple[int, ...]  # for each output: the state that it equals, or -1


def shape_of(policy: Policy) -> Shape:
    model = policy.model
    direct = tuple(
        int(c.argmax()) if np.count_nonzero(c) == 1 == c.max() and not d.any() else -1
        for c, d in zip(model.C, model.D, strict=True)
    )
    return Shape(model.n, model.m, model.p, policy.window, direct)


def new_memory(policy: Policy) -> Array:
    """[u, y, x out, x - x0, w[k] ... w[k-L+1], e[k] ... e[k-L+1], then the constants]."""
    m = policy.model
    variables = np.zeros(m.m + m.p + 2 * m.n + policy.window * (m.n + m.p))
    constants = (m.u0, m.y0, m.x0, m.A, m.B, m.C, m.D, policy.K)
    return np.concatenate([variables, *(constant.ravel() for constant in constants)])


@intrinsic  # type: ignore[untyped-decorator]
def _stack(_typing: Any, size: Any) -> Any:
    """A pointer to `size` floats on the stack, which LLVM can keep in registers."""
    if not isinstance(size, numba.types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(
            builder, context.get_data_type(numba.float64), size.literal_value
        )

    return numba.types.CPointer(numba.float64)(size), emit


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _advance(v: Any, c: Any, s: Any, n: int, m: int, p: int, L: int, direct: Any) -> None:
    """One sample, on variables v and constants c as in `new_memory`, with scratch s."""
    y, out = m, m + p
    x, w = out + n, out + 2 * n
    e = w + L * n
    y0, x0, A = m, m + p, m + p + n
    B = A + n * n
    C = B + n * m
    D = C + p * n
    K = D + p * m
    width = L * (n + p) - n

    for i in range((L - 1) * n):
        v[e - 1 - i] = v[e - 1 - i - n]
    for i in range((L - 1) * p):
        v[e + L * p - 1 - i] = v[e + L * p - 1 - i - p]
    for j in range(m):
        s[n + j] = v[j] - c[j]

    seen = False
    for i in range(p):
        error = 0.0
        if math.isfinite(v[y + i]):
            seen = True
            error = v[y + i] - c[y0 + i]
            if direct[i] >= 0:
                error -= v[x + direct[i]]
            else:
                for j in range(m):
                    error -= c[D + i * m + j] * s[n + j]
                for j in range(n):
                    error -= c[C + i * n + j] * v[x + j]
        v[e + i] = error

    for i in range(n):
        correction = -0.0  # adding to minus zero changes nothing, so LLVM drops the addition
        if seen:
            for j in range((L - 1) * n):
                correction += c[K + i * width + j] * v[w + n + j]
            for j in range(L * p):  # the newest error last: the rest need not wait for it
                correction += c[K + (i + 1) * width - 1 - j] * v[e + L * p - 1 - j]
        v[w + i] = correction
        predicted = -0.0
        for j in range(m):
            predicted += c[B + i * m + j] * s[n + j]
        for j in range(n):
            predicted += c[A + i * n + j] * v[x + j]
        s[i] = predicted + correction
    for i in range(n):
        v[x + i] = s[i]
        v[out + i] = s[i] + c[x0 + i]


@cache
def kernels(shape: Shape) -> tuple[Callable[..., bool], Callable[..., None]]:
    """Compile `step(memory, u1, y1)` and `run(memory, us, ys, estimates)` for one shape.

    `step` takes the first input and output as floats and any others from the memory. It returns
    False, and changes no state, if an input is not finite.
    """
    n, m, p, L, direct = shape
    variables, scratch = m + p + 2 * n + L * (n + p), n + m

    def step(memory: Array, u: float, y: float) -> bool:
        memory[0] = u  # without inputs, y overwrites it
        memory[m] = y
        for j in range(m):
            if not math.isfinite(memory[j]):
                return False
        _advance(memory, memory[variables:], _stack(scratch), n, m, p, L, direct)
        return True

    def run(memory: Array, us: Array, ys: Array, estimates: Array) -> None:
        v, s, c = _stack(variables), _stack(scratch), memory[variables:]
        for i in range(variables):
            v[i] = memory[i]
        for k in range(len(ys) // p):
            for j in range(m):
                v[j] = us[k * m + j]
            for i in range(p):
                v[m + i] = ys[k * p + i]
            for i in range(n):
                estimates[k * n + i] = v[m + p + i]
            _advance(v, c, s, n, m, p, L, direct)
        for i in range(variables):
            memory[i] = v[i]

    # Cache files are named after the function, and processes must not share one across shapes.
    for function in (step, run):
        function.__qualname__ = "_".join(map(str, (function.__name__, n, m, p, L, *direct)))
    flat, real = numba.float64[::1], numba.float64
    given = flat.copy(readonly=True)
    # compile() returns the bare entry point, which skips numba's type dispatch on every call.
    return (
        compiled(step, nogil=False).compile((flat, real, real)),  # type: ignore[attr-defined]
        compiled(run).compile((flat, given, given, flat)),  # type: ignore[attr-defined]
    )
