"""The noise from which a varying gain is worked out."""

from typing import Any, NamedTuple

from qnnobs.runtime.common.arrays import Array, finite, scalar, vector
from qnnobs.runtime.common.errors import InputError

_LEAST, _MOST = 1e-30, 1e30  # within a float's range, with room to spare


class Variances(NamedTuple):
    """With the last three left out, they make a textbook Kalman filter."""

    states: Array  # (n,), of what disturbs each state in one sample
    inputs: Array  # (m,), of each input's error
    outputs: Array  # (p,), of each reading's error
    initial: Array  # (n,), of the first estimate's error
    outlier: float | None = None  # past so many standard deviations, an innovation is shrunk
    lost: float | None = None  # past this surprise, the covariance is raised
    annealing: float | None = None  # after a start, all noise is taken to be so many times larger


def checked_variances(given: Any, n: int, m: int, p: int) -> Variances:
    """A read-only copy. Raises InputError for a wrong shape or a number out of range."""
    if not isinstance(given, tuple) or not 4 <= len(given) <= len(Variances._fields):
        raise InputError("the variances must be (states, inputs, outputs, initial)")
    found: list[Any] = []
    for field, value, size in zip(Variances._fields, given, (n, m, p, n), strict=False):
        name, least = f"the variances of {field!r}", 0 if field in ("states", "inputs") else _LEAST
        found.append(values := finite(name, vector(name, value, size)))
        if not ((least <= values) & (values <= _MOST)).all():
            raise InputError(f"{name} must be from {least:g} to {_MOST:g}. Check their units")
    for field, value in zip(Variances._fields[4:], given[4:], strict=False):
        found.append(None if value is None else scalar(field, value))
        if value is not None and not 1 <= value <= 1e6:
            raise InputError(f"{field!r} is {value:g}. It must be from 1 to a million, or None")
    return Variances(*found)
