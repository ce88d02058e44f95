"""Forecasts: the model run on from a state with the logged inputs, and no correction."""

from collections.abc import Callable
from functools import cache

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.linear import spectral_radius
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.replay import kernels
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.kernels import Rows

HORIZON = 96  # the furthest forecast by default, in samples
_MOST_GROWTH = 32
Forecaster = Callable[[Array], Array]  # from states (S, n) to outputs (S, horizons, p)


def forecaster(dynamics: Dynamics, u: Array, starts: Rows, horizons: Rows) -> Forecaster:
    """For forecasts of y[k+h] from a state at each row k of `starts`, with inputs u (N, m).

    A forecast that passes the end of its run means nothing.
    """
    shape = (len(starts), len(horizons), len(dynamics.C))
    if not dynamics.equations:
        free, forced = _responses(dynamics, u, starts, horizons)
        return lambda states: (states @ free.T).reshape(shape) + forced

    def run_ahead(states: Array) -> Array:
        out, (x, us) = np.empty(shape), kernels.plain(states, u)
        kernels.run_ahead(kernels.packed(dynamics), x, starts, us, horizons, out)
        return out

    return run_ahead


def useful_horizon(model: Model) -> int:
    """`HORIZON`; or less for an unstable model, whose forecasts are noise after a few doublings."""
    growth = np.log(max(spectral_radius(model.A), 1 + 1e-9))
    return int(np.clip(np.log(_MOST_GROWTH) / growth, 2, HORIZON))


def horizons_up_to(furthest: int) -> Rows:
    """1, 2, 3, 4, 6, 8, 12 and so on, ending on `furthest`."""
    ladder = {step << i for i in range(furthest.bit_length()) for step in (1, 3)}
    return np.array([*sorted(h for h in ladder if h < furthest), furthest], np.int64)


def _responses(dynamics: Dynamics, u: Array, starts: Rows, horizons: Rows) -> tuple[Array, Array]:
    """A linear model's response to its state, and the forecasts from a state of zero."""

    @cache
    def driven(h: int) -> Array:
        """The state h samples after each row, from two shorter stretches."""
        if h == 1:
            return u @ dynamics.B.T + dynamics.drift
        first, second = h // 2, h - h // 2
        carried = driven(first) @ np.linalg.matrix_power(dynamics.A, second).T
        return np.asarray(carried + np.roll(driven(second), -first, axis=0))

    forced = [dynamics.measure(driven(h)[starts], u[(starts + h) % len(u)]) for h in horizons]
    driven.cache_clear()  # the function refers to itself, so it would outlive this call
    free = [dynamics.C @ np.linalg.matrix_power(dynamics.A, h) for h in horizons]
    return np.vstack(free), np.stack(forced, axis=1)
