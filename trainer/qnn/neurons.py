"""Recovering a network's hidden neurons from the cones of its SDP."""

import numpy as np

from qnnobs.runtime.common.arrays import Array


def square_neurons(Z1: Array, floor: float) -> tuple[Array, Array]:
    """Unit rows W (L, d) and weights v (L,) with Z1 = sum of v w w': its eigenvectors.

    These are the fewest neurons when the activation has no linear term. Weights no larger than
    `floor` are dropped.
    """
    values, vectors = np.linalg.eigh(Z1)
    kept = np.abs(values) > floor
    return vectors.T[kept], values[kept]


def cone_neurons(Z: Array, floor: float) -> tuple[Array, Array]:
    """Unit rows W (L, d) and weights v (L,) with Z = sum of v [w; 1] [w; 1]'.

    Z (d + 1, d + 1) is positive semidefinite with Z[d, d] = trace Z1, and L is its rank. A factor
    p of Z is a neuron when p'Gp = 0, for G = diag(I, -1). These forms sum to zero over the
    factors, so a positive and a negative one can always be rotated until the first is zero.
    """
    directions, sizes = square_neurons(Z, floor)
    factors = list(directions[sizes > 0] * np.sqrt(sizes[sizes > 0])[:, None])
    G = np.append(np.ones(len(Z) - 1), -1)
    done = []
    while len(factors) > 1:
        factors.sort(key=lambda factor: float(factor @ (G * factor)))
        p, q = factors.pop(), factors[0]
        pp, pq, qq = p @ (G * p), p @ (G * q), q @ (G * q)
        if pp > 0 > qq:
            t = -pp / (pq + np.copysign(np.sqrt(pq**2 - pp * qq), pq))
            p, factors[0] = (p + t * q) / np.hypot(1, t), (q - t * p) / np.hypot(1, t)
        done.append(p)
    neurons = np.reshape(done + factors, (-1, len(Z)))
    W = neurons[:, :-1] * np.sign(neurons[:, -1:])
    return W / np.linalg.norm(W, axis=1, keepdims=True), np.sum(neurons**2, axis=1) / 2
