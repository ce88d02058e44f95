"""One figure from many errors, on the fitted rows and on the held-out ones.

    mean over stretches of the logs, of the sum over errors of share * log(mean square)

Logarithms make each error count by its relative change, so none needs a weight in any unit, and
one stretch where every observer loses its way cannot steer the fit.
"""

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.trainer.replay.kernels import Rows

_QUIET = 0.1  # of a typical stretch's mean square: one at rest counts as no quieter than this


class LogMean:
    """For c errors that are `known` (S, c) on S rows, in order. `shares` is (c,)."""

    def __init__(self, known: Array, shares: Array, fitted: Mask, stretches: int) -> None:
        self._stretches, self._quiet = stretches, _QUIET * (stretches > 1)
        # A group is the fitted rows of one stretch, or its held-out rows.
        self._group = np.arange(len(fitted)) * stretches // len(fitted) + stretches * ~fitted
        self._members = (self._group == np.arange(2 * stretches)[:, None]).astype(np.float64)
        counts = (self._members @ known).reshape(2, stretches, -1)
        weights = shares * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        weights /= weights.sum(axis=(1, 2), keepdims=True) + 1e-300
        self._counts, self._weights = np.vstack(np.maximum(counts, 1)), np.vstack(weights)

    def values(self, squares: Array, added: Array) -> tuple[float, float]:
        """Fitted and held out, for `squares` (S, c) and what is `added` (c,) to each mean."""
        parts = self._weights * np.log(self._means(squares, added)[0])
        fitted, held_out = parts.reshape(2, -1).sum(axis=1)
        return (fitted, held_out) if np.isfinite(fitted + held_out) else (np.inf, np.inf)

    def jacobian(self, squares: Array, added: Array) -> tuple[Array, Array]:
        """The fitted value's derivatives by `squares` on the fitted rows, and by `added`."""
        means, typical = self._means(squares, added)
        by_mean = self._weights / means
        by_mean[typical] += self._quiet * by_mean[: self._stretches].sum(axis=0)
        return (by_mean / self._counts)[self._group], by_mean[: self._stretches].sum(axis=0)

    def _means(self, squares: Array, added: Array) -> tuple[Array, tuple[Rows, Rows]]:
        """Each group's mean squares, and where the median fitted stretch of each error is."""
        means = self._members @ squares / self._counts + added
        fitted = np.where(self._weights > 0, means, np.inf)[: self._stretches]
        middle, columns = np.count_nonzero(fitted < np.inf, axis=0) // 2, np.arange(len(added))
        typical = np.argsort(fitted, axis=0)[middle, columns], columns
        return means + self._quiet * means[typical], typical
