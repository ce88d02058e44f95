"""Forecasts: the model run on from a state with the logged inputs, and no correction."""

from collections.abc import Callable
from functools import cache

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.replay import kernels
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.kernels import Rows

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


def free_response(dynamics: Dynamics, horizons: Rows) -> Array:
    """C A^h for each horizon, stacked to (horizons p, n)."""
    return np.vstack([dynamics.C @ np.linalg.matrix_power(dynamics.A, h) for h in horizons])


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
    return free_response(dynamics, horizons), np.stack(forced, axis=1)
