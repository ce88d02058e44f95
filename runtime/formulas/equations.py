"""A rig's differential equations: as programs, as NumPy functions, and linearised."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import MAX_OPERATIONS
from qnnobs.runtime.formulas import integrators, tables
from qnnobs.runtime.formulas.definitions import Language, Points
from qnnobs.runtime.formulas.expressions import names
from qnnobs.runtime.formulas.integrators import CHOICES, Integrator
from qnnobs.runtime.formulas.linear import zero_order_hold
from qnnobs.runtime.formulas.program import Builder, Guarded, Operand, Program, variables
from qnnobs.runtime.formulas.tables import Formula

ELSEWHERE = "Under [operating_point], give an x and u at which the rig really runs"


class Affine(NamedTuple):
    """x[k+1] = A x[k] + B u[k] + f and y[k] = C x[k] + D u[k] + g, in absolute units."""

    A: Array
    B: Array
    C: Array
    D: Array
    f: Array
    g: Array


class Equations:
    """dx/dt = f(x, u, theta) and y = h(x, u, theta), in absolute units.

    The methods on arrays take x (..., n), u (..., m) and theta (..., q), whose leading axes
    broadcast together. theta defaults to the model's. `advance` and `measure` take a root or an
    inverse sine at the edge of its domain, as an observer does. Any other domain error silently
    gives NaN or infinity.

    Attributes:
        derivatives, measurements: a tree for each state, and for each output.
        delays: a tree for the seconds of each output that is late.
        noise: a tree for each state, input or output whose noise varies.
        theta: (q,), the parameters' values in their order.
        integrator: what `advance` uses. By default it suits dt and the poles at (x0, u0).
        is_linear: whether a matrix model can say exactly the same, whatever theta is.

    Raises:
        InputError: a formula is wrong, is not finite at (x0, u0), or is too stiff for dt.
    """

    def __init__(
        self,
        derivatives: Mapping[str, Formula],
        measurements: Mapping[str, Formula],
        inputs: Sequence[str],
        parameters: Mapping[str, float],
        constants: Mapping[str, float],
        dt: float,
        point: tuple[Array, Array],
        integrator: Integrator | None,
        definitions: Mapping[str, Formula],
        points: Mapping[str, Points],
        delays: Mapping[str, Formula],
        noise: Mapping[str, Formula],
    ) -> None:
        self.states, self.inputs = tuple(derivatives), tuple(inputs)
        self.outputs, self.parameters = tuple(measurements), tuple(parameters)
        self.n, self.m, self.p, self.q = map(len, (derivatives, inputs, measurements, parameters))
        self.constants, self.dt = dict(constants), dt
        self.theta = np.array(list(parameters.values()), np.float64)
        self.theta.flags.writeable = False

        scope = self._scope(variables("x", self.n), fixed=True)
        tree = Language(scope, self.outputs, points, definitions).tree
        self.derivatives = tuple(tree("derivatives", *pair) for pair in derivatives.items())
        self.measurements = tuple(tree("measurements", *pair) for pair in measurements.items())
        self.delays = {name: tree("delays", name, formula) for name, formula in delays.items()}
        self.noise = {name: tree("noise", name, formula) for name, formula in noise.items()}
        trees = (*self.derivatives, *self.measurements, *self.delays.values(), *self.noise.values())
        used = {name for tree in trees for name in names(tree)}
        if unused := [name for name in parameters if name not in used]:
            raise InputError(
                f"the parameter {unused[0]!r} is in no equation, so it cannot be fitted. "
                "Use it, delete it, or move it to [constants]"
            )
        self._f = self._program(Builder(), self.write_rates)
        self._h = self._program(Guarded(), self.write_outputs)
        for program, title in ((self._f, "derivatives"), (self._h, "measurements")):
            if len(program.steps) > MAX_OPERATIONS:
                raise InputError(
                    f"[{title}] takes {len(program.steps)} operations, and the limit is "
                    f"{MAX_OPERATIONS}. Simplify the model"
                )
        _check_finite("derivatives", self.states, self._f, *point, self.theta)
        unguarded = self._program(Builder(), self.write_outputs)
        _check_finite("measurements", self.outputs, unguarded, *point, self.theta)
        self.is_linear = (
            not noise
            and self._f.is_affine()
            and self._h.is_affine()
            and all(self.equilibrium(*point, t) for t in (self.theta, self.another_theta()))
        )
        self.integrator = integrator or self._default_integrator(*point)

    def advance(self, x: ArrayLike, u: ArrayLike, theta: ArrayLike | None = None) -> Array:
        """x[k+1] (..., n): one sample on by the integrator, with u held. No state is wrapped."""
        return self._step.run(x, u, self._or_own(theta))

    def measure(self, x: ArrayLike, u: ArrayLike, theta: ArrayLike | None = None) -> Array:
        """y (..., p). No output is wrapped."""
        return self._h.run(x, u, self._or_own(theta))

    def rates(self, x: ArrayLike, u: ArrayLike, theta: ArrayLike | None = None) -> Array:
        """dx/dt (..., n)."""
        return self._f.run(x, u, self._or_own(theta))

    def rates_jacobian(self, x: ArrayLike, u: ArrayLike) -> Array:
        """Of dx/dt by [x, u], (..., n, n + m)."""
        return self._f.jacobian(x, u, self.theta)

    def jacobians(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array, Array, Array]:
        """A, B, C, D, with x's leading axes: the exact slopes of `advance` and `measure`."""
        AB, CD = (program.jacobian(x, u, self.theta) for program in self.programs)
        return AB[..., : self.n], AB[..., self.n :], CD[..., : self.n], CD[..., self.n :]

    def discrete(self, theta: ArrayLike | None = None) -> Affine:
        """The exact zero-order hold of linear equations, for one theta (q,). Imports scipy."""
        n, origin = self.n, (np.zeros(self.n), np.zeros(self.m), self._or_own(theta))
        AB, CD = self._f.jacobian(*origin), self._h.jacobian(*origin)
        A, Bf = zero_order_hold(AB[:, :n], np.c_[AB[:, n:], self._f.run(*origin)], self.dt)
        return Affine(A, Bf[:, :-1], CD[:, :n], CD[:, n:], Bf[:, -1], self._h.run(*origin))

    def equilibrium(
        self, x: Array, u: Array, theta: ArrayLike | None = None
    ) -> tuple[Array, Array] | None:
        """Where linear equations rest, near x (n,) and u (m,); None if they never do.

        The states move only as far as the inputs cannot make up.
        """
        at = (x, u, self._or_own(theta))
        move = _cancelling(self._f.jacobian(*at), self._f.run(*at), self.n)
        return None if move is None else (x + move[: self.n], u + move[self.n :])

    def write_rates(self, builder: Builder, x: Sequence[Operand], fixed: bool) -> list[Operand]:
        """Write dx/dt at x, from u and theta; or if `fixed`, from theta's numbers."""
        scope = self._scope(x, fixed)
        return [builder.expression(tree, scope) for tree in self.derivatives]

    def write_outputs(self, builder: Builder, x: Sequence[Operand], fixed: bool) -> list[Operand]:
        """Write y likewise. A late output is measured one RK4 step back from x, with u held."""
        f, outputs = partial(self.write_rates, builder, fixed=fixed), []
        for name, tree in zip(self.outputs, self.measurements, strict=True):
            delay, then = builder.expression(self.delays.get(name, 0.0), self._scope(x, fixed)), x
            if delay != 0:
                then = integrators.substep(builder, "rk4", f, x, builder.apply("neg", delay))
            outputs.append(builder.expression(tree, self._scope(then, fixed)))
        return outputs

    def delay(self, output: str, u: ArrayLike) -> Array:
        """The seconds (...) by which an output is late, under the inputs u (..., m)."""
        builder, scope = Builder(), self._scope(variables("x", self.n), fixed=True)
        seconds = builder.expression(self.delays[output], scope)
        return builder.finish([seconds]).run((), u)[..., 0]

    @property
    def programs(self) -> tuple[Program, Program]:
        """`advance` and `measure`, as programs of x, u and theta."""
        return self._step, self._h

    def integrated_by(self, integrator: Integrator) -> "Equations":
        """The same equations under another integrator, which may be finer than a model's can."""
        other = copy.copy(self)
        other.integrator = integrator
        vars(other).pop("_step", None)
        return other

    def integrator_for(self, x: Array, u: Array, tolerance: Array) -> Integrator:
        """`integrators.for_states`, from the states x (N, n) under the inputs u (N, m)."""
        rows = np.unique(np.linspace(0, len(x) - 1, min(len(x), 2000)).astype(int))

        def advance(integrator: Integrator) -> Array:
            return self.integrated_by(integrator).advance(x[rows], u[rows])

        return integrators.for_states(advance, tolerance, self.states, self.dt)

    def curved_outputs(self) -> Mask:
        """(p,), those that are not affine in x and u."""
        outputs = self.write_outputs(builder := Builder(), variables("x", self.n), fixed=False)
        return np.array([not builder.finish([y]).is_affine() for y in outputs])

    def another_theta(self) -> Array:
        """Values near theta with nothing special about them, to show what holds for any."""
        nudge = np.random.default_rng(0).uniform(0.01, 0.1, self.q)
        return np.where(self.theta == 0, nudge, self.theta * (1 - nudge))

    @cached_property
    def _step(self) -> Program:
        builder, (method, count) = Guarded(), self.integrator
        f = partial(self.write_rates, builder, fixed=False)
        x = integrators.substep(builder, method, f, variables("x", self.n), self.dt / count)
        return builder.finish(x, count)

    def _or_own(self, theta: ArrayLike | None) -> ArrayLike:
        return self.theta if theta is None else theta

    def _scope(self, x: Sequence[Operand], fixed: bool) -> dict[str, Operand]:
        theta = self.theta.tolist() if fixed else variables("theta", self.q)
        known = (*self.states, *self.inputs, *self.parameters)
        return dict(zip(known, (*x, *variables("u", self.m), *theta), strict=True)) | self.constants

    def _program(self, builder: Builder, write: Callable[..., list[Operand]]) -> Program:
        return builder.finish(write(builder, variables("x", self.n), fixed=False))

    def _default_integrator(self, x: Array, u: Array) -> Integrator:
        poles = np.linalg.eigvals(self._f.jacobian(x, u, self.theta)[:, : self.n])
        choice = integrators.for_poles(poles, self.dt)
        if choice is None and not self.is_linear:  # whose matrices need no integrator
            fastest = f"they have a pole of {np.abs(poles).max():.3g} rad/s at the operating point"
            raise integrators.too_stiff(self.dt, fastest)
        return choice or CHOICES[-1]


def _check_finite(title: str, keys: Sequence[str], program: Program, *at: Array) -> None:
    for key, value, jacobian in zip(keys, program.run(*at), program.jacobian(*at), strict=True):
        if not np.isfinite([value, *jacobian]).all():
            what = "its slope" if np.isfinite(value) else "its value"
            raise InputError(
                f"{tables.entry(title, key)}: {what} is not finite at the operating point, as "
                f"with a root, logarithm or division at zero. {ELSEWHERE}"
            )


def _cancelling(AB: Array, drift: Array, n: int) -> Array | None:
    """[dx, du] with A dx + B du + drift = 0, and the least dx; None if there is none."""
    with np.errstate(all="ignore"):
        rows = np.abs(AB).max(axis=1)
        rows[rows == 0] = 1
        columns = np.abs(AB / rows[:, None]).max(axis=0)
        columns[columns == 0] = 1
        scaled, wanted = AB / rows[:, None] / columns, -drift / rows
        if not np.isfinite(np.c_[scaled, wanted]).all() or drift[~AB.any(axis=1)].any():
            return None
        A, B = scaled[:, :n], scaled[:, n:]
        undriven = np.eye(n) - B @ np.linalg.pinv(B)
        U, sizes, V = np.linalg.svd(undriven @ A)
        kept = sizes > 1e-12  # against one, the size of A's entries, and not of what is left
        dx = V[kept].T @ (U[:, kept].T @ undriven @ wanted / sizes[kept])
        move = np.r_[dx, np.linalg.pinv(B) @ (wanted - A @ dx)]
        move[np.abs(move) < 1e-14 * np.abs(move).max()] = 0
        exact = np.abs(scaled @ move - wanted).max() <= 1e-10 * np.abs(wanted).max()
        return move / columns if exact else None
