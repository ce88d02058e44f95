"""The stability margin, as a smooth charge that grows without bound at the margin.

    charge = log trace X,   X = I + G X G',   G = F / max_radius

F is the observer's error dynamics, with each signal in units of its typical size. So the charge
also rises with overshoot from a cold start, which is what large, cancelling gains cause.
"""

import math

import numpy as np

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.linear import error_dynamics, window_of
from qnnobs.trainer.replay.gains import Candidate


class Margin:
    """For outputs C (p, n), and the typical sizes (n,) of a state error and (p,) of e."""

    def __init__(self, C: Array, state: Array, error: Array, max_radius: float) -> None:
        self._C, self._state, self._error, self.max_radius = C, state, error, max_radius

    def charge(self, candidate: Candidate) -> float:
        """Infinite for an observer outside the margin."""
        X = _gramian(self._scaled(candidate)[0])
        return math.inf if X is None else math.log(np.trace(X) / len(X))

    def gradient(self, candidate: Candidate) -> tuple[Array, Array]:
        """The charge's derivatives with respect to A and K, for an observer inside the margin."""
        G, sizes = self._scaled(candidate)
        X, Y = _gramian(G), _gramian(G.T)
        assert X is not None and Y is not None
        by_F = 2 * Y @ G @ X / np.trace(X) / self.max_radius * sizes / sizes[:, None]

        # w[k] enters the next x and the newest stored w; it reads the stored w, -C x, and stored e.
        p, n = self._C.shape
        stored = (window_of(candidate.K, p) - 1) * n
        by_w = by_F[:n] + (by_F[n : 2 * n] if stored else 0)
        by_x, by_old_w, by_old_e = np.hsplit(by_w, [n, n + stored])
        return by_F[:n, :n], np.hstack([by_old_w, -by_x @ self._C.T, by_old_e])

    def _scaled(self, candidate: Candidate) -> tuple[Array, Array]:
        L = window_of(candidate.K, len(self._C))
        sizes = np.concatenate([self._state] * L + [self._error] * (L - 1))
        F = error_dynamics(candidate.A, self._C, candidate.K)
        return F * sizes / sizes[:, None] / self.max_radius, sizes


def _gramian(G: Array) -> Array | None:
    """The sum of G^k G^k' over k, by repeated squaring; None where it diverges."""
    X = np.eye(len(G))
    for _ in range(40):
        size = np.vdot(G, G)
        if size < 1e-10:
            return X
        if not size < 1e30:
            break
        X, G = X + G @ X @ G.T, G @ G
    return None
