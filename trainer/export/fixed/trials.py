"""Running a design: how far it is from the exact observer, and whether it recovers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.export.fixed.conversion import counts_of
from qnnobs.trainer.export.fixed.design import Design
from qnnobs.trainer.export.fixed.machine import Machine
from qnnobs.trainer.export.fixed.ranges import Ranges, origin_of
from qnnobs.trainer.export.fixed.response import Response
from qnnobs.trainer.export.fixed.sums import UnfitError, largest

_FREQUENCIES = 16
_SAMPLES = (400, 4000)


class Trial(NamedTuple):
    """Runs that the model could have made, each at one frequency and as large as is usual."""

    first: Array  # (runs, n)
    signals: Array  # (N, runs, m + p)
    estimates: Array  # (N, runs, 2, n): the exact x[k|k] and x[k+1]


def trial_for(policy: Policy, response: Response, ranges: Ranges) -> Trial:
    model, rng = policy.model, np.random.default_rng(0)
    n, m, p = model.n, model.m, model.p
    samples = int(np.clip(response.settling, *_SAMPLES))
    resonances = np.angle(np.linalg.eigvals(model.A))
    paces = np.append(np.geomspace(1 / samples, 2, _FREQUENCIES), resonances[resonances > 0])
    waves = []
    for pace in paces:
        # Choose the inputs and the output errors, and find the outputs that go with them.
        transfer = response.at(np.exp(1j * pace))
        phases = np.exp(2j * np.pi * rng.random(m + p))
        causes = np.append(ranges.usual[:m], 3 * ranges.noise) * phases
        v = np.linalg.lstsq(np.vstack([np.eye(m, m + p), transfer[-p:]]), causes, rcond=0)[0]
        wave = np.append(v, transfer[n : 2 * n] @ v / np.exp(1j * pace))
        waves.append(wave / max(1, *np.abs(wave) / ranges.usual))
    paths = (np.array(waves) * np.exp(1j * np.outer(np.arange(samples), paces))[..., None]).real
    # No real input stays within one count for long, so each run has a little of the quickest too.
    paths += paths[:, paces.argmax(), None] / 10
    signals, x = paths[..., : m + p], paths[0, :, m + p :]
    signals[..., m:] += ranges.noise * rng.normal(size=(samples, len(paces), p))
    estimates = response.run(x, signals)[..., : 2 * n].reshape(samples, -1, 2, n)
    return Trial(x + model.x0, signals + origin_of(model)[: m + p], estimates + model.x0)


def checked_error(design: Design, trial: Trial, noise: Array, share: float) -> Array:
    """The RMS difference (n,) from the exact observer. Raises UnfitError past `share` of `noise`.

    The gate is left open, since a reading at its threshold may fall either way.
    """
    policy, scales = design.policy, design.split(design.scales)[2]
    machine = Machine(replace(design, gate=None), len(trial.first))
    machine.reset(np.rint(trial.first * scales).astype(np.int64))
    found = [machine.step(u, y) for u, y in zip(*counts_of(design, trial.signals), strict=True)]
    misses = shortest(
        np.swapaxes(found, 1, 2) / scales - trial.estimates, policy.model.state_periods
    )
    error = np.sqrt(np.mean(misses[len(misses) // 2 :] ** 2, axis=0)).max(axis=(0, 1))
    error /= 1 - policy.spectral_radius ** len(misses)  # what a slower observer has yet to gather
    if (error > share * noise).any():
        worst = np.argmax(error / noise)
        raise UnfitError(
            f"rounding is too coarse: it puts {policy.model.states[worst]!r} out by "
            f"{error[worst]:.2g}, where the sensors' noise leaves {noise[worst]:.2g}"
        )
    return np.asarray(error)


def recovering(design: Design, trial: Trial) -> Design:
    """Limits can trap a stable observer in a cycle. One that they trap is made to start afresh."""
    for candidate in (design, replace(design, restarts=True)):
        if _recovers(candidate, trial):
            return candidate
    raise UnfitError("it does not recover once it has saturated")


def _recovers(design: Design, trial: Trial) -> bool:
    """Whether it ends up off its limits, after a start at them and some wild signals."""
    rng, top = np.random.default_rng(0), largest(design.bits)
    us, ys = (np.tile(words, (1, 4, 1)) for words in counts_of(design, trial.signals))
    machine = Machine(design, ys.shape[1])
    machine.reset(rng.choice([-top, 0, top], machine.x.shape))
    wild = [rng.choice([-top, top], words.shape[1:]) for words in (us, ys)]
    for _ in range(design.policy.window):
        machine.step(*wild)
    late = []
    for u, y in zip(us, ys, strict=True):
        machine.step(u, y)
        late.append(machine.saturated.any())
    return not any(late[len(late) // 2 :])
