"""How far each signal goes, and so how far its word must reach.

Signals are in the order inputs, outputs, states.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask, numbers
from qnnobs.runtime.common.errors import InputError, warn
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.export.fixed.response import Response
from qnnobs.trainer.export.precision import runs_one_way
from qnnobs.trainer.review import provenance

_GUESSED_NOISE = 1e-3  # of an output's usual size, where the policy does not say


class Ranges(NamedTuple):
    usual: Array  # how far each signal goes from the operating point
    given: Array  # the size that the user says it stays within, or NaN
    noise: Array  # (p,), the RMS of a reading's noise
    free: Mask  # (n,), states of no given range that could be anywhere, such as a height
    steady: Mask  # (n,), and those that only a correction moves, such as a bias


def names_of(model: Model) -> tuple[str, ...]:
    return (*model.inputs, *model.outputs, *model.states)


def origin_of(model: Model) -> Array:
    return np.concatenate([model.u0, model.y0, model.x0])


def periods_of(model: Model) -> Array:
    return np.concatenate([np.zeros(model.m), model.output_periods, model.state_periods])


def ranges_of(policy: Policy, response: Response, stated: Mapping[str, float]) -> Ranges:
    """From the training record, and the sizes `stated` by name.

    Raises InputError for a wrong name or size, or an input or output that has neither.
    """
    model, trained = policy.model, provenance.read(policy)
    origin, periods, signals = origin_of(model), periods_of(model), model.m + model.p
    seen = np.full((2, len(origin)), np.nan)
    if trained:
        seen[:, :signals] = trained.range
        if trained.state_range is not None:
            seen[:, signals:] = trained.state_range
    given = _given(model, stated, np.abs(seen).max(axis=0))
    usual = np.abs(seen - origin).max(axis=0)
    usual[usual == 0] = np.nan  # it never moved, which says nothing of how far it may
    usual = np.where(periods > 0, periods / 2, np.fmin(usual, (given - np.abs(origin)) / 2))
    if unknown := [
        name for name, size in zip(names_of(model), usual[:signals], strict=False) if np.isnan(size)
    ]:
        cause = "it never moved in training" if trained else "the policy has no training record"
        raise InputError(
            f"fixed point needs the range of {unknown[0]!r}, and {cause}. Give the largest size "
            "that it reaches, as in " + " ".join(f"--range {name}=SIZE" for name in unknown)
        )
    # A state that was not recorded: with headroom, it holds the worst that twice these can do.
    driven = response.worst_case(usual[:signals] / 2)[: 2 * model.n].reshape(2, -1).max(axis=0)
    for i, j, gain in _pairs(model):
        driven[j] = usual[model.m + i] / gain
    usual[signals:] = np.where(np.isnan(usual[signals:]), driven, usual[signals:])
    usual[usual == 0] = 1  # nothing can move it

    noise = _sensor_noise(policy, response, trained, usual[model.m : signals])
    unbounded = (np.isnan(given) & (periods == 0))[signals:]
    free, steady = _drifting(model, usual[signals:])
    if trained:
        growing = free & unbounded & runs_one_way(policy, trained.range[:, : model.m])
        for j in np.flatnonzero(growing).tolist():
            warn(
                f"{model.states[j]!r} ran one way in training, so in time it will reach its limit. "
                "If it comes round again, give its period under [wrap] and train again"
            )
    return Ranges(usual, given, noise, free & unbounded, steady & unbounded)


def reach_of(
    model: Model, response: Response, ranges: Ranges, headroom: float, for_drift: float
) -> Array:
    """The size that each word must hold, for these multiples of what is usual."""
    m, signals, periods = model.m, model.m + model.p, periods_of(model)
    room = headroom * ranges.usual
    outputs, states = room[m:signals], room[signals:]
    transient = response.cold_start(ranges.usual[signals:])[: 2 * model.n].reshape(2, -1)
    states[ranges.free | ranges.steady] *= for_drift / headroom
    np.maximum(states, ranges.usual[signals:] + transient.max(axis=0), out=states)
    np.maximum(outputs, np.abs(model.C) @ (states * ranges.free), out=outputs)
    for i, j, gain in _pairs(model):  # on one scale, their difference needs no product
        outputs[i] = max(outputs[i], gain * states[j])
        states[j] = outputs[i] / gain
    origin = np.abs(origin_of(model))
    reach = np.where(np.isnan(ranges.given), origin + room, ranges.given)
    return np.where(periods > 0, np.maximum(periods, origin + 0.51 * periods), reach)


def _sensor_noise(
    policy: Policy, response: Response, trained: provenance.Provenance | None, sizes: Array
) -> Array:
    """The prior's, but no more than would cause all the output error that training left."""
    m, p = policy.model.m, policy.model.p
    stated = np.sqrt(policy.prior.noise) if policy.prior else np.zeros(p)
    if not trained:
        return np.where(stated > 0, stated, _GUESSED_NOISE * sizes)
    caused = response.spread(np.append(np.zeros(m), trained.error))[-p:]
    most = trained.error**2 / np.where(caused > 0, caused, 1)
    return np.where(stated > 0, np.minimum(stated, most), most)


def _given(model: Model, stated: Mapping[str, float], seen: Array) -> Array:
    """A sensor of one state and that state share a range, unless each has its own."""
    names, origin, periods = names_of(model), np.abs(origin_of(model)), periods_of(model)
    given = np.full(len(names), np.nan)
    for name, value in stated.items():
        if name not in names:
            listed = ", ".join(dict.fromkeys(names))
            raise InputError(f"a range is given for {name!r}, which is not among {listed}")
        size, places = numbers(f"the range of {name!r}", value), np.array(names) == name
        if periods[places].all():
            raise InputError(f"{name!r} wraps, so its period sets its range. Give it none")
        if size.ndim or not origin[places].max() + 1e-30 < size < 1e30:
            raise InputError(
                f"the range of {name!r} is {value!r:.40}. Give the largest size that it reaches, "
                f"as one number above {origin[places].max():g}"
            )
        if size < (most := np.fmax.reduce(seen[places])):
            warn(f"{name!r} reached {most:.4g} in training, beyond its given range of {size:g}")
        given[places] = size
    room = given - origin
    outputs, states = room[model.m : -model.n], room[-model.n :]
    for i, j, gain in _pairs(model):
        if np.isnan(states[j]):
            states[j] = outputs[i] / gain
    for i, j, gain in _pairs(model):
        if np.isnan(outputs[i]):
            outputs[i] = gain * states[j]
    return np.where(np.isnan(given), origin + room, given)


def _pairs(model: Model) -> list[tuple[int, int, float]]:
    """Each output that reads one state alone, that state, and the gain; where neither wraps."""
    alone = (np.count_nonzero(model.C, axis=1) == 1) & ~model.D.any(axis=1)
    plain = np.outer(alone & (model.output_periods == 0), model.state_periods == 0)
    return [(i, j, abs(model.C[i, j])) for i, j in np.argwhere(plain & (model.C != 0)).tolist()]


def _drifting(model: Model, sizes: Array) -> tuple[Mask, Mask]:
    """The states that can be shifted, alone or together, to no effect; and the steady ones."""
    moves = (model.A - np.eye(model.n)) * sizes / sizes[:, None]
    acts = np.abs(moves) > 1e-12
    steady = np.asarray(~acts.any(axis=1) & acts.any(axis=0))
    _, strengths, directions = np.linalg.svd(np.vstack([moves, np.diag(steady)]))
    return np.linalg.norm(directions[strengths < 1e-10], axis=0) > 1e-6, steady
