"""How far to trust an estimate, as training measured it."""

from typing import Any, NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask, finite, matrix, vector
from qnnobs.runtime.common.errors import InputError

UNCALIBRATED = "unchecked: it is training's own opinion, and may be far too small"
NO_ERROR_BARS = "this policy has no error bars: it is older, or was made by hand. Train it again"


class ErrorBars(NamedTuple):
    """A deviation is sqrt(scale^2 P + floor^2) + slope |x - centre|.

    For the gains K, the first term is `constant` or `predicted`, and x is x[k] in both.
    """

    calibrated: Mask  # (n,), the states whose deviation was scaled on a reference
    scale: Array  # (n,), what multiplies a varying gain's own standard deviations
    constant: Array | None = None  # (n,), the standard deviations of x[k|k] under the gains K
    predicted: Array | None = None  # (n,), and of x[k+1]
    innovations: Array | None = None  # (p,), and of e
    lasting: Array | None = None  # (3, n): the floor, slope and centre, unless they are zero

    def variances(self, P: Any) -> Any:
        """The square of the first term, from a filter's own variances (..., n)."""
        return self.scale**2 * P + (0.0 if self.lasting is None else self.lasting[0] ** 2)

    def growth(self, x: Any) -> Any:
        """The second term, at the estimates x (..., n)."""
        return 0.0 if self.lasting is None else self.lasting[1] * abs(x - self.lasting[2])


def checked_error_bars(given: Any, n: int, p: int) -> ErrorBars:
    """A read-only copy. Raises InputError for a wrong shape or a number that is not positive."""
    if not isinstance(given, tuple) or not 5 <= len(given) <= len(ErrorBars._fields):
        raise InputError(f"the error bars must be ({', '.join(ErrorBars._fields)})")
    if len({part is None for part in given[2:5]}) > 1:
        raise InputError("the error bars must have all three figures of the gains K, or none")
    found: list[Any] = [finite("the error bars", vector("the error bars", given[0], n)) != 0]
    for field, value, size in zip(ErrorBars._fields[1:], given[1:], (n, n, n, p), strict=False):
        name, absent = f"the error bars' {field!r}", value is None and field != "scale"
        found.append(None if absent else finite(name, vector(name, value, size)))
        if not absent and not np.all(found[-1] > 0):
            raise InputError(f"{name} must be above zero")
    if (lasting := ErrorBars(*given).lasting) is not None:
        found.append(matrix("the error bars' 'lasting'", lasting, 3, n, "floor, slope, centre"))
        if np.any(found[-1][:2] < 0):
            raise InputError("the error bars' floor and slope must not be negative")
    return ErrorBars(*found)
