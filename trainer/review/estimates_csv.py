"""Replaying a policy over one log, into a CSV file."""

import copy

import numpy as np
from numpy.typing import ArrayLike

from qnnobs.runtime.common.errors import warn
from qnnobs.runtime.common.files import FilePath, write_csv
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.observer.observer import Observer
from qnnobs.runtime.policy.policy import Policy
from qnnobs.runtime.policy.prior import likeliest_state
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.review import provenance


def write_estimates(
    policy: Policy, log: Samples, path: FilePath, initial: ArrayLike | None, current: bool
) -> int:
    """Write time, x[k] or else the `current` x[k|k], and e[k]. Returns the number of rows.

    The first run begins at `initial` (n,), if that is given.
    """
    model, observer = policy.model, Observer(policy)
    before, x = np.empty((2, len(log.y), model.n))
    rejected = np.zeros(model.p, np.int64)
    for run in log.runs():
        u, y = log.u[run], log.y[run]
        if initial is not None and not run.start:
            observer.reset(initial)
        else:  # the loop gives a linear model no prior, and a recording must replay as it ran
            prior = policy.prior if current or model.equations else None
            observer.reset(likeliest_state(model, prior, u[0], y[0]))
        before[run] = copy.copy(observer).run(u, y)
        x[run] = observer.run(u, y, current=current)
        rejected += observer.rejected
    with np.errstate(all="ignore"):
        e = shortest(log.y - Dynamics.of(model).measure(before, log.u), model.output_periods)

    for name, count in zip(model.outputs, rejected, strict=True):
        if count:
            warn(f"{log.name}: the gate rejected {count} reading(s) of {name!r}")
    if trained := provenance.read(policy):
        for message in trained.about_range(model, log):
            warn(message)
    names = ["time", *model.states, *(f"{name}_error" for name in model.outputs)]
    write_csv(path, names, log.time[log.recorded], np.hstack([x, e])[log.recorded])
    return int(log.recorded.sum())
