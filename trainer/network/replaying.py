"""A network over the logs, by the runtime's own routines."""

from itertools import pairwise

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.network.machine import Machine
from qnnobs.runtime.network.network import Network
from qnnobs.runtime.network.routines import Parts
from qnnobs.runtime.policy.policy import Policy, network_parts
from qnnobs.trainer.replay.replay import Signals, Trace


def corrected(policy: Policy, trace: Trace, signals: Signals) -> Trace:
    """With the estimates as the policy returns them, from the `trace` of its gain."""
    if not policy.network:
        return trace
    found = through_network(
        network_parts(policy), policy.network, trace, signals, "x_now", "x_next"
    )
    now, later = np.hsplit(found, 2)
    prior = np.where(signals.age[:, None] > 0, np.roll(later, 1, axis=0), trace.x)
    return Trace(np.hstack([prior, trace.w, trace.e, now]), trace.n)


def through_network(
    parts: Parts, network: Network | None, trace: Trace, signals: Signals, *slots: str
) -> Array:
    """Some slots (N, size) of a network's routines after each row, for a gain with this `trace`."""
    machine, found = Machine(parts, network), []
    rows = np.hstack([signals.u, signals.y, trace.current, np.roll(trace.x, -1, axis=0)])
    for first, end in pairwise(signals.bounds):
        machine.restart(trace.x[first])
        found.append(machine.sweep(rows[first:end], *slots))
    return np.vstack(found)
