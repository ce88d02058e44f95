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


def after_reading(PH: Values, S: Any, f: Any, u: Values, d: Any) -> tuple[Values, Any, Values, Any]:
    """Bierman's update of column j, for one reading with Jacobian H. It returns all but f again.

    f is entry j of H U, u (j,) that column of U above the diagonal, and d is D[j]. Begun with no PH
    and with S = R, the last column leaves P H', H P H' + R, and the factors of P - P H' H P / S.
    """
    if is_zero(f):
        return np.append(PH, 0.0), S, u, d
    v = d * f
    total = S + f * v
    return np.append(PH + u * v, v), total, u - PH * (f / S), d * (S / total)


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


def rotated(weight: Any, a: Values, u: Values, d: Any) -> tuple[Any, Values, Values, Any]:
    """Gentleman's rotation, which moves the last entry of a column a (j + 1,) into the factors.

    With u (j,) the entries above the diagonal in column j of U, and d = D[j], it returns the four
    again, with a one entry shorter. weight a a' + d [u; 1] [u; 1]' stays the same.
    """
    pull = weight * a[-1]
    total = d + pull * a[-1]
    kept = d / total
    return weight * kept, a[:-1] - u * a[-1], u * kept + a[:-1] * (pull / total), total
