"""Choosing the narrowest words that do a policy justice, by running them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.errors import InputError
from qnnobs.runtime.policy import Policy
from qnnobs.runtime.wrapping import shortest
from qnnobs.trainer.export.fixed.conversion import counts_of
from qnnobs.trainer.export.fixed.design import Design, design_for
from qnnobs.trainer.export.fixed.machine import Machine
from qnnobs.trainer.export.fixed.ranges import Ranges, names_of, origin_of, ranges_of, reach_of
from qnnobs.trainer.export.fixed.response import Response, response_of
from qnnobs.trainer.export.fixed.sums import UnfitError, largest

# In order of preference: the bits in a word; the spare headroom of states that drift; and the share
# of its range by which an estimate may be out, before its errors and corrections saturate.
_CANDIDATES = (
    *((16, 16, 2), (16, 16, 1 / 2), (16, 16, 1 / 8), (16, 1, 1 / 8)),
    *((32, 1024, 2), (32, 1024, 1 / 8), (32, 32, 1 / 8), (32, 1, 1 / 8)),
)
_MOST_ERROR = 0.2  # of the noise in an estimate. Being independent of it, that adds 2 %
_LEAST_NOISE = 1e-5  # of a state's usual size, for logs that were simulated without any
_FREQUENCIES = 16
_SAMPLES = (400, 4000)


class Choice(NamedTuple):
    design: Design
    error: Array  # (n,), the RMS difference from the exact observer, in the worst trial
    noise: Array  # (n,), the RMS that the sensors' noise leaves in the exact estimate
    why_wide: str  # what was wrong with 16 bits, if anything

    def table(self, names: Sequence[str] = ()) -> list[list[str]]:
        """A row for each input, output and state, under a row of titles."""
        design = self.design
        names = names or names_of(design.policy.model)
        errors = [""] * (len(names) - len(self.error)) + [f"{error:.2g}" for error in self.error]
        limits = [f"{limit:.4g}" for limit in largest(design.bits) / design.scales]
        rows = zip(names, design.scales, limits, design.turns, errors, strict=True)
        return [["", "scale", "limit", "RMS error"]] + [
            [name, f"{scale:.10g}", "wraps" if turn else limit, error]
            for name, scale, limit, turn, error in rows
        ]

    def remarks(self) -> Iterator[str]:
        added = np.hypot(1, self.error / self.noise).max() - 1
        yield f"Each signal is a {self.design.bits}-bit integer: its value times its scale."
        yield f"In trials, rounding added at most {added:.1%} to the noise in an estimate."
        if self.why_wide:
            yield f"16 bits would not do: {self.why_wide}. A tight --range may allow them."
            yield "On an 8-bit chip, such as an Uno's, float is quicker than 32-bit words."


class _Trial(NamedTuple):
    """Runs that the model could have made, each at one frequency and as large as is usual."""

    first: Array  # (runs, n)
    signals: Array  # (N, runs, m + p)
    estimates: Array  # (N, runs, 2, n): the exact x[k|k] and x[k+1]


def choose(policy: Policy, stated: Mapping[str, float] | None = None) -> Choice:
    """The first design that is stable, accurate, and recovers from saturation.

    Raises InputError if there is none, for equations, and as `ranges_of` does.
    """
    model = policy.model
    if model.equations:
        raise InputError(
            "fixed point takes only a linear model, and this policy has equations. Export with "
            "--type float, or train on a plant file with [continuous] or [discrete] matrices"
        )
    response = response_of(policy)
    ranges = ranges_of(policy, response, stated or {})
    trial = _trial(policy, response, ranges)
    noise = response.spread(np.append(np.zeros(model.m), ranges.noise))[: model.n]
    noise = np.maximum(noise, _LEAST_NOISE * ranges.usual[-model.n :])
    faults = {}
    if ranges.free.any():
        name = model.states[ranges.free.argmax()]
        faults[16] = f"nothing pulls {name!r} back, and it was given no range"
    drifts = any(ranges.free | ranges.steady)
    for bits, spare, out in dict.fromkeys((b, s if drifts else 1, o) for b, s, o in _CANDIDATES):
        if bits == 16 and ranges.free.any():
            continue
        reach = reach_of(model, response, ranges, spare)
        transient = response.cold_start(out * reach[-model.n :])
        corrections, errors = np.split(transient[2 * model.n :], [model.n])
        try:
            design = design_for(policy, bits, reach, corrections, errors)
            error = _checked_error(design, trial, noise)
            return Choice(_recovering(design, trial), error, noise, faults[16] if bits > 16 else "")
        except UnfitError as fault:
            faults[bits] = str(fault)
    raise InputError(
        f"fixed point does not suit this policy: even with 32-bit words, {faults[32]}. "
        "Give ranges nearer to what the signals reach, or export with --type float"
    )


def _trial(policy: Policy, response: Response, ranges: Ranges) -> _Trial:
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
    v, x = np.hsplit(np.array(waves), [m + p])
    signals = (v * np.exp(1j * np.outer(np.arange(samples), paces))[..., None]).real
    signals[..., m:] += ranges.noise * rng.normal(size=(samples, len(paces), p))
    estimates = response.run(x.real, signals)[..., : 2 * n].reshape(samples, -1, 2, n)
    return _Trial(x.real + model.x0, signals + origin_of(model)[: m + p], estimates + model.x0)


def _checked_error(design: Design, trial: _Trial, noise: Array) -> Array:
    """The gate is left open, since a reading at its threshold may fall either way."""
    policy, scales = design.policy, design.split(design.scales)[2]
    machine = Machine(replace(design, gate=None), len(trial.first))
    machine.reset(np.rint(trial.first * scales).astype(np.int64))
    found = [machine.step(u, y) for u, y in zip(*counts_of(design, trial.signals), strict=True)]
    misses = shortest(
        np.swapaxes(found, 1, 2) / scales - trial.estimates, policy.model.state_periods
    )
    error = np.sqrt(np.mean(misses[len(misses) // 2 :] ** 2, axis=0)).max(axis=(0, 1))
    error /= 1 - policy.spectral_radius ** len(misses)  # what a slower observer has yet to gather
    if (error > _MOST_ERROR * noise).any():
        worst = np.argmax(error / noise)
        raise UnfitError(
            f"rounding is too coarse: it puts {policy.model.states[worst]!r} out by "
            f"{error[worst]:.2g}, where the sensors' noise leaves {noise[worst]:.2g}"
        )
    return np.asarray(error)


def _recovering(design: Design, trial: _Trial) -> Design:
    """Limits can trap a stable observer in a cycle. One that they trap is made to start afresh."""
    for candidate in (design, replace(design, restarts=True)):
        if _recovers(candidate, trial):
            return candidate
    raise UnfitError("it does not recover once it has saturated")


def _recovers(design: Design, trial: _Trial) -> bool:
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
