"""Steady-state Kalman gains by their noise, and the search among them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.formulas.linear import settling_samples
from qnnobs.runtime.policy.variances import Variances
from qnnobs.trainer.loss.loss import Loss
from qnnobs.trainer.loss.scales import Scales
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate

_OFF = -40.0  # the log variance of a noise source that is not in use


class Kalman(NamedTuple):
    steady: Candidate
    variances: Variances  # in the right ratios to each other


class KalmanFamily:
    """The filters of one model, by the log10 variances of its noise.

    There is a variance for each state, input and output, in units of `scales`. `spreads` are ways
    (n,) to share out the process noise.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        scales: Scales,
        spreads: Sequence[Array] = (),
    ) -> None:
        self._dynamics, self._scales, self._spreads = dynamics, scales, (*spreads, scales.state)
        self._A = dynamics.A * scales.state / scales.state[:, None]
        self._C = dynamics.C * scales.state / scales.noise[:, None]
        B = dynamics.B * scales.input / scales.state[:, None]
        self._input = scales.input / (np.linalg.norm(B) or 1)
        self._B = B / (np.linalg.norm(B) or 1)
        self.sources = sum(B.shape)

    def member(self, noise: Array) -> Kalman:
        """Its gain P C' (C P C' + V)^-1 is NaN where the Riccati equation has no solution."""
        A, B, C, x, y = self._A, self._B, self._C, self._scales.state, self._scales.noise
        states, inputs, V = np.split(10.0**noise, [len(A), self.sources])
        Q = np.diag(states + 1e-12) + (B * inputs) @ B.T
        try:
            P = solve_discrete_are(A.T, C.T, (Q + Q.T) / 2, np.diag(V))
            K = np.linalg.solve(C @ P @ C.T + np.diag(V), C @ P).T
        except ValueError:
            K = np.nan * C.T
        variances = Variances((states + 1e-12) * x**2, inputs * self._input**2, V * y**2, x**2)
        return Kalman(Candidate(self._dynamics, K * x[:, None] / y), variances)

    def shapes(self) -> list[Array]:
        """The noise on the states by each of the spreads, and on the inputs alone."""
        (n, m), p = self._B.shape, len(self._C)
        shares = (spread / self._scales.state for spread in self._spreads)
        on_states = (2 * np.log10(share / (share.max() or 1) + 1e-6) for share in shares)
        shapes = [np.append(shape, np.full(m, _OFF)) for shape in on_states]
        shapes += [np.append(np.full(n, _OFF), np.zeros(m))] * bool(self._B.any())
        return [np.append(shape, np.zeros(p)) for shape in shapes]

    def damped(self) -> Candidate:
        """The least gain that makes every mode die away about as fast as the quickest one moves.

        It is that of a filter with no process noise, for a model that is made to grow.
        """
        dynamics = self._dynamics
        pace = np.abs(np.log(np.linalg.eigvals(dynamics.A) + 1e-300 + 0j)).max()
        growing = replace(dynamics, A=dynamics.A * np.exp(np.clip(pace, 0.01, 0.1) / 2))
        silent = np.append(np.full(self.sources, _OFF), np.zeros(len(self._C)))
        return Candidate(dynamics, KalmanFamily(growing, self._scales).member(silent).steady.K)

    def ladder(self) -> list[Kalman]:
        """The stable filters of the first shape, from slow to quick."""
        louder = np.arange(len(self._C) + self.sources) < self.sources
        members = (self.member(self.shapes()[0] + size * louder) for size in range(-8, 7))
        return [member for member in members if member.steady.radius < 1]


def tuned_on(family: KalmanFamily, data: Dataset, loss: Loss, stiffness: float | None) -> Kalman:
    """The filter with the least `loss` on the fitted rows.

    Each shape is tried over many decades. With a `stiffness`, the variances then move one by one,
    at that price for each squared decade by which they leave the shape. Raises InputError if no
    filter is stable.
    """
    known: dict[bytes, float] = {}
    rows = int(np.count_nonzero(data.fitted))

    def charged(noise: Array) -> float:
        if (key := noise.tobytes()) not in known:
            kalman = family.member(noise)
            settling = settling_samples(radius := kalman.steady.radius)
            # Between gains that fit alike, this picks the one that settles sooner.
            charge = 0.001 * math.log1p(settling / 100) + 0.05 * (settling / rows) ** 2
            stable = radius < 1 - 1e-6
            known[key] = loss.of(kalman.steady, data.signals)[0] + charge if stable else math.inf
        return known[key]

    shapes, sources = family.shapes(), family.sources
    axes = np.eye(len(shapes[0]))
    louder = axes[:sources].sum(axis=0)
    sensors = list(axes[sources:]) if len(axes) > sources + 1 else []
    coarse = [min((s + size * louder for size in range(-8, 7, 2)), key=charged) for s in shapes]
    if min(map(charged, coarse)) == math.inf:
        raise InputError("no Kalman gain gives this model a stable observer. Check it, and dt")
    if stiffness is None:
        return family.member(min(coarse, key=charged))

    def freed(shape: Array) -> tuple[float, Array]:
        used = np.flatnonzero(shape[:sources] > _OFF / 2)

        def priced(noise: Array) -> float:
            moves = (noise - shape)[used], (noise - shape)[sources:]
            return charged(noise) + stiffness * sum(len(move) * np.var(move) for move in moves)

        noise = _descend(priced, shape, [louder, *sensors, *axes[used]], 1 / rows)
        return priced(noise), noise

    leaders = sorted((_descend(charged, shape, [louder], 0) for shape in coarse), key=charged)[:2]
    return family.member(min(map(freed, leaders), key=lambda pair: pair[0])[1])


def _descend(
    loss: Callable[[Array], float], noise: Array, moves: list[Array], luck: float
) -> Array:
    """Compass search along `moves`, taking only steps that gain more than `luck`.

    Long steps come first, because the loss is flat in a variance until that variance matters.
    """
    least = loss(noise)
    for step in (3.0, 1.0, 0.5, 0.25):
        for _ in range(3):
            before = least
            for move in moves:
                for trial in (noise + step * move, noise - step * move):
                    if (value := loss(trial)) < least - luck:
                        noise, least = trial, value
                        break
            if least == before:
                break
    return noise
