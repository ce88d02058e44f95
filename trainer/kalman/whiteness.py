"""How far a filter's innovations and corrections are from the white noise of a right model."""

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.trainer.fit.levenberg_marquardt import Point
from qnnobs.trainer.kalman.space import Space
from qnnobs.trainer.loss.objective import BLOCKS
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.gains import Varying

_LAGS = (1, 2, 3, 5, 8)


def misfit(space: Space, point: Point) -> float:
    """The share of the innovations that the state, the input and earlier ones explain.

    It is beyond what chance would, and a mean over the outputs.
    """
    data, shares = space.data, []
    x, e, S = varying.run_one(space.member(point), data.signals, "prior", "e", "S")
    for column, rows in zip((e / np.sqrt(S)).T, data.readings(data.fitted).T, strict=True):
        own = np.nan_to_num(column[rows]).clip(-3, 3)
        earlier = [np.roll(own, lag) for lag in _LAGS]
        causes = np.column_stack([x[rows], data.signals.u[rows], *earlier])
        causes = np.nan_to_num(causes - causes.mean(axis=0))
        causes /= np.linalg.norm(causes, axis=0) + 1e-300
        explained = np.sum((causes @ np.linalg.lstsq(causes, own, 1e-9)[0]) ** 2)
        shares.append(
            max(explained / (own @ own + 1e-300) - 3 * causes.shape[1] / max(len(own), 1), 0)
        )
    return float(np.mean(shares))


def corrections(member: Varying, data: Dataset) -> Array:
    """x[k|k] - x[k], on the fitted rows."""
    prior, now = varying.run_one(member, data.signals, "prior", "now")
    return np.asarray((now - prior)[data.fitted])


def persistence(w: Array, span: int) -> Array:
    """(n,), the variance of sums of `span` corrections w (N, n), over that of a random walk's."""
    sums = np.cumsum(w - w.mean(axis=0), axis=0)
    return np.asarray(np.var(sums[span:] - sums[:-span], axis=0) / (span * w.var(axis=0) + 1e-300))


def independent(errors: Array, known: Mask) -> float:
    """How many independent samples the `known` errors (N, c) are worth, as a mean over columns."""
    counts = []
    for column in (e[seen] for e, seen in zip(errors.T, known.T, strict=True) if seen.any()):
        sums = np.array([block.sum() for block in np.array_split(column, BLOCKS)])
        counts.append(len(column) / np.fmax(sums @ sums / (column @ column), 1))
    return float(np.exp(np.mean(np.log(counts))))
