"""The stability margin, as a smooth charge that grows without bound at the margin.

    charge = log trace X,   X = I + G X G',   G = F / max_radius

F is the observer's error dynamics, with each signal in units of its typical size. So the charge
also rises with overshoot from a cold start, which is what large, cancelling gains cause.
"""

import math
from collections.abc import Sequence

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.sensitivity import STEP


class Margin:
    """For the typical sizes (n,) of a state error and (p,) of e."""

    def __init__(self, state: Array, error: Array, max_radius: float) -> None:
        self._state, self._error, self.max_radius = state, error, max_radius

    def charge(self, candidate: Candidate) -> float:
        """Infinite for an observer outside the margin."""
        X = gramian(self._scaled(candidate)[0])
        return math.inf if X is None else math.log(np.trace(X) / len(X))

    def gradient(self, candidate: Candidate, perturbed: Sequence[Dynamics]) -> Array:
        """The charge's derivatives by K's rows and then theta, inside the margin."""
        G, sizes = self._scaled(candidate)
        X, Y = gramian(G), gramian(G.T)
        assert X is not None and Y is not None
        by_G = 2 * Y @ G @ X / np.trace(X)
        moved = (self._scaled(candidate._replace(dynamics=other))[0] for other in perturbed)
        by_theta = [np.vdot(by_G, other - G) / STEP for other in moved]

        # w[k] enters the next x and the newest stored w; it reads the stored w, -C x, and stored e.
        by_F, C, n = (
            by_G / self.max_radius * sizes / sizes[:, None],
            candidate.dynamics.C,
            len(self._state),
        )
        stored = (candidate.window - 1) * n
        by_w = candidate.entry.T @ by_F[:n] + (by_F[n : 2 * n] if stored else 0)
        by_x, by_old_w, by_old_e = np.hsplit(by_w, [n, n + stored])
        return np.append(np.hstack([by_old_w, -by_x @ C.T, by_old_e]), by_theta)

    def _scaled(self, candidate: Candidate) -> tuple[Array, Array]:
        L = candidate.window
        sizes = np.concatenate([self._state] * L + [self._error] * (L - 1))
        return candidate.error_dynamics * sizes / sizes[:, None] / self.max_radius, sizes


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
