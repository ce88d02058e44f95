"""The stability margin, as a smooth charge that grows without bound at the margin.

    charge = log trace X,   X = I + G X G',   G = F / max_radius

F is the observer's error dynamics, with each signal in units of its typical size. So the charge
also rises with overshoot from a cold start, which is what large, cancelling gains cause.
"""

import math

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.loss.objective import Quadratic, Replays, slopes
from qnnobs.trainer.replay.gains import Candidate


class Margin:
    """For the typical sizes (n,) of a state error and (p,) of e."""

    def __init__(self, state: Array, error: Array, max_radius: float) -> None:
        self._state, self._error, self.max_radius = state, error, max_radius

    def charge(self, candidate: Candidate) -> float:
        """Infinite for an observer outside the margin."""
        X = gramian(self._scaled(candidate))
        return math.inf if X is None else math.log(np.trace(X) / len(X))

    def losses(self, replays: Replays) -> Array:
        return np.array([*map(self.charge, replays.observers)])

    def quadratic(self, replays: Replays, steps: Array) -> Quadratic:
        """Near the margin the charge is -log(distance), whose curvature is its slope squared."""
        g = slopes(self.losses(replays), steps)
        return Quadratic(g @ g.T / 2, -g[:, 0] / 2, 0 * g @ g.T)

    def _scaled(self, candidate: Candidate) -> Array:
        L = candidate.window
        sizes = np.concatenate([self._state] * L + [self._error] * (L - 1))
        return np.asarray(candidate.error_dynamics * sizes / sizes[:, None] / self.max_radius)


def gramian(G: Array, X: Array | None = None) -> Array | None:
    """The sum of G^k X G^k' over k, by repeated squaring; None if it diverges. X defaults to I."""
    X = np.eye(len(G)) if X is None else X
    for _ in range(40):
        size = np.vdot(G, G)
        if size < 1e-10:
            return X
        if not size < 1e30:
            break
        X, G = X + G @ X @ G.T, G @ G
    return None
