"""Searching for a filter's variances and parameters, with many trials replayed at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.trainer.loss.criteria import Criterion, Quadratic, Replays, replayed
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.replay.kernels import Rows

TRUST = 1e-3  # the least loss that a parameter must gain by moving one prior deviation
_STEP = 1e-4  # of a finite difference
_LONGEST_MOVE = 3.0  # in one iteration
_DAMPINGS = 10.0 ** np.arange(-7, 1)
_LEAPS = (-4, 3, 7, 11, 16, 24)  # the loss is flat in a variance until that variance matters
_SETTLED = 3e-4  # an iteration that gains less ends the descent


@dataclass(frozen=True, eq=False)
class Space:
    """Filters by a point z, which has in turn:

    - the log variances of the states, the inputs and the outputs;
    - the log of the squared size from which an innovation is an outlier;
    - the parameters, from their guesses and in units of their prior deviations.
    """

    template: Varying  # with the guesses
    prior_deviations: Array  # (q,)
    alike: Rows  # (p,), the output whose variance each one shares
    lower: Array
    upper: Array
    free: Mask  # which entries of z a descent may move

    def part(self, *names: str) -> Mask:
        """The entries of z for "states", "inputs", "outputs", "outlier" or "parameters"."""
        model = self.template.model
        kinds = ("states", "inputs", "outputs", "outlier", "parameters")
        sizes = (model.n, model.m, model.p, 1, len(self.prior_deviations))
        return np.repeat([kind in names for kind in kinds], sizes)

    def member(self, z: Array) -> Varying:
        model, moves = self.template.model, self.prior_deviations
        logs, theta = np.split(z, [len(z) - len(moves)])
        states, inputs, outputs = np.split(np.exp(logs[:-1]), [model.n, model.n + model.m])
        return self.template._replace(theta=self.template.theta + theta * moves).with_variances(
            states=states,
            inputs=inputs,
            outputs=outputs[self.alike],
            outlier=float(np.exp(logs[-1] / 2)),
        )

    def bounded(self, points: Array) -> Array:
        return np.clip(points, self.lower, self.upper)

    def replayed(self, points: Array, data: Dataset) -> Replays:
        return replayed([*map(self.member, points)], data)


@dataclass(frozen=True, eq=False)
class Search:
    """Lowers a weighted sum of criteria, plus a charge for leaving the guesses."""

    space: Space
    data: Dataset
    criteria: Sequence[tuple[float, Criterion]]
    stiffness: float = 0.0  # the charge for each squared log variance by which a descent moves

    def losses(self, points: Array) -> Array:
        """(L, 2), fitted and held out, for points (L, d). Infinite where a filter broke down."""
        replays = self.space.replayed(points, self.data)
        total = sum(weight * criterion.losses(replays) for weight, criterion in self.criteria)
        return np.where(np.isfinite(total), total, np.inf)

    def best(self, points: Array) -> Array:
        points = self.space.bounded(points)
        return np.asarray(points[self.losses(points)[:, 0].argmin()])

    def quadratic(self, z: Array) -> Quadratic:
        """The fitted loss around z, by its free entries."""
        points = np.vstack([z, z + _STEP * np.eye(len(z))[self.space.free]])
        replays, weights = self.space.replayed(points, self.data), [w for w, _ in self.criteria]
        parts = zip(*(c.quadratic(replays, _STEP) for _, c in self.criteria), strict=True)
        summed = zip((1, 1, 2), parts, strict=True)
        return Quadratic(*(np.tensordot(np.power(weights, k), part, 1) for k, part in summed))

    def descend(self, z: Array, iterations: int = 30) -> Array:
        """Levenberg and Marquardt's method, with all its dampings tried side by side."""
        space, is_parameter = self.space, self.space.part("parameters")
        z = space.bounded(z)
        centre, prices = z * ~is_parameter, np.where(is_parameter, TRUST, self.stiffness)

        def charged(points: Array) -> Array:
            return np.asarray(self.losses(points)[:, 0] + (points - centre) ** 2 @ prices)

        axes = np.eye(len(z))[space.free & ~is_parameter]
        leaps = np.vstack([0 * z, *(size * axes for size in _LEAPS)])
        least = charged(z[None])[0]
        for _ in range(iterations):
            for moves in (self._moves(z, centre, prices), leaps):
                trials = space.bounded(z + moves)
                values = charged(trials)
                gain = least - values.min()
                if gain > (_SETTLED if moves is leaps else 0):
                    z, least = trials[values.argmin()], values.min()
                if gain > _SETTLED:
                    break
            else:
                break
        return z

    def _moves(self, z: Array, centre: Array, prices: Array) -> Array:
        free = self.space.free
        curvature, slope, _ = self.quadratic(z)
        slope = np.nan_to_num(slope - (prices * (z - centre))[free], posinf=0, neginf=0)
        moving = ~((z <= self.space.lower)[free] & (slope < 0))
        curvature = np.nan_to_num(curvature + np.diag(prices[free]), posinf=0, neginf=0)
        curvature = curvature[np.ix_(moving, moving)]
        moves = np.zeros((len(_DAMPINGS), len(z)))
        for move, damping in zip(moves, _DAMPINGS, strict=True):
            ridge = np.diag(damping + (1e-12 + damping / 10) * np.diag(curvature))
            move[np.flatnonzero(free)[moving]] = np.linalg.solve(curvature + ridge, slope[moving])
        moves = np.vstack([moves, 2.5 * moves[1::2], 0.3 * moves[1::2]])
        return np.clip(moves, -_LONGEST_MOVE, _LONGEST_MOVE)
