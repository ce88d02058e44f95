"""Choosing the narrowest words that do a policy justice, by running them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.export.fixed.design import Design, design_for
from qnnobs.trainer.export.fixed.ranges import names_of, ranges_of, reach_of
from qnnobs.trainer.export.fixed.response import response_of
from qnnobs.trainer.export.fixed.sums import UnfitError, largest
from qnnobs.trainer.export.fixed.trials import checked_error, recovering, trial_for


class _Candidate(NamedTuple):
    bits: int
    headroom: float  # times as far from the operating point as in training
    for_drift: float  # the same, for states that drift
    out: float  # the share of its range that an estimate may be out by, with e and w unsaturated
    most_error: float  # of the noise in an estimate. Being independent of it, 0.2 adds 2 %


# In order of preference. Room is worth having only while it costs next to no accuracy.
_CANDIDATES = (
    _Candidate(16, 4, 64, 2, 0.05),
    _Candidate(16, 4, 64, 0, 0.1),
    _Candidate(16, 4, 4, 0, 0.2),
    _Candidate(32, 64, 4096, 2, 0.05),
    _Candidate(32, 4, 4096, 1 / 2, 0.1),
    _Candidate(32, 4, 128, 1 / 2, 0.1),
    _Candidate(32, 4, 4, 0, 0.2),
)
_LEAST_NOISE = 1e-5  # of a state's usual size, for logs that were simulated without any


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
    trial = trial_for(policy, response, ranges)
    noise = response.spread(np.append(np.zeros(model.m), ranges.noise))[: model.n]
    noise = np.maximum(noise, _LEAST_NOISE * ranges.usual[-model.n :])
    faults = {}
    if ranges.free.any():
        name = model.states[ranges.free.argmax()]
        faults[16] = f"nothing pulls {name!r} back, and it was given no range"
    for bits, headroom, for_drift, out, most_error in _CANDIDATES:
        if bits == 16 and ranges.free.any():
            continue
        reach = reach_of(model, response, ranges, headroom, for_drift)
        # At the least, a reading may jump from one end of its usual range to the other.
        transient = response.cold_start(np.maximum(out * reach, 2 * ranges.usual)[-model.n :])
        corrections, errors = np.split(transient[2 * model.n :], [model.n])
        try:
            design = design_for(policy, bits, reach, corrections, errors)
            error = checked_error(design, trial, noise, most_error)
            return Choice(recovering(design, trial), error, noise, faults[16] if bits > 16 else "")
        except UnfitError as fault:
            faults[bits] = str(fault)
    raise InputError(
        f"fixed point does not suit this policy: even with 32-bit words, {faults[32]}. "
        "Give ranges nearer to what the signals reach, or export with --type float"
    )
