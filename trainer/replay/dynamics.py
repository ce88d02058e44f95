"""The model that a candidate observer runs, for one value of what training may adjust in it."""

from dataclasses import dataclass, field, replace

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
    theta: Array = field(default_factory=lambda: np.empty(0))  # the adjustable values
    equations: Equations | None = None

    @classmethod
    def of(cls, model: Model, theta: Array | None = None) -> "Dynamics":
        """The model as it stands, or with other values `theta` of its parameters."""
        equations, x0, u0 = model.equations, model.x0, model.u0
        if not equations:
            A, B, C, D = model.A, model.B, model.C, model.D
            return cls(A, B, C, D, x0 - A @ x0 - B @ u0, model.y0 - C @ x0 - D @ u0)
        theta = equations.theta if theta is None else theta
        if not is_nonlinear(model):
            return cls(*equations.discrete(theta), theta)
        A, B, C, D = equations.jacobians(x0, u0, theta)
        drift = equations.advance(x0, u0, theta) - A @ x0 - B @ u0
        offset = equations.measure(x0, u0, theta) - C @ x0 - D @ u0
        return cls(A, B, C, D, drift, offset, theta, equations)

    def linearised(self) -> "Dynamics":
        return replace(self, equations=None)

    def advance(self, x: Array, u: Array) -> Array:
        """x[k+1] (N, n), from x (N, n) and u (N, m)."""
        if self.equations:
            return self.equations.advance(x, u, self.theta)
        return x @ self.A.T + u @ self.B.T + self.drift

    def measure(self, x: Array, u: Array) -> Array:
        """y (N, p), from x (N, n) and u (N, m)."""
        if self.equations:
            return self.equations.measure(x, u, self.theta)
        return x @ self.C.T + u @ self.D.T + self.offset
