"""Steady Kalman gains: where a constant gain starts, and a quick way to score a large filter."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_discrete_are

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.linear import observability
from qnnobs.runtime.model.conditions import needing_a_varying_gain
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy.variances import Variances
from qnnobs.trainer.loss.objective import Replays
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate, Varying
from qnnobs.trainer.replay.replay import Signals, replay

_LARGE = 8  # states. A covariance costs their cube at each row, and a steady gain their square


def steady_gain(dynamics: Dynamics, noise: Variances, fading: float = 1.0) -> tuple[Array, Array]:
    """K = P C' S^-1 (n, p) and S = C P C' + R (p, p), or NaN where no P solves Riccati's equation.

    With `fading`, it is for a model that grows by that factor, so errors shrink at least as fast.
    """
    x, y = np.sqrt(noise.initial), np.sqrt(noise.outputs)
    A, B, C = dynamics.A * x / x[:, None], dynamics.B / x[:, None], dynamics.C * x / y[:, None]
    Q = np.diag(noise.states / x**2) + B * noise.inputs @ B.T
    try:
        P = solve_discrete_are(fading * A.T, C.T, (Q + Q.T) / 2, np.eye(len(y)))
    except ValueError:
        P = np.nan * Q
    S = C @ P @ C.T + np.eye(len(y))
    return np.linalg.solve(S, C @ P).T * x[:, None] / y, S * y * y[:, None]


def is_worthwhile(model: Model, signals: Signals) -> bool:
    """Whether `replays` will do: a large linear model, all seen, and seldom a gap."""
    settles = not is_nonlinear(model) and np.isnan(signals.y).mean(axis=0).max() < 0.1
    settles = settles and not needing_a_varying_gain(model)
    return bool(model.n > _LARGE and settles and not observability(model.A, model.C)[1])


def replays(filters: Sequence[Varying], signals: Signals) -> Replays:
    """As if each had settled. Each innovation is given those before it, as in the filter itself."""
    (N, p), model = signals.y.shape, filters[0].model
    now, (e, S) = np.empty((len(filters), N, model.n)), np.empty((2, len(filters), N, p))
    for i, member in enumerate(filters):
        assert member.values is not None
        dynamics = Dynamics.of_matrices(member.values, model.x0, model.u0)
        K, joint = steady_gain(dynamics, member.variances)
        trace = replay(Candidate(dynamics, K), signals)
        root = (
            np.linalg.cholesky(joint)
            if np.linalg.eigvalsh(np.nan_to_num(joint))[0] > 0
            else np.nan * joint
        )
        now[i], e[i], S[i] = (
            trace.current,
            trace.e @ np.linalg.inv(root).T * np.diag(root),
            np.diag(root) ** 2,
        )
    return Replays(filters, now, e, S)
