"""The states of a logged run, in the light of all of it."""

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.files import FilePath
from qnnobs.runtime.model.constraints import clipped
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.observer.observer import rejections
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.kalman import screening
from qnnobs.trainer.kalman.initial_state import fitted_starts, started
from qnnobs.trainer.kalman.turns import periods_with_unseen_turns
from qnnobs.trainer.logs.loading import load_all
from qnnobs.trainer.logs.log import Log
from qnnobs.trainer.replay import dataset, smoother
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.replay.replay import Signals
from qnnobs.trainer.review import provenance
from qnnobs.trainer.uncertainty import deviations


def smooth(
    policy: Policy, log: FilePath | Log, *, time_unit: str | None = None, resample: bool = False
) -> Array:
    """x[k|N] (N, n): the state on each row of a log, given the later rows too.

        x[k|N] = x[k|k] + P[k|k] F[k]' P[k+1]^-1 (x[k+1|N] - x[k+1])

    That is the smoother of Rauch, Tung and Striebel, on the Kalman filter that training tuned.
    Each run is smoothed by itself, from its likeliest start. Nothing is carried back past a jump.
    `time_unit` and `resample` are as for `train`.

    Raises:
        InputError: the log cannot be used, or the policy is older than the smoother.
    """
    if not isinstance(policy, Policy):
        raise InputError("smooth takes a Policy. For a file, pass Policy.load(path)")
    samples = load_all(log, policy.model, time_unit=time_unit, resample=resample)
    if len(samples) > 1:
        raise InputError("smooth takes one log. Call it for each")
    data = started(policy.model, dataset.build(policy.model, samples), policy.prior)
    return smoothed(policy, data.signals.without(rejected(policy, data)))[0][samples[0].recorded]


def smoothed(policy: Policy, signals: Signals) -> tuple[Array, Array]:
    """x[k|N] (N, n) and its standard deviations. Raises InputError without the filter's noise."""
    model, trained = policy.model, provenance.read(policy)
    if not (variances := policy.variances or (trained and trained.variances)):
        raise InputError(
            "this policy does not keep the noise that a smoother needs: it is older, or was made "
            "by hand. Train it again"
        )
    with np.errstate(all="ignore"):
        member = Varying(model, variances)
        signals = fitted_starts(member, signals, periods_with_unseen_turns(model), 0)
        jumps = screening.screened(member, signals, 2 * screening.quanta(signals.y)).jumps
        found = smoother.smoothed(member, signals, jumps)
    states = clipped(model, model.x0 + shortest(found.states - model.x0, model.state_periods))
    return states, deviations.of_filter(policy, found.variances, states)


def rejected(policy: Policy, data: Dataset) -> Mask:
    """(N, p), the readings that the policy's gate rejects."""
    return np.vstack([rejections(policy, log.u[run], log.y[run]) for log, run in data.pieces])
