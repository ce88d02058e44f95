"""A model as the observer runs it, in Python and in C alike: about the operating point."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.formulas import integrators
from qnnobs.runtime.formulas.expressions import names
from qnnobs.runtime.formulas.linear import undetectable
from qnnobs.runtime.formulas.program import LARGEST, Guarded, Operand, Program, variables
from qnnobs.runtime.model.model import Model


def is_nonlinear(model: Model) -> bool:
    """Whether an observer must run the model's equations, since its matrices would not do."""
    return model.equations is not None and not model.equations.is_linear


def roaming(model: Model) -> Mask:
    """(n,), the states that nothing pulls back and that move no other, such as a height."""
    return np.asarray(np.all(np.eye(model.n) == model.A, axis=0))


def read_anywhere(model: Model) -> Mask:
    """(n,), those of them that do not wrap, and that a linear sensor reads wherever they are."""
    curved = model.equations.curved_outputs() if model.equations else np.zeros(model.p, bool)
    return np.asarray(roaming(model) & (model.state_periods == 0) & model.C[~curved].any(axis=0))


def hidden_states(model: Model) -> list[int]:
    """The states that no output measures by itself."""
    alone = model.C[np.count_nonzero(model.C, axis=1) == 1]
    return [i for i in range(model.n) if not alone[:, i].any()]


def check_detectable(model: Model) -> None:
    """Raise InputError for a linear model with a mode that grows, and that no output sees."""
    if is_nonlinear(model):
        return  # which may show it in motion
    if growing := [repr(model.states[i]) for i in undetectable(model.A, model.C)]:
        raise InputError(
            f"the model is unstable in {', '.join(growing)}, which the outputs cannot reveal, so "
            "no observer can follow it. Check the model, or add a sensor"
        )


def structure(model: Model) -> Mask:
    """(n + p, n + m), where [[A, B], [C, D]] is other than zero anywhere, but for delays."""
    if not model.equations:
        return np.asarray(np.block([[model.A, model.B], [model.C, model.D]]) != 0)
    trees = (*model.equations.derivatives, *model.equations.measurements)
    return np.array([np.isin([*model.states, *model.inputs], names(tree)) for tree in trees])


def influence(model: Model) -> Mask:
    """(n + p, n), whether each state comes to move each state and each output."""
    n, direct = model.n, structure(model)[:, : model.n]
    reached: Any = np.linalg.matrix_power(direct[:n] | np.eye(n, dtype=bool), n)
    return np.vstack([reached, direct[n:] @ reached])


def error_limits(model: Model, digits: int = 53) -> Array:
    """The size (p,) from which an output's error is no number, with `digits` bits of precision.

    A wrapped error is one no longer when it has no digits left for the part of a turn.
    """
    periods = model.output_periods
    return np.where(periods > 0, np.minimum(periods * 2.0 ** (digits - 3), LARGEST), LARGEST)


def advance_program(model: Model) -> Program:
    """x[k+1] - x0, from x[k|k] - x0 and u[k], by the model's integrator.

    Summing the steps about x0 keeps those that a float would lose beside a large x0.
    """
    assert model.equations
    builder, (method, count) = Guarded(), model.equations.integrator
    write_rates = model.equations.write_rates

    def rates(x: Sequence[Operand]) -> list[Operand]:
        return write_rates(builder, absolute(builder, model, x), fixed=True)

    x = integrators.substep(builder, method, rates, variables("x", model.n), model.dt / count)
    return builder.finish(x, count)


def sensor_program(model: Model) -> Program | None:
    """y, from x - x0 and u; or None where the model's C and D say the same."""
    if not model.equations:
        return None
    program = programs(model, fixed=True)[1]
    return None if program.is_affine() else program


def programs(model: Model, fixed: bool) -> list[Program]:
    """dx/dt and y, from x - x0 and u; and unless the parameters are `fixed`, from theta."""
    assert model.equations
    found = []
    for write in (model.equations.write_rates, model.equations.write_outputs):
        x = absolute(builder := Guarded(), model, variables("x", model.n))
        found.append(builder.finish(write(builder, x, fixed)))
    return found


def output_error(model: Model, sensor: Program | None, x: Array, u: Array, y: Array) -> Array:
    """y - h(x, u), not yet wrapped, for x (n,), u (m,), y (p,) and the `sensor_program`."""
    if sensor:
        return y - sensor.run(x - model.x0, u)
    return y - model.y0 - model.C @ (x - model.x0) - model.D @ (u - model.u0)


def absolute(builder: Guarded, model: Model, x: Sequence[Operand]) -> list[Operand]:
    return [builder.apply("add", *pair) for pair in zip(x, model.x0.tolist(), strict=True)]
