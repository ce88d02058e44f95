"""The convex program that trains a quadratic network, and the checks on its solvers.

    minimise   loss(F z + offset - t) + beta (weights . diag(Z1+ + Z1-))
    over       Z+, Z- = [[Z1, Z2], [Z2', weights . diag(Z1)]] >= 0
    where      z = [pack(Z1+ - Z1-), Z2+ - Z2-]

The paper's program has unit weights; others arise from scaling the inputs. When the activation
has no linear term, Z2 = 0 is optimal, and the cones shrink to Z1.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from qnnobs.runtime.arrays import Array, scalar
from qnnobs.runtime.errors import InputError, RunError
from qnnobs.runtime.text import suggestion
from qnnobs.trainer.quadratic import layout, unknowns, unpack

LOSSES = ("squared", "huber", "absolute")
SOLVERS = ("scs", "osqp", "clarabel", "lstsq")
_MAX_PARAMETER_ENTRIES = 10_000  # beyond this, compiling F as a parameter costs more than it saves
_ACCEPTED_RESIDUAL = 1e-4


@dataclass(frozen=True)
class Fit:
    """How to train the network. Raises InputError for a solver that cannot take the problem."""

    beta: float = 0.0
    loss: str = "squared"
    solver: str = "scs"
    delta: float = 1.0  # where Huber's loss turns from squared to absolute

    def __post_init__(self) -> None:
        for name, value, known in (("loss", self.loss, LOSSES), ("solver", self.solver, SOLVERS)):
            if value not in known:
                raise InputError(f"unknown {name} {value!r}. {suggestion(str(value), known)}")
        if scalar("beta", self.beta) < 0 or scalar("delta", self.delta) <= 0:
            raise InputError("beta must be zero or more, and delta above zero")
        if self.solver == "osqp" and self.beta:
            raise InputError("osqp cannot take the cones that beta > 0 needs. Use scs or clarabel")
        if self.solver == "lstsq" and not self.is_least_squares:
            raise InputError("lstsq is the optimum only for squared loss at beta = 0. Use scs")

    @property
    def is_least_squares(self) -> bool:
        return self.loss == "squared" and not self.beta


class Solution(NamedTuple):
    z: Array
    plus: Array  # Z+, without its last row and column when there is no linear term
    minus: Array


class Program:
    """One program, solved again as the labels t, and then the features F, change."""

    def __init__(self, F: Array, weights: Array, fit: Fit, *, offset: bool = False) -> None:
        self._F, self._weights, self._fit, self._offset = F, weights, fit, offset
        self._linear = F.shape[1] > unknowns(len(weights))
        self._problem: Any = None

    def reuse(self, F: Array) -> bool:
        """Take new features, if that needs no new compilation."""
        if fits := F.shape == self._F.shape and F.size <= _MAX_PARAMETER_ENTRIES:
            self._F = F
        return fits

    def solve(self, t: Array) -> Solution:
        """Solve for labels t, scaled so that the loss is near one. Raises RunError on failure."""
        if self._fit.solver == "lstsq":
            return self._split(np.linalg.lstsq(self._F, t, rcond=1e-12)[0])
        if self._problem is None:
            self._build()
        if isinstance(self._features, cp.Parameter):
            self._features.value = self._F
        self._labels.value = t
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # cvxpy only warns of a status that we refuse
                self._problem.solve(enforce_dpp=True, warm_start=True, **self._options())
        except cp.SolverError:
            raise self._failure("broke down") from None
        if self._problem.status != cp.OPTIMAL:
            raise self._failure(f"stopped with status {self._problem.status}")
        z = np.asarray(self._z.value)
        cones = [np.asarray(cone.value) for cone in self._cones]
        solution = Solution(z, *cones) if cones else self._split(z)
        if not (residual := self._residual(solution, t)) <= _ACCEPTED_RESIDUAL:
            raise self._failure(f"claimed an optimum that is off by {residual:.1e}")
        return solution

    def _build(self) -> None:
        F, fit, d = self._F, self._fit, len(self._weights)
        self._features = cp.Parameter(F.shape) if F.size <= _MAX_PARAMETER_ENTRIES else F
        self._labels = cp.Parameter(len(F))
        self._z = cp.Variable(F.shape[1])
        errors = self._features @ self._z - self._labels + (cp.Variable() if self._offset else 0)
        if fit.loss == "squared":
            objective = cp.sum_squares(errors)
        else:
            objective = cp.sum(
                cp.huber(errors, fit.delta) if fit.loss == "huber" else cp.abs(errors)
            )

        # At beta = 0 every z is the difference of two feasible cones, so OSQP can do without them.
        size, constraints = d + self._linear, []
        self._cones = [cp.Variable((size, size), PSD=True) for _ in "+-" if fit.solver != "osqp"]
        if self._cones:
            difference = cp.vec(self._cones[0] - self._cones[1], order="C")
            constraints.append(self._z == _packing(d, self._linear) @ difference)
        for cone in self._cones:
            trace = self._weights @ cp.diag(cone)[:d] if size > 1 else self._weights[0] * cone[0, 0]
            constraints += [cone[d, d] == trace] if self._linear else []
            objective += fit.beta * trace if fit.beta else 0
        self._problem = cp.Problem(cp.Minimize(objective), constraints)

    def _options(self) -> dict[str, Any]:
        # First-order solvers crawl towards the corners that the robust losses have.
        eps = {"squared": 1e-8 if self._fit.beta else 1e-10, "huber": 1e-7, "absolute": 1e-5}
        tolerances = dict.fromkeys(("eps_abs", "eps_rel"), eps[self._fit.loss])
        options: dict[str, dict[str, Any]] = {
            "scs": {"solver": cp.SCS, "max_iters": 100_000, **tolerances},
            "osqp": {"solver": cp.OSQP, "max_iter": 200_000, "polishing": False, **tolerances},
            "clarabel": {"solver": cp.CLARABEL},
        }
        return options[self._fit.solver]

    def _residual(self, solution: Solution, t: Array) -> float:
        """How far a solution is from the optimality conditions that can be checked cheaply."""
        z, plus, minus = solution
        if not all(np.isfinite(part).all() for part in solution):
            return math.inf
        d, fit = len(self._weights), self._fit
        outside = -np.linalg.eigvalsh([plus, minus]).min() / (1 + np.abs([plus, minus]).max())
        errors = self._F @ z - t
        penalty = fit.beta * self._weights @ np.diag(plus + minus)[:d]
        if fit.loss != "squared":
            # It must at least beat the network with no neurons.
            ours, empty = (self._robust_loss(e) for e in (errors, -t))
            return float(max(outside, (ours + penalty - empty) / (1 + empty)))
        gradient = 2 * self._F.T @ errors
        # With a penalty, the objective is stationary along the ray through the solution.
        slope = abs(gradient @ z + penalty) if fit.beta else np.abs(gradient).max()
        return float(max(outside, slope / (1 + t @ t + np.abs(self._F.T @ t).max())))

    def _robust_loss(self, errors: Array) -> float:
        size = np.abs(errors - (np.median(errors) if self._offset else 0))
        inner = np.minimum(size, self._fit.delta)
        return float(np.sum(size if self._fit.loss == "absolute" else inner * (2 * size - inner)))

    def _split(self, z: Array) -> Solution:
        """Two feasible cones whose difference is z."""
        d = len(self._weights)
        Z1, Z2 = unpack(z[: unknowns(d)], d), z[unknowns(d) :]
        if self._linear:
            Z1 = np.block([[Z1, Z2[:, None]], [Z2, self._weights @ np.diag(Z1)]])
            interior = np.diag([*np.ones(d), self._weights.sum()])
            lift = np.linalg.norm(Z1, 2) / interior.diagonal().min() * interior
            return Solution(z, (lift + Z1) / 2, (lift - Z1) / 2)
        values, vectors = np.linalg.eigh(Z1)
        plus = (vectors * values.clip(0)) @ vectors.T
        return Solution(z, plus, plus - Z1)

    def _failure(self, what: str) -> RunError:
        other = "scs" if self._fit.solver == "clarabel" else "clarabel"
        return RunError(f"the solver {self._fit.solver} {what}. Try the solver {other}")


def _packing(d: int, linear: bool) -> Any:
    """The sparse matrix that takes a flattened cone to z."""
    rows, columns, factors = layout(d)
    size = d + linear
    places = np.concatenate([rows * size + columns, np.arange(d * linear) * size + d])
    values = np.concatenate([factors, np.ones(d * linear)])
    return sparse.csr_array((values, (np.arange(len(places)), places)), (len(places), size**2))
