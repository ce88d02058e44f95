"""The one search of training: Levenberg-Marquardt over named blocks of unknowns, with priors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import block_diag

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.loss.objective import Objective, Quadratic, Replayer, Replays

Point = dict[str, Array]
SETTLED = 3e-4  # in loss: a step that gains less ends a descent
_DAMPINGS = 10.0 ** np.array([-10, -6, -4, -3, -2, -1, 0, 1])
_SHRINK, _GROW = 0.03, 1e6  # the most that one step multiplies a variance by
_NEGLIGIBLE = 1e-6  # in loss: a variance that matters less is not lowered further
_ROUNDING = 1e-12  # in loss: a variance that matters less has a slope of either sign, and is held


class Block(NamedTuple):
    """Unknowns (k,) that may move, at a charge of (value - centre)' precision (value - centre).

    Each field may be one number for all. An unknown with lower = upper is held. The others should
    be in units of a large move, or else be `logarithms` of variances.
    """

    centre: Array | float = 0.0
    precision: Array | float = 0.0  # (k,) or (k, k)
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    logarithms: bool = False


class Unknowns:
    """The free entries of some blocks of a point, as one vector z. The rest stay as they are."""

    def __init__(self, point: Point, blocks: Mapping[str, Block]) -> None:
        def joined(field: str) -> Array:
            parts = (getattr(block, field) + np.zeros(len(point[k])) for k, block in blocks.items())
            return np.concatenate([*parts])

        lower, upper = joined("lower"), joined("upper")
        self._point, self.free = point, lower < upper
        self._all = np.clip(np.concatenate([point[name] for name in blocks]), lower, upper)
        self._names = np.repeat([*blocks], [len(point[name]) for name in blocks])
        self.names, self.start = self._names[self.free], self._all[self.free]
        self.lower, self.upper = lower[self.free], upper[self.free]
        self.centre, self.logarithms = (
            joined("centre")[self.free],
            joined("logarithms")[self.free] > 0,
        )
        precisions = (
            b.precision * (1 if np.ndim(b.precision) == 2 else np.eye(len(point[name])))
            for name, b in blocks.items()
            if len(point[name])
        )
        self.precision = block_diag(np.empty((0, 0)), *precisions)[np.ix_(self.free, self.free)]
        self._parts = {name: self._names == name for name in blocks}

    def point(self, z: Array) -> Point:
        values = self._all.copy()
        values[self.free] = z
        return self._point | {name: values[part] for name, part in self._parts.items()}

    def charges(self, trials: Array) -> Array:
        """(L,), of the priors."""
        moves = trials - self.centre
        return np.asarray(np.sum(moves @ self.precision * moves, axis=1))


class Surface(Protocol):
    def losses(self, points: Sequence[Point]) -> Array:
        """(L,), and infinite where there is none."""

    def quadratic(self, unknowns: Unknowns, z: Array) -> Quadratic:
        """The loss around z."""


@dataclass(frozen=True, eq=False)
class Replayed:
    """An objective of replayed observers, whose slopes come from finite differences."""

    objective: Objective
    replay: Replayer[Any]

    def losses(self, points: Sequence[Point]) -> Array:
        return self.objective.losses(self.replay(points))

    def quadratic(self, unknowns: Unknowns, z: Array) -> Quadratic:
        return self.objective.quadratic(*self.around(unknowns, z))

    def around(self, unknowns: Unknowns, z: Array) -> tuple[Replays, Array]:
        """At z and a small step along each axis from it; and those steps."""
        steps = np.where(unknowns.logarithms, 1e-2, 1e-6)
        return self.replay([*map(unknowns.point, np.vstack([z, z + np.diag(steps)]))]), steps

    def best(self, points: Sequence[Point]) -> Point:
        return points[int(self.losses(points).argmin())]


def descent(
    surface: Surface, point: Point, blocks: Mapping[str, Block], settled: float = SETTLED
) -> Iterator[Point]:
    """Yield the start, and then each better point, until two steps in a row gain under `settled`.

    Each step solves (curvature + precision + damping) d = slope within the bounds, for several
    dampings side by side. A variance moves by the factor 1 + d, as in Fisher's scoring: the loss is
    flat in the logarithm of one that is too small to matter, but not in the variance itself.
    """
    unknowns = Unknowns(point, blocks)
    z, stalls = unknowns.start, 0
    yield (point := unknowns.point(z))
    least = surface.losses([point])[0] + unknowns.charges(z[None])[0] if len(z) else np.inf
    while stalls < 2 and least < np.inf:
        trials = z + _moves(unknowns, z, surface.quadratic(unknowns, z))
        losses = surface.losses([*map(unknowns.point, trials)]) + unknowns.charges(trials)
        if not (gain := least - losses.min()) > 0:
            return
        z, least = trials[losses.argmin()], losses.min()
        stalls = 2 if gain < settled / 10 else stalls + 1 if gain < settled else 0
        yield unknowns.point(z)


def minimum(
    surface: Surface,
    point: Point,
    blocks: Mapping[str, Block],
    steps: int = 30,
    settled: float = SETTLED,
) -> Point:
    """Where a `descent` ends, or stands after so many steps."""
    *_, last = islice(descent(surface, point, blocks, settled), steps + 1)
    return last


def along_valley(surface: Surface, point: Point, blocks: Mapping[str, Block]) -> Point:
    """The `minimum` after one undamped step, unless that is worse than this point.

    Along a curved valley, such as that of two parameters of which only the product shows, every
    step that the priors call for first climbs the side.
    """
    unknowns = Unknowns(point, blocks)
    step = _moves(unknowns, unknowns.start, surface.quadratic(unknowns, unknowns.start))[0]
    both = [point, minimum(surface, unknowns.point(unknowns.start + step), blocks)]
    return both[int(np.argmin(surface.losses(both) + [charge(each, blocks) for each in both]))]


def charge(point: Point, blocks: Mapping[str, Block]) -> float:
    """What the priors add to the loss there."""
    return float((unknowns := Unknowns(point, blocks)).charges(unknowns.start[None])[0])


def _moves(unknowns: Unknowns, z: Array, quadratic: Quadratic) -> Array:
    logarithms, room = unknowns.logarithms, np.array([unknowns.lower, unknowns.upper]) - z
    curvature = quadratic.curvature + unknowns.precision
    slope = quadratic.slope - unknowns.precision @ (z - unknowns.centre)
    room[:, logarithms] = np.exp(room[:, logarithms]).clip(_SHRINK, _GROW) - 1
    matters = np.where(logarithms, np.abs(slope) + np.diag(curvature), np.inf)
    flat = matters < _ROUNDING
    room[0, matters < _NEGLIGIBLE] = room[:, flat] = 0
    scale = np.diag(curvature) + np.where(logarithms & ~flat, 1e-12, 1)
    moves = np.array([_within(curvature + np.diag(d * scale), slope, *room) for d in _DAMPINGS])
    moves = np.vstack([moves, np.outer([0.1, 0.3, 2, 4], moves[2]).clip(*room)])
    moves[:, logarithms] = np.log1p(moves[:, logarithms])
    return moves


def _within(curvature: Array, slope: Array, lower: Array, upper: Array) -> Array:
    """The solution of curvature d = slope, with each entry that would pass a bound held at it."""
    d, free = np.zeros(len(slope)), np.ones(len(slope), bool)
    while free.any():
        rest = slope[free] - curvature[np.ix_(free, ~free)] @ d[~free]
        d[free] = np.linalg.solve(curvature[np.ix_(free, free)], rest)
        if not (past := free & ((d < lower) | (d > upper))).any():
            break
        # One that the slope itself pushes outwards is held first: the others may only follow it.
        pushed = past & (d * slope > 0)
        d, free = d.clip(lower, upper), free & ~(pushed if pushed.any() else past)
    return d
