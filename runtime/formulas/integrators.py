"""The Runge-Kutta rules that carry dx/dt over one sample, and the choice among them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import MAX_SUBSTEPS
from qnnobs.runtime.formulas.program import Builder, Operand

_ORDERS = {"midpoint": 2, "rk4": 4}
_POLE_TOLERANCE = 2e-4  # of a mode's size, in a sample


class Integrator(NamedTuple):
    """`substeps` equal steps of "midpoint" or "rk4" in each sample."""

    method: str
    substeps: int = 1

    def __str__(self) -> str:
        method = "RK4" if self.method == "rk4" else self.method
        return f"{self.substeps} {method} step{'s' * (self.substeps > 1)}"


# Cheapest first. Two midpoint steps cost as much as one of RK4, and do worse.
CHOICES = (
    Integrator("midpoint"),
    *(Integrator("rk4", count) for count in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, MAX_SUBSTEPS)),
)


def checked(given: Any) -> Integrator:
    """An Integrator from a pair such as ["rk4", 2]. Raises InputError for anything else."""
    match given:
        case [str(method), int(count)] if method in _ORDERS and 1 <= count <= MAX_SUBSTEPS:
            return Integrator(method, int(count))
    raise InputError(
        f'the integrator is {given!r:.60}. Give "midpoint" or "rk4" with 1 to {MAX_SUBSTEPS} '
        'substeps, such as ("rk4", 2)'
    )


def substep(
    builder: Builder,
    method: str,
    f: Callable[[Sequence[Operand]], Sequence[Operand]],
    x: Sequence[Operand],
    h: Operand,
) -> list[Operand]:
    """Write one step of h seconds along dx/dt = f(x), and return the new x.

    midpoint:  x + h f(x + h/2 f(x))
    rk4:       x + h/6 (k1 + 2 (k2 + k3) + k4)
    """

    def plus(start: Sequence[Operand], factor: Operand, k: Sequence[Operand]) -> list[Operand]:
        pairs = zip(start, k, strict=True)
        return [builder.apply("add", a, builder.apply("mul", factor, b)) for a, b in pairs]

    half, sixth = (builder.apply("div", h, part) for part in (2.0, 6.0))
    k1 = f(x)
    k2 = f(plus(x, half, k1))
    if method == "midpoint":
        return plus(x, h, k2)
    k3 = f(plus(x, half, k2))
    k4 = f(plus(x, h, k3))
    return plus(x, sixth, plus(plus(k1, 1.0, k4), 2.0, plus(k2, 1.0, k3)))


def for_poles(poles: NDArray[Any], dt: float) -> Integrator | None:
    """The cheapest that carries each mode exp(pole t) over a sample to 2e-4; None if none does."""
    for choice in CHOICES:
        with np.errstate(all="ignore"):
            z, exact = poles * dt / choice.substeps, np.exp(poles * dt)
            growth = 1 + 0 * z
            for power in range(_ORDERS[choice.method], 0, -1):  # the Taylor series of exp(z)
                growth = 1 + growth * z / power
            error = np.abs(growth**choice.substeps - exact) / np.maximum(np.abs(exact), 1)
        if (error <= _POLE_TOLERANCE).all():
            return choice
    return None


def too_stiff(dt: float, detail: str) -> InputError:
    return InputError(
        f"the equations are too stiff for dt = {dt:g}: {detail}, which {CHOICES[-1]} in a sample "
        "cannot follow. Check the units, put the settled value of a very fast state in its place, "
        "soften a sharp switch with tanh, or sample faster"
    )


def for_states(
    advance: Callable[[Integrator], Array], tolerance: Array, states: Sequence[str], dt: float
) -> Integrator:
    """The cheapest whose RMS error over one sample is within `tolerance` (n,).

    `advance` takes some states (N, n) one sample on. The error is against a much finer integrator,
    and points where that is not finite are left out. Raises InputError if none is good enough.
    """
    exact = advance(Integrator("rk4", 4 * MAX_SUBSTEPS))
    known = np.isfinite(exact).all(axis=1)
    if not known.any():
        raise too_stiff(dt, "they run off from every logged state")
    for choice in CHOICES:
        with np.errstate(all="ignore"):
            close = np.sqrt(np.mean((advance(choice) - exact)[known] ** 2, axis=0)) <= tolerance
        if close.all():
            return choice
    state = states[int(close.argmin())]
    raise too_stiff(dt, f"{state!r} makes sudden changes at the logged states")
