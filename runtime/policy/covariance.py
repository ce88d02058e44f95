"""A covariance as P = U D U', with U unit upper triangular and D diagonal.

D is only ever multiplied by ratios of positive sums, so P stays positive in any precision. The
functions take floats, or the `Value`s of a routine.
"""

from typing import Any

import numpy as np

from qnnobs.runtime.formulas.routines import Values, is_zero


def unit_upper(entries: Values, n: int) -> Values:
    """U (n, n), from its entries above the diagonal, row by row."""
    U = np.eye(n).astype(object)
    U[np.triu_indices(n, 1)] = entries
    return U


def above_diagonal(U: Values) -> Values:
    return np.asarray(U[np.triu_indices(len(U), 1)])


def variance_along(U: Values, D: Values, H: Values) -> Any:
    """H P H', for one row H (n,)."""
    f = H @ U
    return f @ (D * f)


def after_reading(U: Values, D: Values, H: Values, R: Any, e: Any) -> tuple[Values, Values, Values]:
    """Bierman's update for one reading, with Jacobian H (n,), variance R and innovation e.

    With K = P H' / (H P H' + R), it returns the correction K e, and the U and D of P - K H P.
    """
    f = H @ U
    v = D * f
    U, D, PH, total = U.copy(), D.copy(), v.copy(), R
    for j in range(len(D)):
        if not is_zero(f[j]):
            before, total = total, total + f[j] * v[j]
            D[j] = D[j] * (before / total)
            U[:j, j], PH[:j] = U[:j, j] - PH[:j] * (f[j] / before), PH[:j] + U[:j, j] * v[j]
    return PH * (e / total), U, D


def factors_of(W: Values, weights: Values) -> tuple[Values, Values]:
    """The U and D of W diag(weights) W', for W (n, k), by Thornton's weighted Gram-Schmidt.

    With W = [F U, G] and weights [D, Q], that is F P F' + G Q G'.
    """
    W, U, D = W.copy(), np.eye(len(W)).astype(object), np.zeros(len(W), object)
    for j in reversed(range(len(W))):
        weighted = weights * W[j]
        D[j] = weighted @ W[j]
        for i in range(j):
            U[i, j] = (W[i] @ weighted) / D[j]
            W[i] = W[i] - W[j] * U[i, j]
    return U, D
