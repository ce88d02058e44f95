"""How far each state ranges, guessed from the outputs before any filter has run."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.linear import spectral_radius
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.replay.dataset import Dataset

_POINTS = 16  # at which equations are linearised, since one alone may hide a state


def guessed_spreads(model: Model, data: Dataset) -> Array:
    """(n,), the change of each state that would move some output by its own spread.

    That is within the time in which the output forgets where it was. A state that wraps is taken to
    be anywhere in its period, and one that no output feels gets the spread of what drives it.
    """
    y, u, rng = data.signals.y, data.signals.u, np.random.default_rng(0)
    reach, lags = np.nanstd(y, axis=0), np.array([correlation_rows(column) for column in y.T])
    wrapped = model.output_periods > 0
    reach[wrapped] = np.minimum(reach, model.output_periods / 4)[wrapped]
    spreads, pairs = np.zeros(model.n), [(model.A, model.C)]
    for _ in range(3 if is_nonlinear(model) else 1):
        if model.equations and is_nonlinear(model):
            x = model.x0 + spreads * rng.uniform(-1, 1, (_POINTS, model.n))
            A, _, C, _ = model.equations.jacobians(x, u[rng.integers(len(u), size=_POINTS)])
            pairs = [pair for pair in zip(A, C, strict=True) if np.isfinite(np.vstack(pair)).all()]
        shown = [_shown(A, C / reach[:, None], lags) for A, C in pairs or [(model.A, model.C)]]
        felt = np.quantile(shown, 0.6, axis=0)
        spreads = np.divide(1, felt, out=np.zeros(model.n), where=felt > 1e-15)
        spreads = np.where(data.state_periods > 0, data.state_periods / 4, spreads)
    for _ in range(model.n):
        driven = np.abs(model.A - np.eye(model.n)) @ spreads + np.abs(model.B) @ u.std(axis=0)
        spreads = np.where(spreads > 0, spreads, lags.max() * driven)
    return np.where(spreads > 0, spreads, 1.0)


def correlation_rows(y: Array) -> int:
    """The rows over which an output changes by about its spread."""
    rows = np.flatnonzero(np.isfinite(y))
    values, lag = y[rows], 1
    if len(rows) < 2:
        return lag
    while 8 * lag < len(rows) and np.mean((values[lag:] - values[:-lag]) ** 2) < values.var():
        lag *= 2
    return round(lag * int(rows[-1] - rows[0]) / (len(rows) - 1))


def _shown(A: Array, C: Array, lags: Array) -> Array:
    """(n,), each state's largest |C A^k|, for k up to each output's lag. Growth is left out."""
    A = A / max(spectral_radius(A), 1)
    steps = np.unique(np.geomspace(1, max(lags.max(), len(A)) + 1, 24).astype(int) - 1)
    within = steps[:, None] <= np.maximum(lags, len(A))
    responses = np.abs([C @ np.linalg.matrix_power(A, k) for k in steps])
    return np.asarray((responses * within[:, :, None]).max(axis=(0, 1)))
