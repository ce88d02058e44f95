"""The smoother of Rauch, Tung and Striebel: each state in the light of the later samples too."""

from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.model.constraints import confined
from qnnobs.trainer.replay import kernels, varying
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.replay.replay import Signals

_CHUNK = 4096  # rows whose covariances are unpacked at a time


class Smoothed(NamedTuple):
    """Each is (N, n)."""

    states: Array  # x[k|N]
    variances: Array  # of its error
    filtered: Array  # and of that of x[k|k]


def smoothed(member: Varying, signals: Signals, jumps: Mask | bool = False) -> Smoothed:
    """Nothing is carried back past a row (N,) where the state `jumps`.

    x[k|N] = x[k|k] + G[k] (x[k+1|N] - x[k+1]),    G[k] = P[k|k] F[k]' P[k+1]^-1
    P[k|N] = P[k|k] + G[k] (P[k+1|N] - P[k+1]) G[k]'
    """
    slots = ("prior", "now", "F", "U_now", "D_now", "U", "D", "surprise", "jumped")
    prior, now, F, *factors, surprise, jumped = varying.run_one(member, signals, *slots)
    N, n = now.shape
    # Nor does the recursion hold across a reset.
    lost = was_lost(member, surprise)
    reset = jumps | (jumped[:, 0] > 0) | lost | np.roll(lost, 1)
    linked = ~np.roll(reset | (signals.age == 0), -1)
    lead, variances, filtered = np.empty((3, N, n))
    later, w = np.zeros((n + 1, n)), np.roll(now - prior, -1, axis=0)
    for end in range(N, 0, -_CHUNK):
        rows = slice(max(end - _CHUNK, 0), end)
        U_now, D_now, U, D = (part[rows] for part in factors)
        U_now, U = varying.unit_uppers(U_now, n), varying.unit_uppers(U, n)
        P_now, P_next = U_now * D_now[:, None] @ U_now.mT, U * D[:, None] @ U.mT
        inverse = np.linalg.inv(U)
        G = (P_now @ F[rows].reshape(-1, n, n).mT @ inverse.mT) / D[:, None] @ inverse
        (gains,) = kernels.plain(np.nan_to_num(G, posinf=0, neginf=0) * linked[rows, None, None])
        kernels.smooth_backwards(gains, w[rows], P_now, P_next, later, lead[rows], variances[rows])
        filtered[rows] = np.diagonal(P_now, 0, 1, 2)
    # A difference of covariances can round to anything where the smoother knows far more.
    states = confined(member.model, now + lead)
    return Smoothed(states, np.clip(variances, 1e-12 * filtered, filtered), filtered)


def was_lost(member: Varying, surprise: Array) -> Mask:
    """(N,), the rows on which a filter with this `surprise` (N, 1) took itself for lost."""
    lost = member.variances.lost or np.inf
    return np.asarray((surprise[:, 0] == lost / 2) | (surprise[:, 0] >= lost))
