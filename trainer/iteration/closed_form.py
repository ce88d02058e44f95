"""The paper's formulas for a model that is exact."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import check_window
from qnnobs.runtime.formulas.linear import observability, observability_matrix, observer_radius
from qnnobs.runtime.model.model import Model


@dataclass(frozen=True, eq=False)
class ClosedForm:
    """The optimum of the discounted cost, for window L. It need not be stable.

    Attributes:
        M_w, M_y: (n, L n) and (n, L p). The state error is M [w[k-1] ... w[k-L], e[k-1] ... e[k-L]]
            for M = [M_w, M_y].
        P, H: (n, n), the Riccati solution, and H = M'PM.
        K: (n, (L - 1) n + L p), the gains, ordered as in Policy.
        spectral_radius: of the observer with these gains.
    """

    M_w: Array
    M_y: Array
    P: Array
    H: Array
    K: Array
    spectral_radius: float


def closed_form(model: Model, window: int | None = None) -> ClosedForm:
    """Solve P = C'QC + gamma A'PA - gamma^2 A'P (R + gamma P)^-1 PA, and derive H and K.

    The window is n by default, as in the paper. Raises InputError if the model has no Q, R and
    gamma, if the window is too short to reveal the state, or if the equation has no solution.
    """
    A, C, Q, R, gamma = model.A, model.C, model.Q, model.R, model.gamma
    if Q is None or R is None or gamma is None:
        raise InputError("the closed form needs Q, R and gamma. Give all three in the model")
    window = check_window(model.n if window is None else window, model.n, model.p)
    check_reveals_state(model, window)
    M_w, M_y = reconstruction(A, C, window)
    P = riccati(A, C, Q, R, gamma)
    M = np.hstack([M_w, M_y])
    H = M.T @ P @ M
    K = improved_gains(H, R, gamma)
    return ClosedForm(M_w, M_y, P, H, K, observer_radius(A, C, K))


def check_reveals_state(model: Model, window: int) -> None:
    if window < (needed := observability(model.A, model.C)[0]):
        raise InputError(f"window {window} is too short to reveal the state. Use {needed} or more")


def reconstruction(A: Array, C: Array, L: int) -> tuple[Array, Array]:
    """Lemma 1: M_y = A^L O^+ and M_w = -[I, A, ..., A^(L-1)] - M_y T."""
    powers = observability_matrix(A, np.eye(len(A)), L + 1)
    _, left_inverse, T = _window_equation(A, C, L)
    M_y = powers[L] @ left_inverse
    return -np.hstack(list(powers[:L])) - M_y @ T, M_y


def nearest_exact_window(A: Array, C: Array, L: int) -> Array:
    """The projection that keeps a window's w, and moves its e to the nearest possible one."""
    seen, left_inverse, T = _window_equation(A, C, L)
    fit = seen @ left_inverse
    return np.block([[np.eye(T.shape[1]), 0 * T.T], [T - fit @ T, fit]])


def _window_equation(A: Array, C: Array, L: int) -> tuple[Array, Array, Array]:
    """O, O^+ and T in [e[k-1] ... e[k-L]] = O (state error at k - L) + T [w[k-1] ... w[k-L]]."""
    blocks = observability_matrix(A, C, L)
    seen = np.vstack(list(blocks[::-1]))
    T = np.block([[-blocks[j - i - 1] if j > i else 0 * C for j in range(L)] for i in range(L)])
    sizes = np.linalg.norm(seen, axis=0)  # so that a state in small units is not taken for rounding
    return seen, np.linalg.pinv(seen / sizes) / sizes[:, None], T


def riccati(A: Array, C: Array, Q: Array, R: Array, gamma: float) -> Array:
    """The discounted P (n, n): the usual Riccati equation for sqrt(gamma) A and sqrt(gamma) I."""
    sizes = np.sqrt(np.diag(R))
    A, C, R = A * sizes[:, None] / sizes, C / sizes, R / np.outer(sizes, sizes)
    weight = C.T @ Q @ C
    try:
        root = np.sqrt(gamma)
        P = solve_discrete_are(root * A, root * np.eye(len(A)), (weight + weight.T) / 2, R)
    except ValueError:
        raise InputError("the Riccati equation has no solution. Weight every output in Q") from None
    return np.asarray(P * np.outer(sizes, sizes))


def improved_gains(H: Array, R: Array, gamma: float) -> Array:
    """The improvement step: K = -gamma (R + gamma H11)^-1 [H_w, H_y], with H11 the first n x n."""
    n = len(R)
    return np.asarray(-gamma * np.linalg.solve(R + gamma * H[:n, :n], H[:n, n:]), np.float64)
