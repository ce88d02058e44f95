"""Turning what users pass into float arrays of a known shape, without broadcasting."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qnnobs.runtime.common.errors import InputError

Array = NDArray[np.floating[Any]]  # always float64, which NumPy's own annotations often lose
Mask = NDArray[np.bool_]

_PLAIN = {float, int, np.float64, np.ndarray}  # types that hold no mask


def numbers(name: str, value: Any) -> Array:
    """As float64, with masked cells NaN. Text, complex numbers and ragged rows are refused."""
    try:
        array = np.asarray(_unmasked(value))
    except (ValueError, RecursionError):
        raise InputError(f"{name} has rows of different lengths. Give each the same") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold only real numbers, not {value!r:.60}")
    return array.astype(np.float64, copy=False)


def _unmasked(value: Any) -> Any:
    """With NaN for masked cells at any depth, since `np.asarray` drops their masks."""
    if isinstance(value, list | tuple | deque):
        return value if set(map(type, value)) <= _PLAIN else [*map(_unmasked, value)]
    mask = getattr(value, "mask", None)
    if isinstance(mask, np.ndarray | np.bool_) and np.asarray(value).dtype.kind in "fiub":
        return np.where(mask, np.nan, value)
    return value


def finite(name: str, array: Array) -> Array:
    """Return a read-only copy of an array that must hold no NaN or infinity."""
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers")
    array = np.array(array, order="C")
    array.flags.writeable = False
    return array


def scalar(name: str, value: Any) -> float:
    array = numbers(name, value)
    if array.ndim or isinstance(value, bool):
        raise InputError(f"{name} must be one number, not {value!r:.60}")
    return float(finite(name, array))


def vector(name: str, value: Any, size: int) -> Array:
    """Shape (size,), from a number, a flat list, one row or one column."""
    array = numbers(name, () if value is None else value)
    if array.size != size or (size and array.squeeze().ndim > 1):
        raise InputError(f"{name} must hold {size} number(s), but has shape {array.shape}")
    return array.reshape(size)


def matrix(name: str, value: Any, rows: int, columns: int, meaning: str) -> Array:
    """Finite, of shape (rows, columns). A flat list serves for a single row or column."""
    array = numbers(name, value)
    flat = array.ndim < 2 and min(rows, columns) <= 1
    if array.size == rows * columns and (flat or not array.size):
        array = array.reshape(rows, columns)
    if array.shape != (rows, columns):
        found = " x ".join(map(str, array.shape)) if array.ndim > 1 else f"{array.size} number(s)"
        raise InputError(f"{name} must be {rows} x {columns} ({meaning}), but is {found}")
    return finite(name, array)


def series(name: str, value: Any, width: int, rows: int | None = None) -> Array:
    """Shape (N, width), a sample to a row. A flat list serves for one signal, None for none."""
    array = numbers(name, () if value is None else value)
    if width == 0 and array.size == 0 and rows is not None:
        return np.empty((rows, 0))
    if array.ndim == 1 and width == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != width or rows not in (None, len(array)):
        transposed = array.ndim == 2 and len(array) == width != array.shape[1]
        raise InputError(
            f"{name} must have shape ({'N' if rows is None else rows}, {width}), "
            f"a sample to a row, but has shape {array.shape}"
            + (". Transpose it" if transposed else "")
        )
    return np.ascontiguousarray(array)


def weight(name: str, value: Any, size: int, meaning: str, *, definite: bool) -> Array:
    """A symmetric weight (size, size), from a number, a diagonal or a matrix."""
    array = finite(name, numbers(name, value))
    if array.ndim == 0 or array.shape in ((size,), (1, size), (size, 1)):
        array = np.diag(np.broadcast_to(array.ravel(), size))
    array = matrix(name, array, size, size, f"{meaning}; or one number, or a diagonal")
    spread = np.sqrt(np.abs(np.diag(array)))
    spread[spread == 0] = 1
    unitless = array / spread / spread[:, None]
    if not np.allclose(unitless, unitless.T, rtol=0, atol=1e-9):
        raise InputError(f"{name} must be symmetric. Make it equal to its transpose")
    if np.linalg.eigvalsh(unitless)[0] < (1e-12 if definite else -1e-12) or not array.any():
        wanted = "positive definite" if definite else "positive semidefinite and not zero"
        raise InputError(f"{name} must be {wanted}. Use a positive number or a positive diagonal")
    return finite(name, array / 2 + array.T / 2)
