"""The two kinds of estimator, and the layout of constant gains K = [K_w, K_e]."""

from typing import Any, NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.linear import error_dynamics, spectral_radius, window_of
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy.gate import Gate
from qnnobs.runtime.policy.variances import Variances
from qnnobs.trainer.replay.dynamics import Dynamics

_FORGETS = 0.02  # a pole this fast leaves too little of a correction to recover it from A w


class Candidate(NamedTuple):
    """An observer, whose correction is w[k] = K z[k] for z = [w[k-1] ..., e[k] ...].

    Without M it corrects and then steps: x[k|k] = x + w, and x[k+1] = F(x[k|k], u).
    With M it has the paper's form: x[k|k] = x + M z, and x[k+1] = F(x, u) + w.
    """

    dynamics: Dynamics
    K: Array
    M: Array | None = None

    @property
    def window(self) -> int:
        return window_of(self.K, len(self.dynamics.C))

    @property
    def entry(self) -> Array:
        """(n, n), the effect of w[k] on x[k+1] at the operating point."""
        return self.dynamics.A if self.M is None else np.eye(len(self.K))

    @property
    def error_dynamics(self) -> Array:
        """At the operating point."""
        return error_dynamics(self.dynamics.A, self.dynamics.C, self.K, current=self.M is None)

    @property
    def radius(self) -> float:
        return spectral_radius(self.error_dynamics)

    def widened(self, window: int) -> "Candidate":
        p = len(self.dynamics.C)
        M = None if self.M is None else widened(self.M, p, window)
        return Candidate(self.dynamics, widened(self.K, p, window), M)


class Varying(NamedTuple):
    """An extended Kalman filter.

    While it is tuned, `values` stand in for the parameters of nonlinear equations, or else for the
    `matrices_of` a linear model.
    """

    model: Model
    variances: Variances
    gate: Gate | None = None
    values: Array | None = None

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics.of(self.model)

    def with_variances(self, **changes: Any) -> "Varying":
        return self._replace(variances=self.variances._replace(**changes))


def usable_gains(candidate: Candidate) -> Mask:
    """Which columns of K may be other than zero, so that `in_papers_form` can be taken."""
    (dynamics, K, M), n = candidate, len(candidate.K)
    linear = M is None and not dynamics.equations
    forgets = linear and np.abs(np.linalg.eigvals(dynamics.A)).min() < _FORGETS
    return np.arange(K.shape[1]) >= (candidate.window - 1) * n * forgets


def in_papers_form(candidate: Candidate) -> Candidate:
    """The same linear observer with its correction added after the step, so w becomes A w.

    A must be invertible unless the gains on past corrections are zero. Equations have no such form,
    and are returned as they are.
    """
    if candidate.M is not None or candidate.dynamics.equations:
        return candidate
    A, M, n = candidate.dynamics.A, candidate.K.copy(), len(candidate.K)
    for block in np.hsplit(M, n * np.arange(1, candidate.window))[:-1]:
        block[:] = np.linalg.solve(A.T, block.T).T if block.any() else 0
    return Candidate(candidate.dynamics, A @ M, M)


def trimmed(K: Array, p: int) -> Array:
    """The same observer in the shortest window that holds every gain that is not zero."""
    n, L = len(K), window_of(K, p)
    K_w, K_e = np.hsplit(K, [(L - 1) * n])
    while L > 1 and not (K_w[:, (L - 2) * n :].any() or K_e[:, (L - 1) * p :].any()):
        L -= 1
    return np.hstack([K_w[:, : (L - 1) * n], K_e[:, : L * p]])


def widened(K: Array, p: int, window: int) -> Array:
    """The same observer in a longer window: the new gains are zero."""
    n, L = len(K), window_of(K, p)
    K_w, K_e = np.hsplit(K, [(L - 1) * n])
    return np.hstack([K_w, np.zeros((n, (window - L) * n)), K_e, np.zeros((n, (window - L) * p))])


def with_memory(gain: Array, pole: float) -> Array:
    """A Luenberger gain (n, p) as w[k] = pole w[k-1] + gain (e[k] - pole e[k-1]).

    The pole cancels, so the observer is the same. But from here, one small change of a gain adds
    an integrator, which is what follows a steady error in the model.
    """
    return np.hstack([pole * np.eye(len(gain)), gain, -pole * gain])


def regressor_sizes(correction: Array, error: Array, window: int) -> Array:
    """The size of what each column of K multiplies, from those of w (n,) and e (p,)."""
    return np.concatenate([np.tile(correction, window - 1), np.tile(error, window)])
