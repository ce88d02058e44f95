"""Outputs and states that come round again, such as angles and counters."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from qnnobs.runtime.common.arrays import Array, finite
from qnnobs.runtime.common.errors import InputError, located
from qnnobs.runtime.formulas import tables
from qnnobs.runtime.formulas.equations import Equations
from qnnobs.runtime.formulas.tables import Formula

_PROBES = 64
_ROUNDING = 1e-9
_TYPED = 1e-6  # of a period: a gain such as 65536 / 2 pi is typed to a few digits


def shortest(difference: Array, periods: Array) -> Array:
    """`difference` (..., k) less whole `periods` (k,), so within half of one. 0 is no period."""
    with np.errstate(invalid="ignore"):
        turns = np.rint(difference / np.where(periods > 0, periods, 1))
        return np.where(periods > 0, difference - turns * periods, difference)


def periods(
    wrap: Mapping[str, Formula], names: Sequence[str], constants: Mapping[str, float]
) -> Array:
    """The period of each name, or 0. Raises InputError for one that is not a positive number."""
    found = np.zeros(len(names))
    for i, name in enumerate(names):
        if name in wrap:
            with located(tables.entry("wrap", name)):
                found[i] = tables.value(wrap[name], constants)
                if not 1e-30 < found[i] < 1e30:
                    raise InputError(
                        f'the period is {found[i]:g}. Give one above zero, such as "2*pi" or 360'
                    )
    return finite("a period", found)


def check_shifts(
    effect: Callable[[Array, int], tuple[Array, Array]],
    states: Sequence[str],
    state_periods: Array,
    outputs: Sequence[str],
    output_periods: Array,
) -> None:
    """Refuse a wrapped state, unless the model behaves the same a whole period further on.

    `effect` is `through_matrices` or `through_equations`, with the model's part filled in.
    """
    for i in np.flatnonzero(state_periods).tolist():
        name, (upset, shifts) = states[i], effect(state_periods, i)
        where = tables.entry("wrap", name)
        cannot = f"{where}: the state cannot wrap, since adding {state_periods[i]:.9g} to it"
        if upset.any():
            both = ", under a name of its own" if name in outputs else ""
            raise InputError(
                f"{cannot} changes how {states[int(upset.argmax())]!r} moves. Wrap only the "
                f"output{both}; or use equations in which the state repeats, as in sin(), with an "
                'exact period such as "2*pi"'
            )
        for output, moved, own in zip(outputs, shifts.T, output_periods, strict=True):
            left = np.abs(shortest(moved, own))
            if not (left <= _TYPED * own).all():
                shift = abs(moved[left.argmax()])
                if np.ptp(moved) <= _TYPED * shift:
                    raise InputError(
                        f"{cannot} moves the output {output!r} by {shift:.9g}. If that wraps too, "
                        f"put {output} = {shift:.12g} under [wrap]; if not, take the state out"
                    )
                raise InputError(
                    f"{cannot} moves the output {output!r} by no fixed amount. Check the period, "
                    "move a parameter that scales the state to [constants], or wrap only the output"
                )


def through_matrices(A: Array, C: Array, periods: Array, i: int) -> tuple[Array, Array]:
    """Which states a period of state i upsets (n,), and how far it moves the outputs (1, p)."""
    period = periods[i]
    left = np.abs(shortest(A[:, i] * period, periods))
    noise = 1e-12 * period * np.abs(A).max(axis=1)
    return (left > noise).astype(float), C[None, :, i] * period


def through_equations(
    equations: Equations, x0: Array, u0: Array, periods: Array, i: int
) -> tuple[Array, Array]:
    """The same, with outputs (N, p), at points near and far and for other parameters too."""
    centre, rng = np.r_[x0, u0], np.random.default_rng(0)
    reach = np.logspace(-3, 1, _PROBES)[:, None] * np.where(centre == 0, 1, centre)
    reach[:, i] = periods[i]
    x, u = np.hsplit(centre + reach * rng.uniform(-1, 1, reach.shape), [equations.n])
    theta = np.where(np.arange(_PROBES)[:, None] % 2, equations.theta, equations.another_theta())
    shifted = x + periods * (np.arange(equations.n) == i)

    def change(before: Array, after: Array) -> Array:
        known = np.isfinite(before)
        with np.errstate(all="ignore"):
            moved = np.where(known, np.nan_to_num(after - before, nan=1e300), 0)
        size = np.median(np.where(known, np.abs(before), 0), axis=0)
        noise = _ROUNDING * np.fmax(size, np.abs(before))
        return np.where(np.abs(moved) > noise, moved, 0)

    rates, outputs = (
        change(function(x, u, theta), function(shifted, u, theta))
        for function in (equations.rates, equations.measure)
    )
    return np.abs(rates).max(axis=0), outputs
