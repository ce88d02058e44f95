"""Either kind of estimator on the logs."""

import numpy as np

from qnnobs.runtime.formulas.linear import spectral_radius
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate, Varying
from qnnobs.trainer.replay.replay import Signals, Trace, replay

Estimator = Candidate | Varying
_CHUNK = 4096  # rows whose covariances are unpacked at a time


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


def contraction(member: Varying, signals: Signals) -> float:
    """The share of its slowest error that a filter keeps at each sample, as a mean along a run.

    For a gain that settles, this is the spectral radius. The error moves by F P[k|k] P[k]^-1.
    """
    run = int(np.diff(signals.bounds).argmax())
    first = int(signals.bounds[run])
    end, n = min(first + _CHUNK, int(signals.bounds[run + 1])), member.model.n
    part = signals.excerpt(first, end, signals.initial[run])
    F, U_now, D_now, U, D = varying.run_one(member, part, "F", "U_now", "D_now", "U", "D")
    U_now, inverse = varying.unit_uppers(U_now, n), np.linalg.inv(varying.unit_uppers(U, n))
    P_now, information = U_now * D_now[:, None] @ U_now.mT, inverse.mT / D[:, None] @ inverse
    steps = (F.reshape(-1, n, n) @ P_now)[1:] @ information[:-1]
    steps = steps[len(steps) // 4 :]  # past the start, when the gain is high
    product, logarithm = np.eye(n), 0.0
    for step in steps:
        size = float(np.abs(product := step @ product).max()) or 1e-300
        product, logarithm = product / size, logarithm + np.log(size)
    logarithm += np.log(spectral_radius(product) + 1e-300)
    return float(np.nan_to_num(np.exp(logarithm / max(len(steps), 1)), nan=1.0))
