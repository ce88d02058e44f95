"""The figure by which candidates are compared, and which refinement minimises.

    loss = sum over terms of share * log(mean square of the term's residuals)

Logarithms make each term count by its relative change, so none needs a weight in any unit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.arrays import Array, Mask
from qnnobs.runtime.linear import observability
from qnnobs.runtime.model import Model
from qnnobs.trainer.learn.cost import Weights
from qnnobs.trainer.replay.dataset import Dataset, age
from qnnobs.trainer.replay.replay import Trace

_MINOR_SHARE = 0.3  # beside 1 for the outputs


class Term(NamedTuple):
    """Residuals r[k] = target[k] - G [x[k], w[k], e[k]]; zero where the target is NaN."""

    G: Array  # (c, 2n + p)
    target: Array  # (N, c)
    share: float
    floor: float  # a mean square below this is rounding, and no improvement


@dataclass(frozen=True, eq=False)
class Objective:
    G: Array  # (c, 2n + p), all terms stacked
    target: Array  # (N, c), zero where there is none
    known: Mask  # (N, c)
    member: Array  # (c, terms), one where a residual belongs to a term
    shares: Array  # (terms,), summing to one
    floors: Array  # (terms,)

    @classmethod
    def of(cls, terms: list[Term]) -> "Objective":
        G, targets, shares, floors = zip(*terms, strict=True)
        target = np.hstack(targets)
        known = np.isfinite(target)
        member = np.repeat(np.eye(len(terms)), [len(part) for part in G], axis=0)
        scaled = np.array(shares) / sum(shares)
        return cls(
            np.vstack(G), np.where(known, target, 0), known, member, scaled, np.array(floors)
        )

    def residuals(self, trace: Trace) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray((self.target - trace.table @ self.G.T) * self.known)

    def mean_squares(self, residuals: Array, rows: Mask) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(
                rows @ residuals**2 @ self.member / np.count_nonzero(rows) + self.floors
            )

    def loss(self, residuals: Array, rows: Mask) -> float:
        """The loss over `rows`; infinite for a replay that blew up."""
        loss = float(self.shares @ np.log(self.mean_squares(residuals, rows)))
        return loss if np.isfinite(loss) else np.inf


def output_terms(data: Dataset, resolution: Array) -> list[Term]:
    """A term for each output's error: together, their geometric mean."""
    p, n = data.signals.C.shape
    G, zero = np.eye(p, 2 * n + p, 2 * n), 0 * data.signals.y
    return [Term(G[[i]], zero[:, [i]], 1 / p, resolution[i] ** 2) for i in range(p)]


def cost_term(data: Dataset, weights: Weights, resolution: Array) -> Term:
    """The paper's cost, e'Qe + w'Rw."""
    p, n = data.signals.C.shape
    G = np.zeros((n + p, 2 * n + p))
    G[:n, n : 2 * n], G[n:, 2 * n :] = _root(weights.R), _root(weights.Q)
    return Term(
        G, np.zeros((len(data.scored), n + p)), 1, float(np.diag(weights.Q) @ resolution**2)
    )


def reference_terms(data: Dataset, hidden: list[int]) -> list[Term]:
    """A term for each state with a reference. Hidden ones count most: they have no other check."""
    p, n = data.signals.C.shape
    G, states, terms = np.eye(n, 2 * n + p), np.flatnonzero(data.referenced), []
    for i in states:
        peers = sum((j in hidden) == (i in hidden) for j in states)
        share = (1 if i in hidden else _MINOR_SHARE) / peers
        floor = 1e-18 * np.nanmean(data.references[:, i] ** 2) + 1e-200
        terms.append(Term(G[[i]], data.references[:, [i]], share, floor))
    return terms


def forecast_terms(data: Dataset, model: Model, resolution: Array) -> list[Term]:
    """Terms for y[k+j] less the model's forecast from x[k], for the next few samples j.

    A window can track the outputs while its hidden states are nonsense. A state that also
    forecasts the outputs cannot be. For an exact model the Kalman filter minimises all of these at
    once, so they add no bias.
    """
    _, u, y, bounds, _ = data.signals
    p, n = model.C.shape
    left = np.repeat(np.diff(bounds), np.diff(bounds)) - 1 - age(bounds)
    steps = observability(model.A, model.C)[0] - 1  # the fewest that bring every state into view
    terms, power, driven = [], np.eye(n), np.zeros((len(y), n))
    for j in range(1, steps + 1):
        power, driven = model.A @ power, driven @ model.A.T + np.roll(u, 1 - j, axis=0) @ model.B.T
        target = np.roll(y, -j, axis=0) - driven @ model.C.T
        target[left < j] = np.nan
        G = np.pad(model.C @ power, ((0, 0), (0, n + p)))
        share = _MINOR_SHARE / p / steps
        terms += [Term(G[[i]], target[:, [i]], share, resolution[i] ** 2) for i in range(p)]
    return terms


def _root(weight: Array) -> Array:
    """S with S'S = weight."""
    sizes = np.sqrt(np.diag(weight))
    safe = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(weight / np.outer(safe, safe))
    return np.asarray(np.sqrt(values.clip(0))[:, None] * vectors.T * sizes)
