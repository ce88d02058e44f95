"""A policy's error bars: scaled on a reference, or else built from what the filter leaves out."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.model.dynamics import read_anywhere, roaming
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.error_bars import ErrorBars
from qnnobs.runtime.policy.implausible import SURPRISE_CAP
from qnnobs.trainer.kalman.tuner import Tuned
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import trace_of
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.uncertainty.parameters import Posterior

_WITHIN_TWO = 0.95
_PART = 8  # sums of corrections span up to this part of a run
_CHANCE = 3.0  # times the root of the share of the rows that a span takes, in a log variance
_SLIGHT = 0.01  # of a filter's own variance: an addition that is not worth its arithmetic


def error_bars(tuned: Tuned, found: Posterior, constant: Candidate | None) -> ErrorBars:
    """For the filter, and for any constant gain, which adds its distance from that filter."""
    data, rows, known = tuned.data, tuned.data.fitted, tuned.data.well_referenced
    slots = varying.run_one(
        tuned.filter, data.signals, "now", "prior", "variances", "prior_variances"
    )
    estimates, variances = slots[:2], slots[2:]
    w = shortest(slots[0] - slots[1], data.state_periods)[data.scored]
    factor, copied = unwhiteness(w, int(np.diff(data.signals.bounds).max()) // _PART)
    scale = needed(data, estimates[0], np.sqrt(variances[0]), np.sqrt(factor))

    lasting = _lasting(tuned, found, factor * np.median(variances[0][rows], axis=0), copied)
    floor = 0.0 if lasting is None else lasting[0]
    if not constant:
        return ErrorBars(known, scale, lasting=lasting)

    trace, figures = trace_of(constant, data.signals), []
    for ours, theirs, P in zip((trace.current, trace.x), estimates, variances, strict=True):
        squares = shortest(ours - theirs, data.state_periods) ** 2 + factor * P + floor**2
        figures.append(needed(data, ours, 1.0, np.sqrt(squares[rows].mean(axis=0))))
    readings = data.readings(rows)
    squares = np.minimum(trace.e**2, SURPRISE_CAP * np.mean(trace.e**2, axis=0, where=readings))
    sizes = np.sqrt(np.mean(squares, axis=0, where=readings)).clip(1e-30, 1e30)
    return ErrorBars(known, scale, figures[0], figures[1], sizes, lasting)


def _lasting(tuned: Tuned, found: Posterior, own: Array, copied: Array) -> Array | None:
    """The floor, slope and centre (3, n); or None if all are slight beside the filter's `own`."""
    data, checks = tuned.data, tuned.data.spot_checks.sum(axis=0)
    bounded = ~read_anywhere(tuned.model) & (data.state_periods == 0)
    floor, slope, centre = _growing_with_the_state(found, bounded)
    floor += copied * roaming(tuned.model)  # any other state would come back by itself
    grown = slope**2 * np.mean((found.x - centre) ** 2, axis=0)
    # A bar is as wide as spot checks were missed by, and wider the fewer they are.
    missed = np.where(checks, tuned.fit.missed * (1 + 2 / np.maximum(checks, 1)), 0)
    floor = np.fmax(floor, missed - own - grown)

    least = np.where(data.well_referenced, np.inf, _SLIGHT * own)
    floor = np.where(floor > least, np.sqrt(np.fmin(floor, 1e30)), 0)
    slope, centre = np.where(grown > least, [np.fmin(slope, 1e15), centre], 0)
    return np.array([floor, slope, centre]) if np.any(floor + slope) else None


def unwhiteness(w: Array, longest: int) -> tuple[Array, Array]:
    """What a filter's corrections w (N, n) show of errors that last. Both are (n,).

    A right filter's are white, so the mean square V(T) of a sum of T of them is T V(1). The first
    result is the most that V(T) / (T V(1)) reaches, up to T = `longest`. Corrections that cancel
    out have copied an error that came and went, and V(T) holds twice its variance. The second is
    that variance: half of how far V(T) stands above the line that longer sums allow.
    """
    spans = np.unique(np.geomspace(1, np.clip(longest, 1, len(w) // 2), 12).astype(int))
    sums, T = np.cumsum(np.nan_to_num(w), axis=0), spans[:, None]
    rates = np.array([np.mean((sums[t:] - sums[:-t]) ** 2, axis=0) / t for t in spans]) + 1e-300
    allowed = np.minimum.accumulate((rates * np.exp(_CHANCE * np.sqrt(T / len(w))))[::-1])[::-1]
    return rates.max(axis=0) / rates[0], np.max(T * (rates - allowed), axis=0).clip(0) / 2


def _growing_with_the_state(found: Posterior, may: Array) -> tuple[Array, Array, Array]:
    """The parameters' variance in each state x, as floor + (slope (x - centre))^2. All are (n,).

    Each effect is regressed on its state, where it `may` be. A wrong scale is all slope.
    """
    mean, spread = found.x.mean(axis=0), found.x.var(axis=0) + 1e-300
    offsets = found.effects.mean(axis=1)
    slopes = np.mean(found.effects * (found.x - mean), axis=1) / spread * may
    squared = np.sum(slopes**2, axis=0)
    shift = np.sum(offsets * slopes, axis=0) / (squared + 1e-300)
    floor = found.variances - squared * (spread + shift**2)
    return floor.clip(0), np.sqrt(squared), mean - shift


def needed(data: Dataset, x: Array, unit: Array | float, otherwise: Array) -> Array:
    """(n,), the factor on `unit` for which 95 % of the errors on the fitted rows lie within two."""
    sizes = (np.abs(shortest(x - data.references, data.state_periods)) / unit)[data.fitted]
    found = otherwise.copy()
    for i in np.flatnonzero(data.well_referenced):
        found[i] = np.nanquantile(sizes[:, i], _WITHIN_TWO) / 2
    return np.clip(found, 1e-30, 1e30)
