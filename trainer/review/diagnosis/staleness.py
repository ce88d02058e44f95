"""Whether logs are like those of training, by the size of the innovations."""

from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.policy.implausible import SURPRISE_CAP
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import estimator_of, trace_of
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.review.provenance import Provenance
from qnnobs.trainer.review.scoring import rms

_UNLIKE = 1.5  # times an output's surprise in training, beyond what chance adds


class Likeness(NamedTuple):
    surprise: float | None  # the mean over the readings
    ratios: Array  # (p,), each output's RMS innovation over that in training, or NaN
    stale: bool


def likeness(policy: Policy, trained: Provenance | None, data: Dataset, rows: Mask) -> Likeness:
    observer, bars, readings = estimator_of(policy), policy.error_bars, data.readings(rows)
    usual = trained.error if trained else np.full(policy.model.p, np.nan)
    if not policy.variances and bars and bars.innovations is not None:
        usual = bars.innovations
    e, counts = trace_of(observer, data.signals).e, readings.sum(axis=0)
    if isinstance(observer, Varying):
        each = surprises(observer, data, rows)
    else:
        each = np.sum(np.minimum((e / usual) ** 2, SURPRISE_CAP), axis=0, where=readings) / counts
    # Tuning on references, or a stated noise, may have left it away from one.
    before = np.maximum(trained.surprise if trained else np.inf, 1)
    stale = np.any(each > before * (_UNLIKE + 4 * np.sqrt(2 / counts)))
    mean = np.sum(each * counts, where=counts > 0) / counts.sum()
    ratios = rms(e, readings) / usual
    return Likeness(float(mean) if np.isfinite(mean) else None, ratios, bool(stale))


def surprises(member: Varying, data: Dataset, rows: Mask) -> Array:
    """(p,), each output's mean on some rows."""
    (e, S), readings = varying.run_one(member, data.signals, "e", "S"), data.readings(rows)
    total = np.sum(np.minimum(e**2 / S, SURPRISE_CAP), axis=0, where=readings)
    return np.asarray(total / readings.sum(axis=0))
