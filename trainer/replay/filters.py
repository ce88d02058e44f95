"""Either kind of estimator on the logs."""

import numpy as np

from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate, Varying
from qnnobs.trainer.replay.replay import Signals, Trace, replay

Estimator = Candidate | Varying


def estimator_of(policy: Policy) -> Estimator:
    """Without its gate."""
    if policy.variances:
        return Varying(policy.model, policy.variances)
    M = None if policy.model.equations else policy.M
    return Candidate(Dynamics.of(policy.model), policy.K, M)


def trace_of(estimator: Estimator, signals: Signals) -> Trace:
    if isinstance(estimator, Candidate):
        return replay(estimator, signals)
    prior, now = varying.run_one(estimator, signals, "prior", "now")
    e = shortest(signals.y - estimator.dynamics.measure(prior, signals.u), signals.periods)
    return Trace(np.hstack([prior, now - prior, np.where(np.isfinite(e), e, 0), now]), now.shape[1])
