"""The prediction-error method: Levenberg-Marquardt on a predictor's errors over the records."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.trainer.fit.levenberg_marquardt import Block, Point, Unknowns, descent
from qnnobs.trainer.identify.predictor import Predictor, chunks, mean_squares, replay
from qnnobs.trainer.identify.records import Records
from qnnobs.trainer.loss.objective import Quadratic

_SETTLED = 5e-4  # in loss
_PATIENCE = 5  # steps without a better held-out loss
_FORGETTING = 3.0  # time constants of the predictor that the longest run must hold


class Fit(NamedTuple):
    """A loss is the weighted mean of each column's log mean square error."""

    predictor: Predictor
    squares: Array  # (p + r,), on the rows that are being fitted
    loss: float  # on those rows
    held_out: float


def judged(predictor: Predictor, records: Records, rows: Mask) -> Fit:
    """The loss is infinite for a predictor that does not forget its start."""
    if predictor.radius < math.exp(-_FORGETTING / records.longest_run):
        errors, states = replay(predictor, records)
        squares = [mean_squares(errors, part) for part in (rows, records.held_out)]
        if np.isfinite(states).all() and np.isfinite(squares).all():
            return Fit(predictor, squares[0], *(np.log(squares) @ records.shares).tolist())
    return Fit(predictor, np.ones(len(records.shares)), math.inf, math.inf)


def free_entries(predictor: Predictor, direct: Mask) -> Predictor:
    """Ones for the parameters that may move: all but D for inputs that are not `direct`."""
    free = Predictor._make(np.ones(part.shape) for part in predictor)
    return free._replace(D=free.D * direct)


def refined(start: Predictor, free: Predictor, records: Records, rows: Mask, steps: int) -> Fit:
    """Descend on the loss over `rows`, and keep the step with the best held-out loss."""
    surface, room = _Surface(start, records, rows), np.where(free.flat() > 0, np.inf, 0)
    best, stale, values = judged(start, records, rows), 0, start.flat()
    blocks = {"entries": Block(lower=values - room, upper=values + room)}
    for point in islice(descent(surface, {"entries": values}, blocks, _SETTLED), 1, steps + 1):
        fit = surface.fit(point)
        best, stale = (fit, 0) if fit.held_out < best.held_out else (best, stale + 1)
        if stale == _PATIENCE:
            break
    return best


class _Surface(NamedTuple):
    like: Predictor
    records: Records
    rows: Mask

    def fit(self, point: Point) -> Fit:
        return judged(self.like.with_flat(point["entries"]), self.records, self.rows)

    def losses(self, points: Sequence[Point]) -> Array:
        return np.array([self.fit(point).loss for point in points])

    def quadratic(self, unknowns: Unknowns, z: Array) -> Quadratic:
        curvature, slope = _normal_equations(self.fit(unknowns.point(z)), self.records, self.rows)
        curvature = curvature[np.ix_(unknowns.free, unknowns.free)]
        return Quadratic(curvature, -slope[unknowns.free], 0 * curvature)


def _normal_equations(fit: Fit, records: Records, rows: Mask) -> tuple[Array, Array]:
    """J'WJ and J'We, where W makes e'We move as the loss does."""
    counted = np.isfinite(records.measured) & rows[:, None]
    weights = np.sqrt(records.shares / fit.squares / np.maximum(counted.sum(axis=0), 1))
    total = np.zeros((len(fit.predictor.flat()) + 1,) * 2)
    for part, errors, _ in chunks(fit.predictor, records, slopes=True):
        if rows[part].any():
            errors *= (counted[part] * weights)[:, :, None]
            weighted = errors.reshape(-1, len(total))
            total += weighted.T @ weighted
    return total[1:, 1:], total[1:, 0]
