"""Whether a network would gain on rows that it was not fitted to, and under which penalty."""

from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.network.network import fade
from qnnobs.trainer.loss.objective import BLOCKS
from qnnobs.trainer.network.path import optima
from qnnobs.trainer.qnn.quadratic import features
from qnnobs.trainer.replay.kernels import Rows

BETAS = np.array([0.1, 0.3, 0.6, 1.2])  # for each row, with labels and inputs of unit size
EDGE = 0.99  # the share of the training rows that lie where the network has not begun to fade
_FOLDS = 4
_SURE = 2.0  # standard errors
_WORTH, _EACH_NEURON = 0.02, 0.002  # shares of the RMS error that a network must take off


class Choice(NamedTuple):
    """For each of c labels."""

    betas: Array  # zero where a network is not worth having
    ratios: Array  # the RMS error with it over that without, on left-out runs if there are several
    scores: Array  # what it costs, with a margin for chance. No network costs one


def labels(errors: Array, runs: Rows) -> Array:
    """What a network is taught. One run cannot tell its own offset from a lasting one."""
    return errors if np.ptp(runs) else errors - errors.mean(axis=0)


def chosen(Z: Array, Y: Array, clipped: Array, runs: Rows) -> Choice:
    """From inputs Z (N, d), whose last is constant, and errors Y (N, c), in order of time.

    A network must gain beyond chance when a quarter of every run is left out in turn. It must
    also do no harm on whole runs that are left out, or on those quarters if there is only one.
    `clipped` (N,) is each row's distance for its signals' clipping.
    """
    _, runs, lengths = np.unique(runs, return_inverse=True, return_counts=True)
    quarters = np.concatenate([np.arange(length) * _FOLDS // length for length in lengths])
    F, taught = features(Z), labels(Y, runs)
    gram, moments = F.T @ F, taught.T @ F

    def left_out(folds: Rows) -> Array:
        """(c, betas, N), each squared error under the network and the fade of the other folds."""
        squares = np.empty((Y.shape[1], len(BETAS), len(Z)))
        for out in (folds == k for k in np.unique(folds)):
            rest = gram - F[out].T @ F[out], moments - taught[out].T @ F[out]
            v, W = optima(rest[0] / np.sum(~out), rest[1] / np.sum(~out), BETAS, Z.shape[1])
            apart = np.sum((Z - Z[~out].mean(axis=0)) ** 2, axis=1)
            shares = fade(apart[out] / np.quantile(apart[~out], EDGE) + clipped[out])
            corrections = np.sum(v[..., None] * (W @ Z[out].T) ** 2, axis=2) * shares
            squares[..., out] = (Y[out].T[:, None] - corrections) ** 2
        return squares

    squares = left_out(quarters)
    folds, others = quarters, squares
    if len(lengths) > 1:
        others = left_out(folds := runs % _FOLDS)

    after, before = _sums(others, folds), _sums(Y.T[:, None] ** 2, folds)
    each, pooled = np.sqrt(after / before), np.sqrt(after.sum(axis=0) / before.sum(axis=0))
    harm = (each.mean(axis=0) + each.max(axis=0)) / 2 if len(lengths) == 1 else pooled
    v, _ = optima(gram / len(Z), moments / len(Z), BETAS, Z.shape[1])
    scores = _at_worst(squares, Y) + _WORTH + _EACH_NEURON * np.count_nonzero(v, axis=-1)
    scores = np.where(harm < 1, scores, 1)
    best = np.arange(len(scores)), scores.argmin(axis=1)
    return Choice(BETAS[best[1]] * (scores[best] < 1), pooled[best], np.fmin(scores[best], 1))


def _at_worst(squares: Array, Y: Array) -> Array:
    """(c, betas), the ratio of RMS errors at the top of what its scatter over blocks allows."""
    blocks = np.arange(len(Y)) * BLOCKS // len(Y)
    after, before = _sums(squares, blocks), _sums(Y.T[:, None] ** 2, blocks)
    ratio = after.sum(axis=0) / before.sum(axis=0)
    error = np.sqrt(BLOCKS * np.var(after - ratio * before, axis=0, ddof=1)) / before.sum(axis=0)
    return np.asarray(np.sqrt(ratio + _SURE * error))


def _sums(values: Array, groups: Rows) -> Array:
    """(groups, ...), of `values` (..., N)."""
    return np.array([values[..., groups == k].sum(axis=-1) for k in np.unique(groups)])
