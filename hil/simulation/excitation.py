"""Input signals that make a rig move."""

import math
from collections.abc import Iterator
from itertools import count, repeat

import numpy as np

from qnnobs.runtime.common.arrays import numbers
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.text import suggestion

KINDS = ("none", "prbs", "chirp", "steps")


def wire_limit(limit: float) -> float:
    """The largest 32-bit float within `limit`, so that rounding takes no input past it."""
    given = numbers("limit", limit)
    if given.ndim or not 1e-30 < given < 1e30:
        raise InputError(f"the input's limit is {limit}. Give its largest safe size, above zero")
    nearest = np.float32(given)
    return float(nearest if float(nearest) <= given else np.nextafter(nearest, np.float32(0)))


def excitation(
    kind: str, limit: float, dt: float, channels: int, bandwidth: float | None = None, seed: int = 0
) -> Iterator[tuple[float, ...]]:
    """Endless inputs within +-limit, with their power below `bandwidth` Hz (or 0.1 / dt).

    Raises InputError for an unknown kind, or a limit or bandwidth out of range.
    """
    if kind not in KINDS:
        raise InputError(f"unknown input {kind!r}. {suggestion(kind, KINDS)}")
    limit = wire_limit(limit)
    bandwidth = 0.1 / dt if bandwidth is None else bandwidth
    if not 1e-7 < bandwidth * dt <= 0.5:
        raise InputError(f"the bandwidth must be above 0 and at most {0.5 / dt:g} Hz")
    hold, rng = max(1, round(0.44 / (bandwidth * dt))), np.random.default_rng(seed)

    def channel(index: int) -> Iterator[float]:
        if kind == "chirp":
            return (limit * value for value in _chirp(bandwidth * dt, index / channels))
        if kind == "none":
            return repeat(0.0)
        levels = (
            _prbs(int(rng.integers(1, 1 << 15)))
            if kind == "prbs"
            else (rng.uniform(-1, 1) for _ in count())
        )
        return (limit * value for level in levels for value in repeat(level, hold))

    return zip(*map(channel, range(channels)), strict=True) if channels else repeat(())


def _prbs(register: int) -> Iterator[float]:
    """The maximal sequence of x^15 + x^14 + 1, as +-1."""
    while True:
        bit = (register >> 14 ^ register >> 13) & 1
        register = (register << 1 | bit) & 0x7FFF
        yield 2.0 * bit - 1


def _chirp(top: float, start: float) -> Iterator[float]:
    """A sine that sweeps two decades up to `top` cycles a sample, again and again."""
    phase = 0.0
    for k in count():
        yield math.sin(phase)
        phase = (phase + math.tau * top * 100 ** ((start + k * top / 200) % 1 - 1)) % math.tau
