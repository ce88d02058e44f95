"""The paper's cost: the sum of gamma^k (e'Qe + w'Rw)."""

from typing import NamedTuple

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.qnn.quadratic import quadratic_form


class Weights(NamedTuple):
    Q: Array
    R: Array
    gamma: float


def stage_costs(Q: Array, R: Array, e: Array, w: Array) -> Array:
    """e'Qe + w'Rw for each row of e (N, p) and w (N, n); shape (N,)."""
    return quadratic_form(Q, e) + quadratic_form(R, w)
