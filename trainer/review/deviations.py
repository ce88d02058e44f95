"""A policy's error bars: measuring them in training, and following them along a log."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.error_bars import NO_ERROR_BARS, ErrorBars
from qnnobs.runtime.policy.implausible import SURPRISE_CAP
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.kalman.tuner import Tuned
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import trace_of
from qnnobs.trainer.replay.gains import Candidate, Varying
from qnnobs.trainer.replay.replay import Signals
from qnnobs.trainer.review.scoring import rms

_WITHIN_TWO = 0.95


def measured(tuned: Tuned, constant: Candidate | None) -> ErrorBars:
    """Scaled on the references. Without any, the filter's own variances stand.

    A constant gain's then add its distance from that filter.
    """
    member, data = tuned.filter, tuned.data
    slots = varying.run_one(member, data.signals, "now", "prior", "variances", "prior_variances")
    estimates, variances, rows = slots[:2], slots[2:], data.fitted
    scale = _needed(data, estimates[0], np.sqrt(variances[0]), 1.0)
    if not constant:
        return ErrorBars(data.referenced, scale)
    trace, figures = trace_of(constant, data.signals), []
    for ours, theirs, own in zip((trace.current, trace.x), estimates, variances, strict=True):
        opinion = np.mean((shortest(ours - theirs, data.state_periods) ** 2 + own)[rows], axis=0)
        figures.append(_needed(data, ours, 1.0, np.sqrt(opinion)))
    readings = np.isfinite(data.signals.y) & rows[:, None]
    sizes = rms(trace.e, readings)
    sizes = rms(np.minimum(np.abs(trace.e), SURPRISE_CAP**0.5 * sizes), readings)
    return ErrorBars(data.referenced, scale, figures[0], figures[1], np.clip(sizes, 1e-30, 1e30))


def _needed(data: Dataset, x: Array, unit: Array | float, otherwise: Array | float) -> Array:
    """(n,), the factor on `unit` for which 95 % of the errors on the fitted rows lie within two."""
    sizes = (np.abs(shortest(x - data.references, data.state_periods)) / unit)[data.fitted]
    found = np.ones(x.shape[1]) * otherwise
    for i in np.flatnonzero(np.isfinite(sizes).any(axis=0)):
        found[i] = np.nanquantile(sizes[:, i], _WITHIN_TWO) / 2
    return np.clip(found, 1e-30, 1e30)


def along(policy: Policy, signals: Signals, current: bool) -> Array:
    """`Observer.deviation` (N, n) for x[k|k], or else for x[k]. Raises InputError without any."""
    bars = policy.error_bars
    if policy.variances:
        member = Varying(policy.model, policy.variances)
        (variances,) = varying.run_one(
            member, signals, "variances" if current else "prior_variances"
        )
        return np.asarray(np.sqrt(variances) * (bars.scale if bars else 1))
    if not bars or bars.constant is None or bars.predicted is None:
        raise InputError(NO_ERROR_BARS)
    corrected = current & np.isfinite(signals.y).any(axis=1, keepdims=True)
    return np.where(corrected, bars.constant, bars.predicted)


def has_any(policy: Policy) -> bool:
    bars = policy.error_bars
    return bool(policy.variances or (bars and bars.constant is not None))


def uncalibrated(policy: Policy) -> list[str]:
    bars = policy.error_bars
    return [name for i, name in enumerate(policy.model.states) if not (bars and bars.calibrated[i])]
