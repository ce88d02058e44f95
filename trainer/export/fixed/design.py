"""A policy in integers of one width: every number that the fixed-point header holds."""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.linear import STABLE_RADIUS, observer_radius
from qnnobs.runtime.policy import prior
from qnnobs.runtime.policy.gate import closing_rate
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.export.fixed.ranges import origin_of, periods_of
from qnnobs.trainer.export.fixed.sums import (
    Integers,
    Sums,
    UnfitError,
    finest_fraction,
    largest,
    rounded,
    to_nearest,
)

GATE_FRACTION = 12  # bits of the gate's opening below one count, so that it closes smoothly
# Strain rises by the first at a sample that saturates, and falls by one at any other. A restart
# waits for the second, so that a few wild readings do not bring one on.
STRAIN, MOST_STRAIN = 16, 128
_LEAST_THRESHOLD = 4  # counts: under this, rounding alone would trip the gate

Moves = dict[tuple[int, ...], Sums]  # from e, for some sets of outputs; the largest set first


class IntegerGate(NamedTuple):
    threshold: Integers  # (p,), in counts
    patience: int
    leak: int  # what the opening loses at each sample, in 2^-GATE_FRACTION of itself


@dataclass(frozen=True, eq=False)
class Design:
    """A signal's word is its value times its scale, and is called its counts.

    The estimate is kept with `fraction` more bits, which `drift`, `K` and `M` share.
    """

    policy: Policy
    bits: int
    scales: Array  # (m + p + n,)
    turns: Integers  # (m + p + n,): the counts in a period, a power of two; or 0
    origin: Integers  # (n,), the operating point
    errors: Sums  # e, from [u, y, x]
    drift: Sums  # x[k+1] - x[k] - w[k], from [u, x]
    K: Sums  # w, from the window z
    M: Sums  # x[k|k] - x[k], likewise
    dropped: Integers  # (n,), the bits of w that the window does not keep
    mean: Integers  # (n,), where `start` sets out from
    starts: Moves
    fresh_starts: Moves  # the same if the states were unrelated, which suits any reading
    gate: IntegerGate | None
    restarts: bool = False  # if it keeps saturating, it starts afresh from a sample

    @property
    def fraction(self) -> Integers:
        return self.drift.fraction

    def split(self, values: Array) -> list[Array]:
        """The parts of (..., m + p + n) that belong to the inputs, outputs and states."""
        model = self.policy.model
        return np.split(values, [model.m, model.m + model.p], axis=-1)


def design_for(
    policy: Policy, bits: int, reach: Array, corrections: Array, errors: Array
) -> Design:
    """Round a policy to words that hold `reach` (m + p + n,), and w (n,) and e (p,) of these sizes.

    Raises UnfitError if a gain does not fit, or the rounded observer is unstable.
    """
    model, word = policy.model, 2.0 ** (bits - 1)
    periods, cuts = periods_of(model), [model.m, model.m + model.p]
    unit = np.where(periods > 0, periods, 1)
    counts = word / 2 ** np.ceil(np.log2(reach / unit))
    if (counts[periods > 0] < 4).any():
        raise UnfitError("a wrapped signal's operating point is too many turns from zero")
    scales = counts / unit
    (of_u, of_y, of_x), origin = np.split(scales, cuts), origin_of(model) * scales
    u0, _, x0 = np.split(origin, cuts)
    coarser = np.ceil(np.log2(np.maximum(errors * of_y / word, 1)))
    of_e = of_y / 2 ** np.where(model.output_periods > 0, 0, coarser)

    # Corrections are mostly far smaller than states, so the window keeps them on a finer scale.
    finer = np.floor(-np.log2(np.clip(corrections * of_x / word, 1 / word, 4))).astype(np.int64)
    drift = of_x[:, None] * np.hstack([model.B / of_u, (model.A - np.eye(model.n)) / of_x])
    about = np.append(u0, x0)
    beside = np.abs(drift) @ np.abs(about) / word + 1  # the constant, and the estimate itself
    while True:
        of_z = _window(policy, of_x * 2.0**finer, of_e)
        K, M = (of_x[:, None] * gains / of_z for gains in (policy.K, policy.M))
        limits = [finest_fraction(bits, gains, beside) for gains in (np.hstack([drift, K]), M)]
        fraction = np.min([*limits, bits - 1 + finer], axis=0)
        if (finer <= fraction).all():
            break
        finer = np.minimum(finer, fraction)

    def moves(likely: prior.Prior | None) -> Moves:
        search, zero = prior.search_for(model, likely), np.zeros(model.p)
        return {
            seen: _fitted(bits, of_x[:, None] * _prior_gain(policy, search, seen) / of_e, zero)
            for seen in _sets_of_outputs(model.p)
        }

    mean = policy.prior.mean if policy.prior else model.x0
    sensors = of_e[:, None] * np.hstack([-model.D, np.eye(model.p), -model.C]) / scales
    design = Design(
        policy=policy,
        bits=bits,
        scales=scales,
        turns=np.where(periods > 0, counts, 0).astype(np.int64),
        origin=_words(bits, x0),
        errors=_fitted(bits, sensors, origin),
        drift=rounded(bits, drift, fraction, about),
        K=rounded(bits, K, fraction),
        M=rounded(bits, M, fraction),
        dropped=fraction - finer,
        mean=_words(bits, mean * of_x),
        starts=moves(policy.prior),
        fresh_starts=moves(prior.Prior(mean, np.diag(of_x**-2), np.zeros(model.p))),
        gate=_gate(policy, bits, of_e),
    )
    _check_stability(design)
    return design


def _window(policy: Policy, for_w: Array, for_e: Array) -> Array:
    """A value for each entry of z."""
    return np.append(np.tile(for_w, policy.window - 1), np.tile(for_e, policy.window))


def _fitted(bits: int, gains: Array, origin: Array) -> Sums:
    """Sums with a fraction of their own, and room for a word to be added."""
    beside = np.abs(gains) @ np.abs(origin) / 2 ** (bits - 1) + 1
    return to_nearest(rounded(bits, gains, finest_fraction(bits, gains, beside), origin))


def _prior_gain(policy: Policy, search: prior.Search, seen: tuple[int, ...]) -> Array:
    """G (n, p) in `prior.likeliest_state` = mean + G e, when only these outputs have readings."""
    model, rows = policy.model, list(seen)
    causes = np.hstack([model.C @ search.root / search.unit[:, None], np.diag(search.noise)])
    gain = np.zeros((model.n, model.p))
    gain[:, rows] = search.root @ np.linalg.pinv(causes[rows], 1e-14)[: model.n] / search.unit[rows]
    return gain


def _sets_of_outputs(p: int) -> list[tuple[int, ...]]:
    """All, all but one, and each alone. Up to three outputs, that is every set."""
    sizes = sorted({p, max(p - 1, 1), 1}, reverse=True)
    return [seen for size in sizes for seen in combinations(range(p), size)]


def _words(bits: int, counts: Array) -> Integers:
    return np.rint(np.clip(counts, -largest(bits), largest(bits))).astype(np.int64)


def _gate(policy: Policy, bits: int, scales: Array) -> IntegerGate | None:
    if policy.gate is None:
        return None
    threshold = _words(bits, policy.gate.threshold * scales)
    if threshold.min() < _LEAST_THRESHOLD:
        name = policy.model.outputs[threshold.argmin()]
        raise UnfitError(f"the steps of {name!r} are too coarse for the gate's threshold")
    leak = round((1 - closing_rate(policy.spectral_radius)) * 2**GATE_FRACTION)
    return IntegerGate(threshold, policy.gate.patience, leak)


def _check_stability(design: Design) -> None:
    policy, model = design.policy, design.policy.model
    A = np.eye(model.n) + design.drift.gains[:, model.m :]
    K = design.K.gains * _window(
        policy, 2.0 ** (design.fraction - design.dropped), np.ones(model.p)
    )
    radius = observer_radius(A, -design.errors.gains[:, -model.n :], K)
    if radius >= STABLE_RADIUS:
        raise UnfitError(f"the rounded observer is unstable (radius {radius:.9g})")
