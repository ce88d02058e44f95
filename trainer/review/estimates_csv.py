"""Replaying a policy over one log, into a CSV file."""

import numpy as np
from numpy.typing import ArrayLike

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.errors import warn
from qnnobs.runtime.files import FilePath, write_csv
from qnnobs.runtime.model import nearest_state
from qnnobs.runtime.observer import Observer
from qnnobs.runtime.policy import Policy
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.review import provenance


def write_estimates(policy: Policy, log: Samples, path: FilePath, initial: ArrayLike | None) -> int:
    """Write time, x[k] and e[k] for each row of the log, and return how many there are.

    Each run starts from the state nearest the operating point that explains its first sample. For
    the first run, `initial` (n,) takes that state's place.
    """
    model, observer, runs = policy.model, Observer(policy), list[Array]()
    for run in log.runs():
        u, y = log.u[run], log.y[run]
        observer.reset(nearest_state(model, u[0], y[0]) if initial is None or runs else initial)
        runs.append(observer.run(u, y))
    x = np.vstack(runs)
    with np.errstate(all="ignore"):
        e = log.y - model.y0 - (x - model.x0) @ model.C.T - (log.u - model.u0) @ model.D.T
    if not np.isfinite(x).all():
        warn(f"{log.name}: the estimate overflowed. Look for huge values or long sensor outages")
    if trained := provenance.read(policy):
        for message in trained.about_range(model, log):
            warn(message)
    names = ["time", *model.states, *(f"{name}_error" for name in model.outputs)]
    write_csv(path, names, log.time[log.recorded], np.hstack([x, e])[log.recorded])
    return int(log.recorded.sum())
