"""The model that a constant gain runs."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.equations import Equations
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.runtime.model.model import Model


@dataclass(frozen=True, eq=False)
class Dynamics:
    """x[k+1] = A x + B u + drift and y = C x + D u + offset, in absolute values.

    With `equations`, those are run instead, and the matrices are only their linearisation.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    drift: Array
    offset: Array
    equations: Equations | None = None

    @staticmethod
    @lru_cache(maxsize=8)
    def of(model: Model) -> "Dynamics":
        equations, x0, u0 = model.equations, model.x0, model.u0
        if equations and not is_nonlinear(model):
            return Dynamics(*equations.discrete())
        A, B, C, D = model.A, model.B, model.C, model.D
        x1, y0 = (
            (equations.advance(x0, u0), equations.measure(x0, u0)) if equations else (x0, model.y0)
        )
        return Dynamics(A, B, C, D, x1 - A @ x0 - B @ u0, y0 - C @ x0 - D @ u0, equations)

    @staticmethod
    def of_matrices(matrices: Array, x0: Array, u0: Array) -> "Dynamics":
        """From [[A, B, drift], [C, D, y0]] about an operating point."""
        n, slopes = len(x0), matrices[:, :-1]
        constant = matrices[:, -1] - slopes @ np.append(x0, u0)
        (A, B), (C, D) = (np.hsplit(rows, [n]) for rows in np.vsplit(slopes, [n]))
        return Dynamics(A, B, C, D, x0 + constant[:n], constant[n:])

    def linearised(self) -> "Dynamics":
        return replace(self, equations=None)

    def advance(self, x: Array, u: Array) -> Array:
        """x[k+1] (N, n), from x (N, n) and u (N, m)."""
        if self.equations:
            return self.equations.advance(x, u)
        return x @ self.A.T + u @ self.B.T + self.drift

    def measure(self, x: Array, u: Array) -> Array:
        """y (N, p), from x (N, n) and u (N, m)."""
        if self.equations:
            return self.equations.measure(x, u)
        return x @ self.C.T + u @ self.D.T + self.offset
