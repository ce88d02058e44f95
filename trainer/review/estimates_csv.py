"""Replaying a policy over one log, into a CSV file."""

import copy

import numpy as np
from numpy.typing import ArrayLike

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import warn
from qnnobs.runtime.common.files import FilePath, write_csv
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.observer.observer import Observer
from qnnobs.runtime.policy.error_bars import UNCALIBRATED
from qnnobs.runtime.policy.policy import Policy, prior_in_loop
from qnnobs.runtime.policy.prior import likeliest_state
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.replay import dataset
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.review import provenance, smoothing
from qnnobs.trainer.uncertainty import deviations


def write_estimates(
    policy: Policy,
    log: Samples,
    path: FilePath,
    initial: ArrayLike | None,
    kind: str,
    deviation: bool,
) -> int:
    """Write time, the estimates and e[k]. Returns the number of rows.

    The `kind` is "predicted" for x[k], "current" for x[k|k], or "smoothed". The first run begins
    at `initial` (n,), if that is given. With `deviation`, each state gets a column STATE_sd.
    """
    model, observer, data = policy.model, Observer(policy), dataset.build(policy.model, [log])
    x: Array = np.empty((len(log.y), model.n))
    before = np.empty_like(x)
    rejected = np.zeros(model.p, np.int64)
    for run, first in zip(log.runs(), data.signals.initial, strict=True):
        u, y = log.u[run], log.y[run]
        if initial is not None and not run.start:
            observer.reset(initial)
        else:  # a recording must replay as it ran
            prior = prior_in_loop(policy) if kind == "predicted" else policy.prior
            observer.reset(likeliest_state(model, prior, u[0], y[0]))
        first[:], before[run] = observer.x, copy.copy(observer).run(u, y)
        x[run] = observer.run(u, y, current=kind == "current")
        rejected += observer.rejected
    with np.errstate(all="ignore"):
        e = shortest(log.y - Dynamics.of(model).measure(before, log.u), model.output_periods)
    names, bars = ["time", *model.states, *(f"{name}_error" for name in model.outputs)], x[:, :0]
    if kind == "smoothed" or deviation:
        signals = data.signals.without(smoothing.rejected(policy, data))
        if kind == "smoothed":
            x, bars = smoothing.smoothed(policy, signals)
        else:
            bars = deviations.along(policy, signals, kind == "current")

    for name, count in zip(model.outputs, rejected, strict=True):
        if count:
            warn(f"{log.name}: the gate rejected {count} reading(s) of {name!r}")
    if trained := provenance.read(policy):
        for message in trained.about_range(model, log):
            warn(message)
    if deviation and (unchecked := deviations.uncalibrated(policy)):
        warn(f"for {', '.join(map(repr, unchecked))}, the deviation is {UNCALIBRATED}")
    names += [f"{name}_sd" for name in model.states if deviation]
    table = np.hstack([x, e, bars] if deviation else [x, e])
    write_csv(path, names, log.time[log.recorded], table[log.recorded])
    return int(log.recorded.sum())
