"""The figure by which observers are compared, and which every stage of learning lowers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.loss.log_mean import LogMean
from qnnobs.trainer.loss.robustness import after_cold_start, under_constant_disturbance
from qnnobs.trainer.loss.terms import PapersCost, Term
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.kernels import Rows
from qnnobs.trainer.replay.replay import Signals, Trace, replay
from qnnobs.trainer.replay.sensitivity import Perturbations, sensitivities


class Part(NamedTuple):
    term: Term | PapersCost
    share: float  # which its errors divide evenly
    disturbance: Array | None = None  # (n, n), the covariance of a constant one to withstand


class Loss:
    """The `LogMean` of some errors on a sample of the `rows`, and what use will add to them."""

    def __init__(
        self,
        data: Dataset,
        rows: Rows,
        terms: Sequence[Part],
        stretches: int = 1,
    ) -> None:
        self.rows, self.fitted, self._data = rows, data.fitted[rows], data
        self._parts, self._terms = terms, [part.term for part in terms]
        self._known = np.hstack([term.known for term in self._terms])
        # The paper's cost is one sum of squares. Every other error has a logarithm to itself.
        self._pooled = isinstance(self._terms[0], PapersCost)
        self._floors = self._pool(np.concatenate([term.floors for term in self._terms]))
        shares = np.concatenate([np.full(len(t.floors), s / len(t.floors)) for t, s, _ in terms])
        self._mean = LogMean(
            1.0 * (self._pool(1.0 * self._known) > 0), self._pool(shares), self.fitted, stretches
        )

    def errors(self, dynamics: Dynamics, trace: Trace) -> Array:
        """(S, c), and zero where there is nothing to compare with."""
        errors = [term.errors(dynamics, trace) for term in self._terms]
        return np.where(self._known, np.hstack(errors) if len(errors) > 1 else errors[0], 0)

    def of(self, observer: Candidate, signals: Signals) -> tuple[float, float]:
        """The loss on the fitted rows and on the held-out ones; infinite if a replay blew up."""
        errors = self.errors(observer.dynamics, replay(observer, signals))
        return self._mean.values(
            self._pool(errors**2), self._floors + self._unlogged_error(observer)
        )

    def weights(
        self, observer: Candidate, errors: Array
    ) -> tuple[Array, Callable[[Candidate], float]]:
        """The fitted loss near an observer with these `errors`, to first order.

        That is a weight (S, c) for each squared error, and the unlogged part for any candidate.
        """
        added = self._floors + self._unlogged_error(observer)
        by_square, by_added = self._mean.jacobian(self._pool(errors**2), added)
        return by_square * self._known, lambda other: float(by_added @ self._unlogged_error(other))

    def quadratic(
        self,
        candidate: Candidate,
        signals: Signals,
        trace: Trace,
        errors: Array,
        perturbations: Perturbations,
    ) -> tuple[Array, Array]:
        """Gauss-Newton's curvature and slope of the logs' part of the loss.

        It changes by -2 slope'd + d'curvature d, for a move d of K's rows and theta.
        """
        rows, q = self.rows[self.fitted], len(perturbations.models)
        jacobian = [term.jacobian(candidate.dynamics, trace, perturbations) for term in self._terms]
        G = np.hstack(
            [np.broadcast_to(g, (len(errors), *g.shape[1:]))[self.fitted] for g in jacobian]
        )
        weighted = (G * self.weights(candidate, errors)[0][self.fitted, :, None]).swapaxes(1, 2)
        W, g = weighted @ G, weighted @ errors[self.fitted, :, None]

        size = candidate.K.size + q
        curvature, pulls = np.zeros((size, size)), np.empty((len(rows), size))
        for part, J in sensitivities(candidate, signals, trace, rows, perturbations, self._pooled):
            J = np.hstack([J, np.broadcast_to(np.eye(q, size, size - q), (len(J), q, size))])
            curvature += J.reshape(-1, size).T @ (W[part] @ J).reshape(-1, size)
            pulls[part] = (g[part] * J).sum(axis=1)
        return curvature, pulls.sum(axis=0)

    def _unlogged_error(self, observer: Candidate) -> Array:
        cold, added = None, []
        for term, _, disturbance in self._parts:
            if isinstance(term, PapersCost):  # which knows of nothing but the logs
                return np.zeros(1)
            cold = after_cold_start(self._data, observer) if cold is None else cold
            error = (
                cold
                if disturbance is None
                else cold + under_constant_disturbance(disturbance, observer)
            )
            reach = term.reach(observer.dynamics)
            added.append(np.sum(reach @ error * reach, axis=1))
        return np.concatenate(added).clip(0)

    def _pool(self, values: Array) -> Array:
        return values.sum(axis=-1, keepdims=True) if self._pooled else values
