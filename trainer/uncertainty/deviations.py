"""A policy's error bars along a log."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.policy.error_bars import NO_ERROR_BARS
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.filters import estimator_of, trace_of
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.replay.replay import Signals


def along(policy: Policy, signals: Signals, current: bool) -> Array:
    """`Observer.deviation` (N, n) for x[k|k], or else for x[k]. Raises InputError without any."""
    own = _of_gain(policy, signals, current)
    return own * policy.network.narrowing[int(not current)] if policy.network else own


def _of_gain(policy: Policy, signals: Signals, current: bool) -> Array:
    bars, observer = policy.error_bars, estimator_of(policy)
    if isinstance(observer, Varying):
        slots = ("variances", "now") if current else ("prior_variances", "prior")
        return of_filter(policy, *varying.run_one(observer, signals, *slots))
    if not bars or bars.constant is None or bars.predicted is None:
        raise InputError(NO_ERROR_BARS)
    corrected = current & np.isfinite(signals.y).any(axis=1, keepdims=True)
    growth = bars.growth(trace_of(observer, signals).x)
    return np.asarray(np.where(corrected, bars.constant, bars.predicted) + growth)


def of_filter(policy: Policy, variances: Array, x: Array) -> Array:
    """(N, n), from the Kalman filter's or the smoother's own variances and estimates."""
    if not (bars := policy.error_bars):
        return np.sqrt(variances)
    return np.asarray(np.sqrt(bars.variances(variances)) + bars.growth(x))


def has_any(policy: Policy) -> bool:
    bars = policy.error_bars
    return bool(policy.variances or (bars and bars.constant is not None))


def uncalibrated(policy: Policy) -> list[str]:
    bars = policy.error_bars
    return [name for i, name in enumerate(policy.model.states) if not (bars and bars.calibrated[i])]
