"""The one objective of training: a weighted sum of named terms, each like a log mean square.

Logarithms make an error count by its relative change, so no unit matters.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from qnnobs.runtime.common.arrays import Array

BLOCKS = 12  # neighbouring errors are alike, so only long blocks of them count as independent


class Replays(NamedTuple):
    """Of L observers, on N rows."""

    observers: Sequence[Any]
    now: Array  # (L, N, n), x[k|k]
    e: Array  # (L, N, p), the innovations where there is a reading
    S: Array | None = None  # and their variances, for Kalman filters
    w: Array | None = None  # (L, N, n), the corrections of constant gains


Trial = TypeVar("Trial")
Replayer = Callable[[Sequence[Trial]], Replays]


class Quadratic(NamedTuple):
    """A loss near an observer: it changes by -2 slope'd + d'curvature d for a move d."""

    curvature: Array
    slope: Array
    scatter: Array  # the covariance that `slope` would have over other logs like these


class Term(Protocol):
    def losses(self, replays: Replays) -> Array:
        """(L,)."""

    def quadratic(self, replays: Replays, steps: Array) -> Quadratic:
        """Near the first observer. Each of the others is its `step` away along one axis."""


class Objective:
    """Takes each term under its name, as (weight, term)."""

    def __init__(self, **terms: tuple[float, Term]) -> None:
        self.terms: Mapping[str, tuple[float, Term]] = terms

    def losses(self, replays: Replays) -> Array:
        """(L,), and infinite where an observer broke down."""
        total = sum(weight * term.losses(replays) for weight, term in self.terms.values())
        return np.where(np.isfinite(total), total, np.inf)

    def quadratic(self, replays: Replays, steps: Array) -> Quadratic:
        weights, terms = zip(*self.terms.values(), strict=True)
        parts = zip(*(term.quadratic(replays, steps) for term in terms), strict=True)
        sums = (
            np.tensordot(np.power(weights, power), part, 1)
            for power, part in zip((1, 1, 2), parts, strict=True)
        )
        return Quadratic(*map(finite_part, sums))


def slopes(values: Array, steps: Array) -> Array:
    """(d, size), by finite differences of `values` (1 + d, ...)."""
    found = (values[1:] - values[0]).reshape(len(steps), -1)
    found /= steps[:, None]
    return finite_part(found)


def finite_part(values: Array) -> Array:
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0)


def from_pulls(curvature: Array, pulls: Array) -> Quadratic:
    """From each error's share (d, errors) of the slope, in order of time."""
    blocks = np.array([block.sum(axis=1) for block in np.array_split(pulls, BLOCKS, axis=1)])
    spread = blocks - blocks.mean(axis=0)
    return Quadratic(curvature, blocks.sum(axis=0), spread.T @ spread)
