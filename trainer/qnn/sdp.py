"""The convex program that trains a quadratic network, and the checks on its solvers.

    minimise   loss(F z + offset - t) + beta (weights . diag(Z1+ + Z1-))
    over       Z+, Z- = [[Z1, Z2], [Z2', weights . diag(Z1)]] >= 0
    where      z = [pack(Z1+ - Z1-), Z2+ - Z2-]

The paper's program has unit weights; others arise from scaling the inputs. When the activation
has no linear term, Z2 = 0 is optimal, and the cones shrink to Z1.
"""

import math
import sys
import threading
import warnings
from collections.abc import Callable
from contextlib import nullcontext, redirect_stdout
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from qnnobs.runtime.common.arrays import Array, scalar
from qnnobs.runtime.common.errors import InputError, RunError
from qnnobs.runtime.common.text import suggestion
from qnnobs.trainer.qnn.interrupts import run_interruptibly
from qnnobs.trainer.qnn.quadratic import layout, unknowns, unpack

LOSSES = ("squared", "huber", "absolute")
SOLVERS = ("scs", "osqp", "clarabel", "lstsq")
_MAX_PARAMETER_ENTRIES = 10_000  # beyond this, compiling F as a parameter costs more than it saves
_ACCEPTED_RESIDUAL = 1e-4
_SCS_INTERRUPTED = -5


@dataclass(frozen=True)
class Fit:
    """How to train the network. Raises InputError for a solver that cannot take the problem."""

    beta: float = 0.0
    loss: str = "squared"
    solver: str = "scs"
    delta: float = 1.0  # where Huber's loss turns from squared to absolute
    semidefinite: bool = False  # Z- is held at zero, so that the form is never negative

    def __post_init__(self) -> None:
        for name, value, known in (("loss", self.loss, LOSSES), ("solver", self.solver, SOLVERS)):
            if value not in known:
                raise InputError(f"unknown {name} {value!r}. {suggestion(str(value), known)}")
        if scalar("beta", self.beta) < 0 or scalar("delta", self.delta) <= 0:
            raise InputError("beta must be zero or more, and delta above zero")
        if self.solver == "osqp" and (self.beta or self.semidefinite):
            raise InputError("osqp cannot take the cones that beta > 0 needs. Use scs or clarabel")
        if self.solver == "lstsq" and not self.is_least_squares:
            raise InputError("lstsq is the optimum only for squared loss at beta = 0. Use scs")

    @property
    def is_least_squares(self) -> bool:
        return self.loss == "squared" and not (self.beta or self.semidefinite)


class Solution(NamedTuple):
    z: Array
    plus: Array  # Z+, without its last row and column when there is no linear term
    minus: Array


class Program:
    """One program for features F, to be solved for one set of labels after another."""

    def __init__(self, F: Array, weights: Array, fit: Fit, *, offset: bool = False) -> None:
        self._F, self._weights, self._fit, self._offset = F, weights, fit, offset
        self._linear = F.shape[1] > unknowns(len(weights))
        self._compiled: _Compiled | None = None
        self.status: str | None = None  # the solver's, after the last solve

    def solve(self, t: Array) -> Solution:
        """Solve for labels t, scaled so that the loss is near one. Raises RunError on failure."""
        if self._fit.solver == "lstsq":
            return self._split(np.linalg.lstsq(self._F, t, rcond=1e-12)[0])
        # The first solve starts cold, so that no result depends on what was solved before.
        warm = bool(self._compiled)
        F, form = self._F, (tuple(self._weights), self._fit, self._offset)
        if F.size <= _MAX_PARAMETER_ENTRIES:
            self._compiled = _parametrised(F.shape, *form, threading.get_ident())
            self._compiled.features.value = F
        problem, _, labels, variable, matrices = self._compiled = self._compiled or _build(F, *form)
        labels.value = t
        for options in self._attempts():
            try:
                _quietly(partial(problem.solve, enforce_dpp=True, warm_start=warm, **options))
            except cp.SolverError:
                raise self._failure("broke down") from None
            if problem.status == cp.OPTIMAL:
                break
        self.status = problem.status
        if problem.status != cp.OPTIMAL:
            raise self._failure(f"stopped with status {problem.status}")
        z, cones = np.asarray(variable.value), [np.asarray(cone.value) for cone in matrices]
        solution = Solution(z, *cones) if cones else self._split(z)
        if not (residual := self._residual(solution, t)) <= _ACCEPTED_RESIDUAL:
            raise self._failure(f"claimed an optimum that is off by {residual:.1e}")
        return solution

    def _attempts(self) -> list[dict[str, Any]]:
        """Solver options to try in turn.

        First-order solvers reach the last digits quickly or not at all, as when beta is tiny or
        the loss has corners. So a short try at a fine tolerance comes before a long, coarser one.
        """
        if self._fit.solver == "clarabel":
            return [{"solver": cp.CLARABEL}]
        loss, scs = self._fit.loss, self._fit.solver == "scs"
        if loss == "squared":
            plan = [(1e-10 if self._fit.is_least_squares else 1e-8, 2500), (1e-5, 100_000)]
        else:
            patience = int(np.clip(5e7 / self._F.size, 2500, 100_000))
            fine, coarse = (1e-7, 1e-5) if loss == "huber" else (1e-5, 1e-4 if scs else 1e-3)
            plan = [(fine, patience), (coarse, 100_000)]
        own = {"solver": cp.SCS} if scs else {"solver": cp.OSQP, "polishing": False}
        limit = "max_iters" if scs else "max_iter"
        return [{**own, "eps_abs": eps, "eps_rel": eps, limit: most} for eps, most in plan]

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
        # With a penalty or a bound, the objective is stationary along the ray through the solution.
        slope = np.abs(gradient).max() if fit.is_least_squares else abs(gradient @ z + penalty)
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


def _quietly(solve: Callable[[], object]) -> None:
    """cvxpy only warns of a status that we refuse, and SCS prints some remarks however it is set.

    Those go to standard error, but only for the main thread: two might never swap the streams back.
    """
    main = threading.current_thread() is threading.main_thread()
    with warnings.catch_warnings(), redirect_stdout(sys.stderr) if main else nullcontext():
        warnings.simplefilter("ignore")
        run_interruptibly(solve)


class _Interruptible(cp.Problem):  # type: ignore[misc]
    """SCS and OSQP catch Ctrl-C themselves, and cvxpy would report it as a breakdown."""

    def unpack_results(self, result: Any, chain: Any, inverse: Any) -> None:
        solver = chain.solver.name()
        if (solver == cp.SCS and result["info"]["status_val"] == _SCS_INTERRUPTED) or (
            solver == cp.OSQP and result.info.status == "interrupted"
        ):
            raise KeyboardInterrupt
        super().unpack_results(result, chain, inverse)


class _Compiled(NamedTuple):
    problem: Any
    features: Any
    labels: Any
    z: Any
    cones: list[Any]


@lru_cache(maxsize=8)
def _parametrised(
    shape: tuple[int, ...], weights: tuple[float, ...], fit: Fit, offset: bool, _thread: int
) -> _Compiled:
    """Compiling costs ten solves, so each thread keeps its recent programs."""
    return _build(cp.Parameter(shape), weights, fit, offset)


def _build(F: Any, weights: tuple[float, ...], fit: Fit, offset: bool) -> _Compiled:
    d = len(weights)
    linear = F.shape[1] > unknowns(d)
    labels, z = cp.Parameter(F.shape[0]), cp.Variable(F.shape[1])
    errors = F @ z - labels + (cp.Variable() if offset else 0)
    if fit.loss == "squared":
        objective = cp.sum_squares(errors)
    else:
        objective = cp.sum(cp.huber(errors, fit.delta) if fit.loss == "huber" else cp.abs(errors))
    if fit.solver == "osqp":  # at beta = 0 every z is the difference of two feasible cones
        return _Compiled(_Interruptible(cp.Minimize(objective)), F, labels, z, [])

    shape = (d + linear, d + linear)
    plus = cp.Variable(shape, PSD=True)
    minus = cp.Constant(np.zeros(shape)) if fit.semidefinite else cp.Variable(shape, PSD=True)
    cones = [plus, minus]
    constraints = [z == _packing(d, linear) @ cp.vec(plus - minus, order="C")]
    for cone in cones:
        trace = cp.sum(cp.multiply(np.diag(weights), cone[:d, :d]))
        constraints += [cone[d, d] == trace] if linear else []
        objective += fit.beta * trace if fit.beta else 0
    return _Compiled(_Interruptible(cp.Minimize(objective), constraints), F, labels, z, cones)


def _packing(d: int, linear: bool) -> Any:
    """The sparse matrix that takes a flattened cone to z."""
    rows, columns, factors = layout(d)
    size = d + linear
    places = np.concatenate([rows * size + columns, np.arange(d * linear) * size + d])
    values = np.concatenate([factors, np.ones(d * linear)])
    return sparse.csr_array((values, (np.arange(len(places)), places)), (len(places), size**2))
