"""The prediction-error method: Levenberg-Marquardt on a predictor's errors over the records."""

import math
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.trainer.identify.predictor import Predictor, chunks, mean_squares, replay
from qnnobs.trainer.identify.records import Records

_SETTLED = 5e-4  # in loss
_PATIENCE = 5  # steps without a better held-out loss
_REFUSALS = 8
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
    best = fit = judged(start, records, rows)
    moving, damping, stale = free.flat() > 0, 1e-3, 0
    for _ in range(steps if fit.loss < math.inf else 0):
        curvature, slope = _normal_equations(fit, records, rows)
        curvature, slope = curvature[np.ix_(moving, moving)], slope[moving]
        # The damping also settles the directions that only change the state's basis.
        scale = np.diag(np.diag(curvature) + 1e-6 * np.median(np.diag(curvature)) + 1e-12)
        for _ in range(_REFUSALS):
            values = fit.predictor.flat()
            values[moving] -= np.linalg.solve(curvature + damping * scale, slope)
            trial = judged(fit.predictor.with_flat(values), records, rows)
            if trial.loss < fit.loss:
                break
            damping *= 6
        else:
            break
        gain, fit, damping = fit.loss - trial.loss, trial, max(damping / 10, 1e-10)
        best, stale = (fit, 0) if fit.held_out < best.held_out else (best, stale + 1)
        if (gain < _SETTLED and damping < 1e-5) or stale == _PATIENCE:
            break
    return best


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
