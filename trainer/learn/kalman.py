"""The steady-state Kalman filter that a patient engineer would tune on the same logs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.errors import InputError
from qnnobs.runtime.linear import observability_matrix, settling_samples, spectral_radius
from qnnobs.runtime.model import Model
from qnnobs.trainer.learn.objective import Objective, output_terms
from qnnobs.trainer.replay.dataset import Dataset, with_initial_states
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.replay import replay

_OFF = -40.0  # the log variance of a noise source that is not in use


class Sizes(NamedTuple):
    """Yardsticks from the logs and the model, which free the search from the user's units."""

    noise: Array  # (p,), the sample-to-sample roughness of each output
    resolution: Array  # (p,), below which an output error is only rounding
    state: Array  # (n,), the change of each state that just shows above that roughness


def sizes_of(model: Model, data: Dataset) -> Sizes:
    outputs = [y[np.isfinite(y)] for y in data.signals.y[data.fitted].T]
    resolution = np.array([1e-7 * y.std() + 1e-13 * np.abs(y).max() for y in outputs])
    # For white noise, the k-th difference has binomial(2k, k) times the variance.
    variances = [
        min(np.mean(np.diff(y, k) ** 2) / math.comb(2 * k, k) for k in (1, 2, 3)) for y in outputs
    ]
    noise = np.sqrt(variances) + resolution
    seen = observability_matrix(model.A, model.C / noise[:, None], max(model.n, 2))
    return Sizes(noise, resolution, 1 / np.sqrt(np.sum(seen**2, axis=(0, 1))))


def kalman_gain(A: Array, C: Array, process: Array, measurement: Array) -> Array:
    """The predictor gain A P C' (C P C' + V)^-1 (n, p), for covariances (n, n) and V (p, p)."""
    P = solve_discrete_are(A.T, C.T, process, measurement)
    return np.asarray(np.linalg.solve(C @ P @ C.T + measurement, C @ P @ A.T).T)


def tune(model: Model, data: Dataset, sizes: Sizes) -> tuple[Array, Dataset]:
    """The Kalman gain with the least output error on the fitted rows, and the data started for it.

    The noise has one variance for each state, input and output. A few shapes are tried over many
    decades, and then each variance by itself. Raises InputError if no gain is stable.
    """
    n, m, p = model.n, model.m, model.p
    A = model.A * sizes.state / sizes.state[:, None]
    C = model.C * sizes.state / sizes.noise[:, None]
    B = model.B * data.signals.u.std(axis=0) / sizes.state[:, None]
    B /= np.linalg.norm(B) or 1
    objective, rows = Objective.of(output_terms(data, sizes.resolution)), data.fitted

    def candidate(noise: Array) -> tuple[Candidate, float]:
        states, inputs, outputs = np.split(10.0**noise, [n, n + m])
        process = np.diag(states + 1e-12) + (B * inputs) @ B.T
        try:
            gain = kalman_gain(A, C, (process + process.T) / 2, np.diag(outputs))
        except ValueError:
            gain = np.full((n, p), np.nan)
        K = gain * sizes.state[:, None] / sizes.noise
        return Candidate(model.A, model.B, K), spectral_radius(A - gain @ C)

    def loss(noise: Array) -> float:
        observer, radius = candidate(noise)
        if radius > 1 - 1e-6:
            return math.inf
        error = objective.loss(objective.residuals(replay(observer, data.signals)), rows)
        # Between gains that fit alike, this picks the one that settles sooner.
        settling = settling_samples(radius)
        return error + 0.001 * math.log1p(settling / 100) + 0.05 * (settling / len(rows)) ** 2

    def restart(noise: Array) -> Dataset:
        observer, radius = candidate(noise)
        return with_initial_states(data, observer, sizes.noise) if radius < 1 else data

    seen = observability_matrix(A, C, max(n, 2)).reshape(-1, n)
    hard_to_see = np.log10(np.sum(np.linalg.pinv(seen) ** 2, axis=1) + 1e-12)
    hidden = np.where(C.any(axis=0), _OFF, 0)
    shapes = [np.zeros(n), hard_to_see - hard_to_see.max()] + [hidden] * bool(hidden.max() == 0)
    shapes = [np.append(shape, np.full(m, _OFF)) for shape in shapes]
    shapes += [np.append(np.full(n, _OFF), np.zeros(m))] * bool(B.any())

    data = restart(np.zeros(n + m + p))
    louder = np.append(np.ones(n + m), np.zeros(p))
    luck = 1 / np.count_nonzero(rows)
    coarse: list[Array] = [
        min((np.append(shape, np.zeros(p)) + size * louder for size in range(-8, 7, 2)), key=loss)
        for shape in shapes
    ]
    if loss(best := min(coarse, key=loss)) == math.inf:
        raise InputError("no Kalman gain stabilises this model. Check A, C and dt")
    data = restart(best)
    axes = np.eye(n + m + p)
    sensors = list(axes[n + m :]) if p > 1 else []
    best = min((_descend(loss, noise, [louder, *sensors], 0) for noise in coarse), key=loss)
    sources = [axis for axis in axes[: n + m] if axis @ best > _OFF / 2]
    best = _descend(loss, best, [*sources, *sensors], luck)
    return candidate(best)[0].K, restart(best)


def _descend(
    loss: Callable[[Array], float], noise: Array, moves: list[Array], luck: float
) -> Array:
    """Compass search along `moves`, taking only steps that gain more than `luck`."""
    least = loss(noise)
    for step in (1.0, 0.5, 0.25):
        for move in moves:
            for sign in (1, -1):
                moved = False
                for _ in range(4):
                    trial = noise + sign * step * move
                    if (value := loss(trial)) >= least - luck - 1e-6:
                        break
                    noise, least, moved = trial, value, True
                if moved:
                    break
    return noise
