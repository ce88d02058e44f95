"""The compiled loops of training. They take any size, so they compile once, and check no bounds.

A model arrives as `packed` gives it: its matrices, or else the addresses of its compiled equations.
Keep every compiled helper in this file, because numba's cache does not notice edits in others.
"""

from functools import lru_cache
from typing import Any

import numba
import numpy as np
from numba.core.cgutils import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.jit import compiled, require_compiler
from qnnobs.runtime.formulas.equations import Equations
from qnnobs.runtime.formulas.native import entry_points
from qnnobs.trainer.replay.dynamics import Dynamics

Rows = NDArray[np.int64]
Packed = tuple[Array, Array, Array, int, int]  # [A B drift], [C D offset], theta, two addresses
_inlined: Any = numba.njit(forceinline=True, error_model="numpy", _nrt=False)


@lru_cache(maxsize=8)
def packed(dynamics: Dynamics) -> Packed:
    require_compiler()
    d = dynamics
    F, h = np.column_stack([d.A, d.B, d.drift]), np.column_stack([d.C, d.D, d.offset])
    F, h, theta = plain(F, h, d.equations.theta if d.equations else np.empty(0))
    return F, h, theta, *(_addresses(d.equations) if d.equations else (0, 0))


@lru_cache(maxsize=8)
def _addresses(equations: Equations) -> tuple[int, int]:
    advance, measure = entry_points(equations)
    return advance.address, measure.address


def plain(*arrays: Array) -> list[Array]:
    """Writable and contiguous: any other kind of array would make numba compile again."""
    return [a if a.flags.carray else np.array(a, order="C") for a in arrays]


@intrinsic  # type: ignore[untyped-decorator]
def _call(_typing: Any, address: Any, x: Any, u: Any, theta: Any, out: Any) -> Any:
    """Call the C function at `address` with pointers to four arrays."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> None:
        arrays = zip(signature.args[1:], given[1:], strict=True)
        pointers = [context.make_array(kind)(context, builder, a).data for kind, a in arrays]
        kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), pointers)

    return numba.void(address, x, u, theta, out), emit


@_inlined  # type: ignore[untyped-decorator]
def _apply(address: int, matrix: Array, x: Array, u: Array, theta: Array, out: Array) -> None:
    if address:
        _call(address, x, u, theta, out)
    else:
        for i in range(len(out)):
            total = matrix[i, -1]
            for j in range(len(u)):
                total += matrix[i, len(x) + j] * u[j]
            for j in range(len(x)):
                total += matrix[i, j] * x[j]
            out[i] = total


@_inlined  # type: ignore[untyped-decorator]
def _load(target: Array, source: Array, row: int) -> None:
    for i in range(len(target)):
        target[i] = source[row, i]


@_inlined  # type: ignore[untyped-decorator]
def _short_way(error: float, period: float) -> float:
    return error - period * np.rint(error / period) if period else error


@compiled
def observe(
    model: Packed,
    K: Array,
    M: Array,
    us: Array,
    ys: Array,
    periods: Array,
    initial: Array,
    probing: Array,
    bounds: Rows,
    table: Array,
) -> None:
    """Fill row k of `table` with [x[k], w[k], e[k], x[k|k]]. M and `probing` may have no rows."""
    F, h, theta, advance, measure = model
    n, p = len(K), len(h)
    L = (K.shape[1] + n) // (n + p)
    x, now, u, y = np.empty(n), np.empty(n), np.empty(us.shape[1]), np.empty(p)
    z = np.empty(K.shape[1])
    newest = (L - 1) * n
    for run in range(len(initial)):
        _load(x, initial, run)
        z.fill(0.0)
        for k in range(bounds[run], bounds[run + 1]):
            _load(u, us, k)
            _apply(measure, h, x, u, theta, y)
            for j in range(len(z) - 1, newest + p - 1, -1):
                z[j] = z[j - p]
            seen = False
            for i in range(p):
                present = np.isfinite(ys[k, i])
                seen |= present
                error = _short_way(ys[k, i] - y[i], periods[i]) if present else 0.0
                z[newest + i] = table[k, 2 * n + i] = error
            for i in range(n):
                w, c = probing[k, i] if len(probing) else 0.0, 0.0
                for j in range(len(z) if seen else 0):
                    w += K[i, j] * z[j]
                for j in range(len(z) if seen and len(M) else 0):
                    c += M[i, j] * z[j]
                table[k, i], table[k, n + i] = x[i], w
                table[k, 2 * n + p + i] = x[i] + (c if len(M) else w)
                now[i] = x[i] if len(M) else x[i] + w
            for j in range(newest - 1, -1, -1):
                z[j] = z[j - n] if j >= n else table[k, n + j]
            _apply(advance, F, now, u, theta, x)
            for i in range(n if len(M) else 0):
                x[i] += table[k, n + i]


@compiled
def run_ahead(
    model: Packed, states: Array, starts: Rows, us: Array, horizons: Rows, out: Array
) -> None:
    """Fill `out` (S, H, p) with the outputs that follow from each state, with no correction."""
    F, h, theta, advance, measure = model
    x, ahead = np.empty(len(F)), np.empty(len(F))
    u, y = np.empty(us.shape[1]), np.empty(len(h))
    for s in range(len(starts)):
        _load(x, states, s)
        _load(u, us, starts[s])
        done = 0
        for j in range(len(horizons)):
            while done < horizons[j]:
                _apply(advance, F, x, u, theta, ahead)
                done += 1
                _load(u, us, min(starts[s] + done, len(us) - 1))
                for i in range(len(x)):
                    x[i] = ahead[i]
            _apply(measure, h, x, u, theta, y)
            for i in range(len(y)):
                out[s, j, i] = y[i]


@compiled
def smooth_backwards(
    G: Array, w: Array, P_now: Array, P_next: Array, later: Array, lead: Array, variances: Array
) -> None:
    """Fill in x[k|N] - x[k|k], and the diagonal of P[k|N], for the corrections w[k+1].

    `later` (n + 1, n) carries P[k+1|N] and then that lead from the rows that follow.
    """
    n = G.shape[1]
    GP = np.empty((n, n))
    for k in range(len(G) - 1, -1, -1):
        for i in range(n):
            lead[k, i] = 0.0
            for j in range(n):
                lead[k, i] += G[k, i, j] * (later[n, j] + w[k, j])
                GP[i, j] = 0.0
                for t in range(n):
                    GP[i, j] += G[k, i, t] * (later[t, j] - P_next[k, t, j])
        for i in range(n):
            later[n, i] = lead[k, i]
            for j in range(n):
                later[i, j] = P_now[k, i, j]
                for t in range(n):
                    later[i, j] += GP[i, t] * G[k, j, t]
            variances[k, i] = later[i, i]
