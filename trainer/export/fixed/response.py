"""How the exact observer answers its signals, from which ranges and trials are worked out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.linear import error_dynamics, settling_samples
from qnnobs.runtime.policy.policy import Policy

_LONGEST = 8000  # samples of a response that are followed


class Response(NamedTuple):
    """The observer as one linear system, about the operating point and with no reading missing.

    With v = [u, y] and s as in `error_dynamics`:

        s[k+1]                     = F s[k] + G v[k]
        [x[k|k], x[k+1], w[k], e[k]] = H s[k] + J v[k]
    """

    F: Array
    G: Array
    H: Array
    J: Array
    settling: int

    def run(self, x: Array, v: Array) -> Array:
        """The results (N, runs, 3 n + p) of signals (N, runs, m + p), from x (runs, n)."""
        s = np.zeros((*v.shape[:2], len(self.F)))
        s[0, :, : x.shape[1]], pushes = x, v @ self.G.T
        for k in range(len(v) - 1):
            s[k + 1] = s[k] @ self.F.T + pushes[k]
        return np.asarray(s @ self.H.T + v @ self.J.T)

    def at(self, z: complex) -> Array:
        """The transfer matrix from v to the results."""
        return np.asarray(
            self.H @ np.linalg.solve(z * np.eye(len(self.F)) - self.F, self.G) + self.J
        )

    def dying_away(self, s: Array) -> Iterator[Array]:
        """The results' sizes at each sample, for each column of first values s."""
        for _ in range(min(2 * self.settling + len(s), _LONGEST)):
            yield np.abs(self.H @ s)
            s = self.F @ s

    def worst_case(self, sizes: Array) -> Array:
        """The most that signals within `sizes` (m + p,) can make of each result."""
        return np.asarray(sum(self.dying_away(self.G), np.abs(self.J)) @ sizes)

    def cold_start(self, sizes: Array) -> Array:
        """The most that a first estimate, out by `sizes` (n,), can add to each result."""
        first = np.eye(len(self.F))[:, : len(sizes)]
        return np.asarray(np.max([size @ sizes for size in self.dying_away(first)], axis=0))

    def spread(self, noise: Array) -> Array:
        """The RMS of each result, for white noise of RMS `noise` (m + p,) on the signals."""
        F, P = self.F, self.G * noise**2 @ self.G.T
        for _ in range(50):  # each pass doubles the samples summed
            F, P = F @ F, P + F @ P @ F.T
        return np.sqrt(np.abs(np.diag(self.H @ P @ self.H.T)) + self.J**2 @ noise**2)


def response_of(policy: Policy) -> Response:
    model, past = policy.model, policy.window - 1
    n, m, p = model.n, model.m, model.p
    F = error_dynamics(model.A, model.C, policy.K)
    x, old_w, old_e, u, y = np.split(np.eye(len(F) + m + p), np.cumsum([n, past * n, past * p, m]))
    e = y - model.C @ x - model.D @ u
    z = np.vstack([old_w, e, old_e])
    w = policy.K @ z
    following = model.A @ x + model.B @ u + w
    moved = [following, np.vstack([w, old_w])[: past * n], np.vstack([e, old_e])[: past * p]]
    H, J = np.hsplit(np.vstack([x + policy.M @ z, following, w, e]), [len(F)])
    settling = int(settling_samples(policy.spectral_radius))
    return Response(F, np.vstack(moved)[:, len(F) :], H, J, settling)
