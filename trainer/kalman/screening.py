"""Implausible readings in the logs, as the runtime's own gate finds them.

Readings that it rejects until the sensor comes back were false. If its patience runs out instead,
the state really jumped.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.program import LARGEST
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.observer.observer import rejections
from qnnobs.runtime.policy.gate import Gate
from qnnobs.runtime.policy.implausible import GATE_DEVIATIONS
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import Estimator, trace_of
from qnnobs.trainer.replay.gains import Varying, in_papers_form
from qnnobs.trainer.replay.replay import Signals

_PATIENCE = 5


class Screened(NamedTuple):
    false: Mask  # (N, p)
    jumps: Mask  # (N,), the first row of each


def screened(member: Varying, signals: Signals, threshold: Array) -> Screened:
    """By a gate with these thresholds (p,), which also needs six deviations."""
    refused = rejected_by(Gate(threshold, _PATIENCE), member, model := member.model, signals)
    false, jumps = np.zeros(refused.shape, bool), np.zeros(len(refused), bool)
    for i, present in enumerate(np.isfinite(signals.y).T):
        rows = np.flatnonzero(present)
        edges = np.flatnonzero(np.diff(refused[rows, i], prepend=0, append=0))
        seconds = model.faults.get(model.outputs[i])
        for first, end in edges.reshape(-1, 2).tolist():
            lasted = (rows[min(end, len(rows) - 1)] - rows[first]) * model.dt
            came_back = lasted < 0.999 * seconds if seconds else end - first < _PATIENCE
            false[rows[first:end], i] = came_back
            jumps[rows[first]] |= not came_back
    return Screened(false, jumps)


def false_readings(observer: Varying, data: Dataset) -> Mask:
    """(N, p), by a gate well outside the innovations of true readings, whatever their tails."""
    e, readings = np.abs(trace_of(observer, data.signals).e), data.readings(data.fitted)
    usual = [np.quantile(size[seen], 0.9) for size, seen in zip(e.T, readings.T, strict=True)]
    threshold = GATE_DEVIATIONS * np.maximum(usual, quanta(data.signals.y) / 2)
    return screened(observer, data.signals, threshold).false


def gate_for(observer: Estimator, data: Dataset, false: Mask) -> Gate:
    """A gate that passes all but the rarest true readings, and outlasts the `false` ones (N, p)."""
    e, readings = np.abs(trace_of(observer, data.signals).e), data.readings(data.fitted)
    errors = [size[seen] for size, seen in zip(e.T, readings.T, strict=True)]
    wide = [max(6 * np.sqrt(np.mean(size**2)), 1.5 * np.quantile(size, 0.999)) for size in errors]
    thrice = (false[2:] & false[1:-1] & false[:-2]).any()
    return Gate(
        np.fmin(np.maximum(wide, 2 * quanta(data.signals.y)), LARGEST), _PATIENCE if thrice else 3
    )


def rejected_by(gate: Gate, observer: Estimator, model: Model, signals: Signals) -> Mask:
    """(N, p), the readings that it would reject in use."""
    if isinstance(observer, Varying):
        return np.asarray(varying.run_one(observer._replace(gate=gate), signals, "refused")[0] > 0)
    policy = Policy(model, in_papers_form(observer).K, gate=gate)
    runs = (slice(*ends) for ends in pairwise(signals.bounds))
    return np.vstack([rejections(policy, signals.u[run], signals.y[run]) for run in runs])


def quanta(y: Array) -> Array:
    """(p,), each output's least step. One count of a sensor at rest is no false reading."""
    steps = (np.abs(np.diff(column[np.isfinite(column)])) for column in y.T)
    return np.array([step[step > 0].min(initial=step.max(initial=1e-300)) for step in steps])
