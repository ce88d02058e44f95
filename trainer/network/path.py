"""The QNN's optimum for many labels and penalties at once, to choose among them quickly.

With f(z) = z^2, the SDP's penalty is the sum of the magnitudes of H's eigenvalues. So the
alternating direction method of multipliers solves it by shrinking them. What is chosen here is
then fitted by the SDP itself.
"""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.qnn.quadratic import layout

_STEPS, _RELAXATION = 40, 1.6


def optima(gram: Array, moments: Array, betas: Array, d: int) -> tuple[Array, Array]:
    """Each minimiser of mean((z'Hz - y)^2) + beta |H|*, as H = W' diag(v) W.

    For F = `features` of N rows z (d,) of about unit size, `gram` is F'F / N, and `moments` is
    Y'F / N for c labels. Returns v (c, betas, d) and W (c, betas, d, d).
    """
    rows, columns, factors = layout(d)
    inverse, pulls = np.linalg.inv(2 * gram + np.eye(len(gram))), 2 * moments[:, None]
    shrunk = dual = np.zeros((len(moments), len(betas), len(gram)))
    H = np.zeros((*dual.shape[:2], d, d))
    for _ in range(_STEPS):
        fitted = shrunk + _RELAXATION * ((pulls + shrunk - dual) @ inverse - shrunk)
        H[..., columns, rows] = (fitted + dual) / factors  # `eigh` reads the lower triangle
        values, vectors = np.linalg.eigh(H)
        v = np.sign(values) * (np.abs(values) - betas[:, None]).clip(0)
        shrunk = (vectors * v[..., None, :] @ vectors.mT)[..., rows, columns] * factors
        dual = dual + fitted - shrunk
    return v, vectors.mT
