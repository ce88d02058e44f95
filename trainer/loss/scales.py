"""Yardsticks from the logs and the model, which free every search from the user's units."""

import math
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.linear import observability_matrix, spectral_radius
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.replay.dataset import Dataset

_POINTS = 16  # at which equations are linearised, since one alone may hide a state
_FACT = 1e-3  # of how far it could drift: the finest that an output which never changes is known


class Scales(NamedTuple):
    noise: Array  # (p,), the sample-to-sample roughness of each output
    resolution: Array  # (p,), below which an output error is only rounding
    state: Array  # (n,), the change of each state that just shows above that roughness


def scales_of(model: Model, data: Dataset) -> Scales:
    """The scale of a state that no output sees is infinite."""
    outputs = _outputs(model, data, data.fitted)
    resolution = np.array([1e-7 * y.std() + 1e-13 * np.abs(y).max() for y in outputs])
    resolution += _FACT * data.drifts
    noise = white_noise(model, data, data.fitted) + resolution
    seen = observability_matrix(model.A, model.C / noise[:, None], max(model.n, 2))
    state = 1 / np.sqrt(np.sum(seen**2, axis=(0, 1)))
    return Scales(noise, resolution, state)


def guessed_spreads(model: Model, data: Dataset) -> Array:
    """(n,), the change of each state that would move some output by its own spread.

    That is within the time in which the output forgets where it was. A state that wraps is taken to
    be anywhere in its period, and one that no output feels gets the spread of what drives it.
    """
    y, u = data.signals.y, data.signals.u
    reach, lags = data.spreads.copy(), np.array([correlation_rows(column) for column in y.T])
    wrapped = model.output_periods > 0
    reach[wrapped] = np.minimum(reach, model.output_periods / 4)[wrapped]
    spreads, pairs = np.zeros(model.n), [(model.A, model.C)]
    for _ in range(3 if is_nonlinear(model) else 1):
        if model.equations and is_nonlinear(model):
            x = model.x0 + np.outer(np.linspace(-1, 1, _POINTS), spreads)
            A, _, C, _ = model.equations.jacobians(x, u[np.arange(_POINTS) * len(u) // _POINTS])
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


def white_noise(model: Model, data: Dataset, rows: Mask, order: int = 3) -> Array:
    """(p,), each output's `roughness` on some rows."""
    return np.array([roughness(y, order) for y in _outputs(model, data, rows)])


def roughness(y: Array, order: int) -> float:
    """The white noise in y (N,), by differences up to an `order`. NaN with too few values."""
    # For white noise, the k-th difference has binomial(2k, k) times the variance.
    variances = (np.mean(np.diff(y, k) ** 2) / math.comb(2 * k, k) for k in range(1, order + 1))
    return math.sqrt(min(variances)) if len(y) > order else math.nan


def quietest_noise(data: Dataset) -> Array:
    """(p,), each output's roughness in its quietest stretches, where the rig adds least to it."""
    found = []
    for y in data.signals.y[data.fitted].T:
        squares = np.diff(y[np.isfinite(y)], 3) ** 2 / 20
        local = [part.mean() for part in np.array_split(squares, max(len(squares) // 32, 1))]
        found.append(max(np.quantile(local, 0.05), 1e-6 * squares.mean()))
    return np.sqrt(found)


def _outputs(model: Model, data: Dataset, rows: Mask) -> list[Array]:
    s = data.signals
    return [y[np.isfinite(y)] for y in (s.y - s.u @ model.D.T)[rows].T]


def _shown(A: Array, C: Array, lags: Array) -> Array:
    """(n,), each state's largest |C A^k|, for k up to each output's lag. Growth is left out."""
    A = A / max(spectral_radius(A), 1)
    steps = np.unique(np.geomspace(1, max(lags.max(), len(A)) + 1, 24).astype(int) - 1)
    within = steps[:, None] <= np.maximum(lags, len(A))
    responses = np.abs([C @ np.linalg.matrix_power(A, k) for k in steps])
    return np.asarray((responses * within[:, :, None]).max(axis=(0, 1)))
