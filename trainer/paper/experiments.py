"""The paper's two experiments on a pendulum."""

from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.linear import observer_radius
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.iteration import policy_iteration
from qnnobs.trainer.iteration.value import Evaluator
from qnnobs.trainer.loss.cost import Weights, stage_costs
from qnnobs.trainer.qnn.sdp import Fit
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.gains import Candidate, widened
from qnnobs.trainer.replay.replay import Signals, replay

SAMPLES, RUNS, WINDOW = 300, 10, 2
WEIGHTS = Weights(np.array([[10.0]]), np.eye(2), 0.6)
MODEL = Model([[0.95, 0.10], [-0.98, 0.94]], [0.005, 0.098], [0, 1], dt=0.1, **WEIGHTS._asdict())
_DYNAMICS = Dynamics.of(MODEL)
RELEASE = np.array([3.0, 0.0])
PROBING = 0.3  # the paper gives no size


class Run(NamedTuple):
    gains: list[Array]  # of each policy, from the first
    values: list[Array]  # H of each policy but the last


def observer(K: Array) -> Candidate:
    """The paper's form. It has no current estimate, so M is zero."""
    return Candidate(_DYNAMICS, K, 0 * K)


def linear_outputs() -> Array:
    """The printed model's own response (N, 1) to the release."""
    return np.array(
        [MODEL.C @ np.linalg.matrix_power(MODEL.A, k) @ RELEASE for k in range(SAMPLES)]
    )


def free_swing(y: Array, first_estimate: Array) -> Signals:
    return Signals(
        np.zeros_like(y), y, MODEL.output_periods, np.array([0, len(y)]), first_estimate[None]
    )


def iterate(signals: Signals, seed: int) -> Run:
    """Plain policy iteration through SCS, from a random stabilising Luenberger gain."""
    rng = np.random.default_rng(seed)
    while observer_radius(MODEL.A, MODEL.C, gain := rng.uniform(-2, 2, (2, 1))) > 0.95:
        pass
    start = observer(widened(gain, 1, WINDOW))
    probing = PROBING * rng.standard_normal((len(signals.y), 2))
    steps = list(policy_iteration.plain(start, signals, WEIGHTS, probing, Evaluator(Fit()), 0.99))
    return Run([start.K, *(step.K for step in steps)], [step.H for step in steps])


def output_errors(K: Array, signals: Signals) -> Array:
    return replay(observer(K), signals).e[:, 0]


def cost_to_go(K: Array, signals: Signals) -> float:
    """The sum of gamma^k (e'Qe + w'Rw) from the first sample, without probing."""
    trace = replay(observer(K), signals)
    costs = stage_costs(WEIGHTS.Q, WEIGHTS.R, trace.e, trace.w)
    return float(costs @ WEIGHTS.gamma ** np.arange(len(costs)))
