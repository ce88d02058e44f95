"""Either kind of estimator on the logs, and the smoother of a Kalman filter."""

from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.linear import spectral_radius
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.replay import kernels, varying
from qnnobs.trainer.replay.gains import Candidate, Varying
from qnnobs.trainer.replay.replay import Signals, Trace, replay

Estimator = Candidate | Varying
_CHUNK = 4096  # rows whose covariances are unpacked at a time


def trace_of(estimator: Estimator, signals: Signals) -> Trace:
    if isinstance(estimator, Candidate):
        return replay(estimator, signals)
    prior, now = varying.run_one(estimator, signals, "prior", "now")
    e = shortest(signals.y - estimator.dynamics.measure(prior, signals.u), signals.periods)
    return Trace(np.hstack([prior, now - prior, np.where(np.isfinite(e), e, 0), now]), now.shape[1])


class Smoothed(NamedTuple):
    """Each is (N, n)."""

    states: Array  # x[k|N]
    variances: Array  # of its error
    filtered: Array  # and of that of x[k|k]


def smoothed(member: Varying, signals: Signals) -> Smoothed:
    """The states in the light of the later samples too, by Rauch, Tung and Striebel.

    x[k|N] = x[k|k] + G[k] (x[k+1|N] - x[k+1]),    G[k] = P[k|k] F[k]' P[k+1]^-1
    P[k|N] = P[k|k] + G[k] (P[k+1|N] - P[k+1]) G[k]'
    """
    slots = ("prior", "now", "F", "U_now", "D_now", "U", "D")
    prior, now, F, *factors = varying.run_one(member, signals, *slots)
    (N, n), left = now.shape, signals.left
    lead, variances, filtered = np.empty((3, N, n))
    later, w = np.zeros((n + 1, n)), np.roll(now - prior, -1, axis=0)
    for end in range(N, 0, -_CHUNK):
        rows = slice(max(end - _CHUNK, 0), end)
        U_now, D_now, U, D = (part[rows] for part in factors)
        U_now, U = varying.unit_uppers(U_now, n), varying.unit_uppers(U, n)
        P_now, P_next = U_now * D_now[:, None] @ U_now.mT, U * D[:, None] @ U.mT
        inverse = np.linalg.inv(U)
        G = (P_now @ F[rows].reshape(-1, n, n).mT @ inverse.mT) / D[:, None] @ inverse
        G = np.nan_to_num(G, posinf=0, neginf=0) * (left[rows] > 0)[:, None, None]
        (gains,) = kernels.plain(G)
        kernels.smooth_backwards(gains, w[rows], P_now, P_next, later, lead[rows], variances[rows])
        filtered[rows] = np.diagonal(P_now, 0, 1, 2)
    # A difference of covariances can round to anything where the smoother knows far more.
    return Smoothed(now + lead, np.clip(variances, 1e-12 * filtered, filtered), filtered)


def contraction(member: Varying, signals: Signals) -> float:
    """The share of its slowest error that a filter keeps at each sample, as a mean along a run.

    For a gain that settles, this is the spectral radius. The error moves by F P[k|k] P[k]^-1.
    """
    run = int(np.diff(signals.bounds).argmax())
    first = int(signals.bounds[run])
    rows = slice(first, min(first + _CHUNK, int(signals.bounds[run + 1])))
    bounds, n = np.array([0, rows.stop - first]), signals.initial.shape[1]
    part = Signals(
        signals.u[rows], signals.y[rows], signals.periods, bounds, signals.initial[[run]]
    )
    F, U_now, D_now, U, D = varying.run_one(member, part, "F", "U_now", "D_now", "U", "D")
    U_now, inverse = varying.unit_uppers(U_now, n), np.linalg.inv(varying.unit_uppers(U, n))
    P_now, information = U_now * D_now[:, None] @ U_now.mT, inverse.mT / D[:, None] @ inverse
    steps = (F.reshape(-1, n, n) @ P_now)[1:] @ information[:-1]
    steps = steps[len(steps) // 4 :]  # past the start, when the gain is high
    product, logarithm = np.eye(n), 0.0
    for step in steps:
        size = float(np.abs(product := step @ product).max()) or 1e-300
        product, logarithm = product / size, logarithm + np.log(size)
    logarithm += np.log(spectral_radius(product) + 1e-300)
    return float(np.nan_to_num(np.exp(logarithm / max(len(steps), 1)), nan=1.0))
