"""A model as a Kalman filter's routines step it and read it. x is less the operating point."""

from collections.abc import Callable
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.routines import Values, Writer
from qnnobs.runtime.model import conditions, constraints, dynamics, linearisation
from qnnobs.runtime.model.linearisation import Motion
from qnnobs.runtime.model.model import Model

LONGEST_STEP = 1.1  # times dt. A longer one is taken in equal parts


def takes_uneven_steps(model: Model) -> bool:
    return model.equations is not None or model.continuous_form is not None


def matrices_of(model: Model) -> Array:
    """[[A, B, drift], [C, D, y0]] about the operating point, where there is no drift."""
    step, sensor = [model.A, model.B, np.zeros((model.n, 1))], [model.C, model.D, model.y0[:, None]]
    return np.block([step, sensor])


class System:
    """Writes a model's step and outputs, with their Jacobians.

    Args:
        matrices: gives a linear model's, as `matrices_of` lays them out, to each routine's writer.
        fixed: the parameters of equations are numbers, and not the slots "theta".
    """

    def __init__(
        self, model: Model, matrices: Callable[[Writer], Values], fixed: bool = True
    ) -> None:
        self.model, self.n, self._matrices = model, model.n, matrices
        self._programs = dynamics.programs(model, fixed) if dynamics.is_nonlinear(model) else None
        self._noise = conditions.noise_program(model, fixed)
        self.substeps = model.integrator.substeps if self._programs and model.integrator else 1

    def measure(self, w: Writer, x: Values) -> tuple[Values, Values]:
        """The outputs (p,) at x, and their Jacobian (p, n)."""
        if self._programs:
            return linearisation.linearised(w, self._programs[1], x)
        sensor = self._matrices(w)[self.model.n :]
        return linearisation.through_matrices(sensor, x, self._inputs(w))[:2]

    def move(self, w: Writer, x: Values, h: Any = None) -> Motion:
        """One substep: of h seconds, or else its share of dt. It ends on an allowed state."""
        model, (x, F, G) = self.model, self._unconfined_move(w, x, h)
        x = self.confined(w, x)
        return Motion(x, *(constraints.tangent(model, x + model.x0, J) for J in (F, G)))

    def pattern(self) -> Array:
        """(n, n), the zeros and ones that F has in a step of any length, and NaN elsewhere."""
        w = Writer()
        x, lengths = w.given("x", self.n), [None, *w.given("h", takes_uneven_steps(self.model))]
        steps = np.array([self.move(w, x, h).F for h in lengths], object)
        return np.select([np.all(steps == value, axis=0) for value in (0, 1)], [0, 1], np.nan)

    def noise(self, w: Writer, x: Values) -> list[Values]:
        """What multiplies the deviations of the states (n,), inputs (m,) and outputs (p,) at x."""
        return np.split(conditions.written(w, self._noise, x), [self.n, self.n + self.model.m])

    def confined(self, w: Writer, x: Values) -> Values:
        return constraints.confined(self.model, x, w.call, self.model.x0)

    def absolute(self, w: Writer, x: Values) -> Values:
        """Adding the operating point could round a state past its bound."""
        return constraints.clipped(self.model, x + self.model.x0, w.call)

    def _unconfined_move(self, w: Writer, x: Values, h: Any) -> Motion:
        model = self.model
        if self._programs:
            h = model.dt / self.substeps if h is None else h
            return linearisation.through_equations(w, model, self._programs[0], x, h)
        step = self._matrices(w)[: model.n]
        if h is not None:
            assert model.continuous_form is not None
            step = linearisation.held_for(model.continuous_form, h, LONGEST_STEP * model.dt)
        return linearisation.through_matrices(step, x, self._inputs(w))

    def wrapped(self, w: Writer, x: Values) -> Values:
        pairs = zip(x, self.model.state_periods, strict=True)
        return np.array([w.shortest(*pair) for pair in pairs], object)

    def _inputs(self, w: Writer) -> Values:
        return np.asarray(w.given("u", self.model.m) - self.model.u0)
