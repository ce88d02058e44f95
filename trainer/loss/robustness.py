"""What use will add to an observer's errors, though the logs may not show it.

Logs often begin at rest, but a run in use may begin in mid-swing. And a model that errs on
the logs will err in other ways where they have not been.
"""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.loss.margin import gramian
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.replay import Trace


def after_cold_start(data: Dataset, observer: Candidate) -> Array:
    """The covariance (n, n) that a first estimate adds to the error, over a run like the logs'.

        the mean of F^k P F^k' over the rows k that count

    F is the observer's error dynamics, and P the covariance of the first estimate's error.
    """
    F, n, runs = observer.error_dynamics, len(data.initial_covariance), len(data.warm_up)
    decayed = np.linalg.matrix_power(F, int(data.warm_up.sum()) // runs)[:, :n]
    total = gramian(F, decayed @ data.initial_covariance @ decayed.T)
    return np.full((n, n), np.inf) if total is None else total[:n, :n] * runs / data.scored.sum()


def under_constant_disturbance(disturbance: Array, observer: Candidate) -> Array:
    """G W G' for G = (I - F)^-1: the error left by a constant disturbance of covariance W."""
    F, n = observer.error_dynamics, len(disturbance)
    G = np.linalg.solve(np.eye(len(F)) - F, np.eye(len(F), n))[:n]
    return np.asarray(G @ disturbance @ G.T)


def systematic(values: Array, trace: Trace, data: Dataset) -> Array:
    """The part of `values` (N, c) that the state and input explain, beyond what chance would.

    It is given on the fitted rows. For the errors or corrections of an exact model it is nothing.
    """
    causes, values = np.hstack([trace.x, data.signals.u])[data.fitted], values[data.fitted]
    causes -= causes.mean(axis=0)
    causes /= np.linalg.norm(causes, axis=0) + 1e-300
    explained = causes @ np.linalg.lstsq(causes, values, 1e-9)[0]
    chance = 3 * causes.shape[1] * np.mean(values**2, axis=0)
    return np.asarray(
        explained * np.sqrt((1 - chance / (np.sum(explained**2, axis=0) + 1e-300)).clip(0))
    )
