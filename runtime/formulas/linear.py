"""Discretisation, observability and stability, as pure functions of matrices."""

import math
from contextlib import suppress
from itertools import pairwise

import numpy as np

from qnnobs.runtime.common.arrays import Array

# Nearer to the unit circle than this, rounding decides which side a pole is on.
STABLE_RADIUS = 1 - 1e-12
_FAST_POLE = 0.5  # dividing by a slower pole at most doubles a gain


def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Discretise: [[Ad, Bd], [0, I]] = expm([[A, B], [0, 0]] dt), for A (n, n) and B (n, m)."""
    from scipy.linalg import expm  # slow to import, and a stored policy is already discrete

    n, m = B.shape
    rates, same = np.block([[A, B], [np.zeros((m, n + m))]]), np.eye(n + m)
    # Where no chain of rates leads, rounding must not pass for a coupling.
    linked = (rates != 0) @ np.linalg.matrix_power((rates != 0) | (same > 0), n)
    with np.errstate(all="ignore"):
        held = np.where(linked, expm(rates * dt), same)
    return held[:n, :n], held[:n, n:]


def observability_matrix(A: Array, C: Array, samples: int) -> Array:
    """[C, C A, ..., C A^(samples-1)], of shape (samples, p, n)."""
    blocks = [C]
    for _ in range(samples - 1):
        blocks.append(blocks[-1] @ A)
    return np.array(blocks)


def observability(A: Array, C: Array) -> tuple[int, list[int]]:
    """How many samples of y reveal all that can be seen of x, and the states that cannot be."""
    samples, basis, _ = _observable_subspace(A, C)
    return samples, np.flatnonzero(1 - np.sum(basis**2, axis=0) > 1e-6).tolist()


def undetectable(A: Array, C: Array) -> list[int]:
    """The states that take part in a mode which y cannot reveal, and which grows exponentially."""
    _, basis, scale = _observable_subspace(A, C)
    unseen = np.linalg.svd(basis)[2][len(basis) :] if len(basis) else np.eye(len(A))
    poles, modes = np.linalg.eig(unseen @ (A * scale[:, None] / scale) @ unseen.T)
    # Rounding scatters the poles of a chain of integrators, but never in the same way twice.
    genuine = np.abs(poles[:, None] - np.linalg.eigvals(A)).min(axis=1) < 1e-2 * (abs(poles) - 1)
    shares = np.abs(unseen.T @ modes[:, genuine & (np.abs(poles) > 1 + 1e-9)])
    return [i for i, row in enumerate(shares) if (row > 1e-3).any()]


def _observable_subspace(A: Array, C: Array) -> tuple[int, Array, Array]:
    """The samples that reveal it, its basis, and the scale (n,) of each state in that basis.

    Builds an orthonormal basis of the rows of C, C A, ..., which keeps its accuracy where the rank
    of the observability matrix would not: at fast sampling, and in ill-matched units.
    """
    A, rows, scale = _equilibrated(A, C)
    n, samples = len(A), 0
    basis = np.zeros((0, n))
    while len(basis) < n:
        for _ in range(2):  # the second pass removes the rounding of the first
            rows = rows - rows @ basis.T @ basis
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        new = directions[sizes > 1e-9]
        if not len(new):
            break
        basis, rows, samples = np.vstack([basis, new]), new @ A, samples + 1
    return samples, basis, scale


def _equilibrated(A: Array, C: Array) -> tuple[Array, Array, Array]:
    """A pair with entries near one, and the state scaling under which it sees the same."""
    n = len(A)
    shifted = A - np.trace(A) / n * np.eye(n)
    shifted[np.abs(shifted) < 1e-13 * np.diag(np.abs(np.diag(A)))] = 0
    shifted /= spectral_radius(np.abs(shifted)) or 1
    reach = observability_matrix(np.abs(shifted), np.abs(C), n).max(axis=0)
    reach /= _nonzero(reach.max(axis=1))[:, None]
    scale = _nonzero(reach.max(axis=0))
    C = C / scale
    return shifted * scale[:, None] / scale, C / _nonzero(np.abs(C).max(axis=1))[:, None], scale


def _nonzero(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def window_of(K: Array, p: int) -> int:
    """The window L of gains K, which have shape (n, (L - 1) n + L p)."""
    n, columns = K.shape
    return int((columns + n) // (n + p))


def error_dynamics(A: Array, C: Array, K: Array, *, current: bool = False) -> Array:
    """The matrix F in s[k+1] = F s[k], the observer with u and y at zero.

    s[k] = [x[k], w[k-1] ... w[k-L+1], e[k-1] ... e[k-L+1]], so F has n + (L - 1)(n + p) rows.
    x[k+1] = A x[k] + w[k]; or with `current`, as for a model with equations, A (x[k] + w[k]).
    """
    p, n = C.shape
    past = window_of(K, p) - 1
    s = np.eye(n + past * (n + p))
    x, old_w, old_e = s[:n], s[n : n + past * n], s[n + past * n :]
    errors = np.vstack([-C @ x, old_e])
    w = K @ np.vstack([old_w, errors])
    following = A @ (x + w) if current else A @ x + w
    return np.vstack([following, np.vstack([w, old_w])[: past * n], errors[: past * p]])


def spectral_radius(F: Array) -> float:
    """The largest eigenvalue magnitude; infinite for a matrix that is not finite."""
    return float(np.abs(np.linalg.eigvals(F)).max()) if np.isfinite(F).all() else math.inf


def observer_radius(A: Array, C: Array, K: Array, *, current: bool = False) -> float:
    """The spectral radius of `error_dynamics`. The observer is stable below one."""
    with np.errstate(all="ignore"):
        return spectral_radius(error_dynamics(A, C, K, current=current))


def settling_samples(radius: float) -> float:
    """Samples until the slowest mode falls to 2 %: log 0.02 / log radius, and at least one."""
    if radius >= 1:
        return math.inf
    return max(1.0, math.log(0.02) / math.log(max(radius, 1e-300)))


def current_gains(A: Array, C: Array, K: Array) -> Array:
    """M in x[k|k] = x[k] + M z, for a predictor whose correction is w = K z. It has K's shape.

    M = A^-1 K, which for a Kalman gain is the filter's update. But a mode that dies within a sample
    keeps no trace of x[k], and dividing by its pole blows up whatever K holds for other reasons.
    So where A^-1 K overshoots the reading, the fastest modes take their share of w undivided, as
    few of them as will do. Nothing here depends on the states' units.
    """
    identity = np.eye(len(A))
    poles = np.sort(np.append(np.abs(np.linalg.eigvals(A)), 1))
    cuts = [(a + b) / 2 for a, b in pairwise(poles) if a < _FAST_POLE and b > 1.1 * a + 1e-13]
    best, least = K, math.inf
    for cut in (0, *cuts):
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            slowed = A + (identity - A) @ _modes_inside(A, cut) if cut else A
            # The condition number in the best units: past this, rounding would choose M.
            if spectral_radius(np.abs(np.linalg.inv(slowed)) @ np.abs(slowed)) < 1e13:
                M = np.linalg.solve(slowed, K)
                if (overshoot := _overshoot(C, M)) < least:
                    best, least = M, overshoot
        if least <= 1 + 1e-6:
            break
    return best


def _modes_inside(A: Array, radius: float) -> Array:
    """The projector onto A's modes with poles inside `radius`, by the matrix sign function."""
    identity = np.eye(len(A))
    sign = np.linalg.solve(A - radius * identity, A + radius * identity)
    for _ in range(40):
        sign = (sign + np.linalg.inv(sign)) / 2
    return (identity - sign) / 2


def _overshoot(C: Array, M: Array) -> float:
    """At most 1 if an update leaves less output error than it found, and magnifies no old term."""
    p, n = C.shape
    L = window_of(M, p)
    on_w, on_e = M[:, : (L - 1) * n], C @ M[:, (L - 1) * n :]
    blocks = [on_w[:, i * n : (i + 1) * n] for i in range(L - 1)] + np.hsplit(on_e, L)
    blocks[L - 1] = np.eye(p) - blocks[L - 1]
    return max(map(spectral_radius, blocks))
