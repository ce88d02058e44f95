"""Quadratic forms as linear functions of a packed vector: x'Hx = features(x) . pack(H)."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.typing import NDArray

from qnnobs.runtime.common.arrays import Array


def unknowns(size: int) -> int:
    """The free entries of a symmetric matrix of this size."""
    return size * (size + 1) // 2


@cache
def layout(size: int) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
    """Row, column and factor of each packed entry. The factors keep the Frobenius norm."""
    rows, columns = np.triu_indices(size)
    return rows, columns, np.where(rows == columns, 1, math.sqrt(2))


def pack(H: Array) -> Array:
    rows, columns, factors = layout(len(H))
    return H[rows, columns] * factors


def unpack(packed: Array, size: int) -> Array:
    rows, columns, factors = layout(size)
    H = np.empty((size, size))
    H[rows, columns] = H[columns, rows] = packed / factors
    return H


def features(X: Array) -> Array:
    """pack(x x') for each row x of X (N, d); shape (N, d (d + 1) / 2)."""
    rows, columns, factors = layout(X.shape[1])
    signals = np.ascontiguousarray(X.T)
    products = signals[rows]
    products *= signals[columns]
    products *= factors[:, None]
    return products.T


def quadratic_form(H: Array, X: Array) -> Array:
    """x'Hx for each row x of X (N, d); shape (N,)."""
    return np.asarray(np.einsum("ki,ki->k", X @ H, X))


def row_blocks(rows: int, width: int) -> Iterator[slice]:
    """Blocks of rows whose features fit the cache, so that memory does not grow with the log."""
    step = max(2 * width, 30_000 // width)
    return (slice(start, start + step) for start in range(0, rows, step))
