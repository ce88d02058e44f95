"""A linear model with its steady Kalman gain, run over the records."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.jit import compiled
from qnnobs.runtime.formulas.linear import spectral_radius
from qnnobs.trainer.identify.records import Records

_CHUNK = 1 << 17  # entries of the Jacobian that are held at once
FLOOR = 1e-12  # of a mean square, so that exact logs have a finite loss


class Predictor(NamedTuple):
    """It sees the inputs and outputs, and never a reference.

      e[k] = y[k] - y0 - C x[k] - D (u[k] - u0)       x[k|k] = x[k] + M e[k]
      r[k] = r0 + H x[k|k]                            x[k+1] = A x[k|k] + B (u[k] - u0)

    The operating point u0, y0 and r0 is held as columns. A run begins at x = G (y - y0).
    """

    A: Array
    B: Array
    C: Array
    D: Array
    H: Array
    M: Array
    u0: Array
    y0: Array
    r0: Array
    G: Array

    @property
    def order(self) -> int:
        return len(self.A)

    @property
    def radius(self) -> float:
        """The spectral radius of the error's dynamics."""
        return spectral_radius(self.A - self.A @ self.M @ self.C)

    def flat(self) -> Array:
        """The parameters, which are all but G."""
        return np.concatenate([part.ravel() for part in self[:-1]])

    def with_flat(self, values: Array) -> "Predictor":
        parts = np.split(values, np.cumsum([part.size for part in self[:-2]]))
        shaped = (new.reshape(old.shape) for new, old in zip(parts, self[:-1], strict=True))
        return Predictor._make([*shaped, self.G])

    def transformed(self, T: Array) -> "Predictor":
        """The same predictor, with T x as its state."""
        back = np.linalg.inv(T)
        A, B, C, H = T @ self.A @ back, T @ self.B, self.C @ back, self.H @ back
        return self._replace(A=A, B=B, C=C, H=H, M=T @ self.M, G=T @ self.G)


def replay(predictor: Predictor, records: Records) -> tuple[Array, Array]:
    """The errors (N, p + r), NaN where nothing was measured, and the states x[k|k] (N, n)."""
    _, errors, states = zip(*chunks(predictor, records, slopes=False), strict=True)
    missing = np.isnan(records.measured)
    return np.where(missing, np.nan, np.concatenate(errors)[:, :, 0]), np.concatenate(states)


def mean_squares(errors: Array, rows: Mask) -> Array:
    """(p + r,), over those of the rows that have a value."""
    chosen = errors[rows]
    counts = np.maximum(np.count_nonzero(~np.isnan(chosen), axis=0), 1)
    return np.asarray(np.nansum(chosen**2, axis=0) / counts + FLOOR)


def chunks(
    predictor: Predictor, records: Records, *, slopes: bool
) -> Iterator[tuple[slice, Array, Array]]:
    """Some rows, their errors (rows, p + r, 1 + q) and their states (rows, n), in order.

    Along the last axis are an error, and with `slopes` its derivatives by the q parameters.
    """
    parts = tuple(np.ascontiguousarray(part) for part in predictor[:-1])
    places = 1 + np.cumsum([0, *(part.size for part in parts)])
    n, columns, width = predictor.order, records.measured.shape[1], places[-1] if slopes else 1
    length = max(_CHUNK // (columns * width), 64)
    for run in records.runs:
        y, x = records.measured[run, : records.p], np.zeros((n, width))
        first = y[np.isfinite(y).argmax(axis=0), np.arange(records.p)]
        x[:, 0] = predictor.G @ np.nan_to_num(first - predictor.y0[:, 0])
        for start in range(run.start, run.stop, length):
            rows = slice(start, min(start + length, run.stop))
            count = rows.stop - start
            errors, states = np.zeros((count, columns, width)), np.empty((count, n))
            _run(parts, places, records.u[rows], records.measured[rows], x, errors, states)
            yield rows, errors, states


@compiled
def _add(total: Array, row: int, sign: float, W: Array, place: int, z: Array) -> None:
    """total[row:] += sign W z, with slopes. W's entries are the parameters from `place`."""
    rows, columns = W.shape
    for i in range(rows):
        for j in range(columns):
            weight = sign * W[i, j]
            for q in range(z.shape[1]):
                total[row + i, q] += weight * z[j, q]
            if z.shape[1] > 1:
                total[row + i, place + i * columns + j] += sign * z[j, 0]


@compiled
def _run(
    parts: tuple[Array, ...],
    at: Array,
    u: Array,
    measured: Array,
    x: Array,
    errors: Array,
    states: Array,
) -> None:
    """Fill `errors` and `states`, and leave in x (n, 1 + q) the state after the last row."""
    A, B, C, D, H, M, u0, y0, r0 = parts
    (n, width), m, p = x.shape, len(u0), len(y0)
    one, v, following = np.zeros((1, width)), np.zeros((m, width)), np.zeros((n, width))
    one[0, 0] = 1
    for k in range(len(u)):
        e = errors[k]
        v.fill(0)
        for i in range(m):
            v[i, 0] = u[k, i]
        for i in range(len(e)):
            e[i, 0] = measured[k, i]
        _add(v, 0, -1.0, u0, at[6], one)
        _add(e, 0, -1.0, y0, at[7], one)
        _add(e, 0, -1.0, C, at[2], x)
        _add(e, 0, -1.0, D, at[3], v)
        for i in range(p):
            if np.isnan(measured[k, i]):
                e[i].fill(0)
        _add(x, 0, 1.0, M, at[5], e)
        _add(e, p, -1.0, r0, at[8], one)
        _add(e, p, -1.0, H, at[4], x)
        for i in range(p, len(e)):
            if np.isnan(measured[k, i]):
                e[i].fill(0)
        following.fill(0)
        _add(following, 0, 1.0, A, at[0], x)
        _add(following, 0, 1.0, B, at[1], v)
        for i in range(n):
            states[k, i] = x[i, 0]
            for q in range(width):
                x[i, q] = following[i, q]
