"""Outputs that describe the rig as it was some time ago.

The state is run back with the inputs held, and measured there. So a delay is only another
measurement function, and an observer keeps no history for it.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError, located
from qnnobs.runtime.formulas import tables
from qnnobs.runtime.formulas.equations import Equations
from qnnobs.runtime.formulas.expressions import names, parse
from qnnobs.runtime.formulas.tables import Formula

# Radians or time constants. Further back a dying mode magnifies errors, and RK4 is over 1 % off.
_FURTHEST = 1.0
_MOST_SAMPLES = 1e6
_SHIFT = "Shift its column earlier in the logs, as `qnnobs merge --offset` does"


def checked(
    given: Any,
    outputs: Sequence[str],
    dt: float,
    constants: Mapping[str, float],
    parameters: Collection[str],
    inputs: Collection[str],
) -> dict[str, Formula]:
    """[delays]: seconds, the name of a parameter, or a formula of inputs. Raises InputError."""
    found = {}
    for name, formula in tables.table("delays", given, outputs).items():
        with located(tables.entry("delays", name)):
            read = names(parse(formula, tables.resolver([*constants, *parameters, *inputs], {})))
            if not set(read).isdisjoint(inputs):
                found[name] = formula
                continue
            found[name] = delay = tables.number_or_parameter(formula, constants, parameters)
            if not isinstance(delay, str) and not 0 <= delay <= _MOST_SAMPLES * dt:
                raise InputError(
                    f"the delay is {delay:g}, which is {delay / dt:.3g} samples. "
                    "Give how many seconds late it is"
                )
    return found


def too_long(name: str, delay: float, reason: str) -> InputError:
    return InputError(
        f"{tables.entry('delays', name)}: {delay:.3g} s is too long to run the state back, since "
        f"{reason}. {_SHIFT}, and take the estimates as that late; or if the sensor is sluggish "
        "rather than late, give it a state of its own"
    )


def check_equations(equations: Equations, x0: Array, u0: Array) -> None:
    """Raise InputError for a delay that is too long for the poles at the operating point."""
    for name in equations.delays:
        delay = float(equations.delay(name, u0))
        A, C = equations.rates_jacobian(x0, u0)[:, : equations.n], equations.jacobians(x0, u0)[2]
        seen = _upstream(A, C[equations.outputs.index(name)])
        _check_poles(name, delay, np.linalg.eigvals(A[np.ix_(seen, seen)]))


def run_back(
    matrices: Sequence[Array], dt: float, outputs: Sequence[str], delays: Mapping[str, Any]
) -> tuple[Array, Array]:
    """C and D with the delays in them, from the discrete [A, B, C, D]. Raises InputError.

    For each late output, [C, D] becomes [C, 0] [[A, B], [0, I]]^(-delay / dt) + [0, D].
    """
    from scipy.linalg import fractional_matrix_power  # slow to import

    A, B, C, D = map(np.array, matrices)
    for name, delay in delays.items():
        seen = _upstream(A, C[i := outputs.index(name)])
        own, (n, m) = A[np.ix_(seen, seen)], B[seen].shape
        poles = np.linalg.eigvals(own).astype(complex)
        if np.any((poles.imag == 0) & (poles.real <= 0)) and delay:
            raise too_long(name, delay, "the model has a mode that dies or flips within a sample")
        if n and delay:
            _check_poles(name, delay, np.log(poles) / dt)
            step = np.block([[own, B[seen]], [np.zeros((m, n)), np.eye(m)]])
            row = C[i, seen] @ fractional_matrix_power(step, -delay / dt).real[:n]
            C[i, seen], D[i] = row[:n], D[i] + row[n:]
    return C, D


def _upstream(A: Array, row: Array) -> list[int]:
    """The states that an output reads, and all that move those."""
    seen = row != 0
    for _ in A:
        seen = seen | A[seen].any(axis=0)
    return [i for i in range(len(A)) if seen[i]]


def _check_poles(name: str, delay: float, poles: Any) -> None:
    if (fastest := np.abs(poles).max(initial=0)) * abs(delay) > _FURTHEST:
        reason = f"a pole of {fastest:.3g} rad/s allows {_FURTHEST / fastest:.3g} s"
        raise too_long(name, delay, reason)
