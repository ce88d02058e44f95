"""Yardsticks from the logs and the model, which free every search from the user's units."""

import math
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.linear import observability_matrix
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.replay.dataset import Dataset


class Scales(NamedTuple):
    noise: Array  # (p,), the sample-to-sample roughness of each output
    resolution: Array  # (p,), below which an output error is only rounding
    state: Array  # (n,), the change of each state that just shows above that roughness
    input: Array  # (m,), the spread of each input


def scales_of(model: Model, data: Dataset) -> Scales:
    """The scale of a state that no output sees is infinite."""
    outputs = _outputs(model, data, data.fitted)
    resolution = np.array([1e-7 * y.std() + 1e-13 * np.abs(y).max() for y in outputs])
    noise = white_noise(model, data, data.fitted) + resolution
    seen = observability_matrix(model.A, model.C / noise[:, None], max(model.n, 2))
    state = 1 / np.sqrt(np.sum(seen**2, axis=(0, 1)))
    return Scales(noise, resolution, state, data.signals.u.std(axis=0))


def white_noise(model: Model, data: Dataset, rows: Mask, order: int = 3) -> Array:
    """(p,), each output's roughness, by differences up to an `order`. NaN with too few readings."""
    # For white noise, the k-th difference has binomial(2k, k) times the variance.
    variances = [
        min(np.mean(np.diff(y, k) ** 2) / math.comb(2 * k, k) for k in range(1, order + 1))
        if len(y) > order
        else np.nan
        for y in _outputs(model, data, rows)
    ]
    return np.sqrt(variances)


def _outputs(model: Model, data: Dataset, rows: Mask) -> list[Array]:
    s = data.signals
    return [y[np.isfinite(y)] for y in (s.y - s.u @ model.D.T)[rows].T]
