"""Yardsticks from the logs and the model, which free every search from the user's units."""

import math
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.linear import observability_matrix
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.replay.dataset import Dataset


class Scales(NamedTuple):
    noise: Array  # (p,), the sample-to-sample roughness of each output
    resolution: Array  # (p,), below which an output error is only rounding
    state: Array  # (n,), the change of each state that just shows above that roughness
    input: Array  # (m,), the spread of each input


def scales_of(model: Model, data: Dataset) -> Scales:
    s = data.signals
    outputs = [y[np.isfinite(y)] for y in (s.y - s.u @ model.D.T)[data.fitted].T]
    # For white noise, the k-th difference has binomial(2k, k) times the variance.
    variances = [
        min(np.mean(np.diff(y, k) ** 2) / math.comb(2 * k, k) for k in (1, 2, 3)) for y in outputs
    ]
    resolution = np.array([1e-7 * y.std() + 1e-13 * np.abs(y).max() for y in outputs])
    noise = np.sqrt(variances) + resolution
    seen = observability_matrix(model.A, model.C / noise[:, None], max(model.n, 2))
    return Scales(noise, resolution, 1 / np.sqrt(np.sum(seen**2, axis=(0, 1))), s.u.std(axis=0))
