"""The stage that gives a policy its network, and calibrates the error bars after it."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.policy.policy import Policy, innovation_limits, with_network
from qnnobs.trainer.network.fitting import fitted
from qnnobs.trainer.network.replaying import corrected
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import estimator_of, trace_of
from qnnobs.trainer.uncertainty import deviations
from qnnobs.trainer.uncertainty.error_bars import needed


def with_correction(policy: Policy, data: Dataset, solver: str) -> Policy:
    """The policy as it is, unless a network clearly gains on some state with a full reference.

    The rows that it was fitted to flatter it, so a bar narrows by no more than left-out ones did.
    """
    if not data.well_referenced.any():
        return policy
    trace = trace_of(estimator_of(policy), data.signals)
    cones = solver if solver == "clarabel" else "scs"  # the other solvers cannot take a penalty
    if not (network := fitted(policy.model, trace, data, innovation_limits(policy), cones)):
        return policy
    after = corrected(with_network(policy, network), trace, data.signals)

    def narrowing(current: bool, before: Array, after: Array) -> Array:
        bars, ones = deviations.along(policy, data.signals, current), np.ones(policy.model.n)
        return needed(data, after, bars, ones) / needed(data, before, bars, ones)

    measured = [narrowing(True, trace.current, after.current), narrowing(False, trace.x, after.x)]
    factors = np.where(network.V.any(axis=1), np.maximum(measured, network.ratios), 1)
    return with_network(policy, network._replace(narrowing=factors))
