import os
import sys
from pathlib import Path

import control
import numpy as np
import pytest

import qnnobs
from benchmarks import rigs
from benchmarks.swings import cost_ratio
from tests.support import pendulum, rms, run, swing


@pytest.mark.parametrize(
    ("method", "noise", "bar"),
    [("guarded", 0, 0.25), ("refined", 0, 0.10), ("refined", 0.02, 0.55)],
)
@pytest.mark.parametrize("window", [2, None])
def test_cost_on_unseen_swings(method, noise, bar, window):
    assert cost_ratio(method, noise, window) <= bar


@pytest.mark.parametrize("dt", [0.1, 0.01])
@pytest.mark.parametrize("C", [[0, 1], [1, 0]])
@pytest.mark.parametrize(
    ("process", "sensor"), [((0.01, 0.05), 0.02), ((0.0001, 0.02), 0.1), ((0.02, 0.01), 0.005)]
)
def test_an_exact_model_comes_near_the_true_kalman_filter(dt, C, process, sensor):
    model, rng = pendulum(dt, C=C), np.random.default_rng(0)
    u, x = np.repeat(rng.normal(size=(1000, 1)), 10, axis=0), np.zeros((10_000, 2))
    for k, push in enumerate((u @ model.B.T + process * rng.normal(size=x.shape))[:-1]):
        x[k + 1] = model.A @ x[k] + push
    y = x @ model.C.T + sensor * rng.normal(size=u.shape)
    gain = control.dlqe(model.A, np.eye(2), model.C, np.diag(process) ** 2, sensor**2)[0]
    runs = (rigs.Run(u[part], y[part], x[part]) for part in (slice(5000), slice(5000, None)))
    _, outputs, states = rigs.error_ratios(rigs.Rig("pendulum", model, *runs), gain)
    assert outputs.max() <= 1.03
    assert states.max() <= 1.15


@pytest.mark.parametrize("seed", range(8))
def test_random_rigs_give_stable_finite_policies_that_hold_their_own(seed):
    rig = rigs.random_rig(seed)
    policy, outputs, _ = rigs.error_ratios(rig, rigs.tuned_kalman_gain(rig.model, rig.train))
    observer = qnnobs.Observer(policy)
    observer.reset(np.ones(rig.model.n))
    at_rest = observer.run(np.zeros((20_000, rig.model.m)), np.zeros((20_000, rig.model.p)))
    assert np.abs(at_rest[-1]).max() < 1e-9
    assert rigs.geometric_mean(outputs) <= 1.05


def angle_error(references):
    logs = [
        swing(references=references, stiffness=16, damping=0.5, amplitude=4, seed=s)
        for s in range(3)
    ]
    result = qnnobs.train(pendulum(), logs[:2], window=2)
    unseen = swing(references=["angle"], stiffness=16, damping=0.5, amplitude=4, seed=9)
    x = qnnobs.Observer(result.policy).run(unseen.u, unseen.y)
    return rms((x[:, 0] - unseen.references["angle"])[100:]), result.policy


def test_references_correct_a_hidden_state_and_all_of_them_the_model():
    (blind, _), (one, kept), (both, adjusted) = map(angle_error, ([], ["angle"], ["angle", "rate"]))
    assert both < one < 0.3 * blind
    np.testing.assert_array_equal(kept.model.A, pendulum().A)
    assert not np.allclose(adjusted.model.A, pendulum().A, atol=1e-3)


def test_the_measured_logs_miss_no_bar(shared):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    assert "0 of 9 bars missed" in run(
        sys.executable, shared / "score.py", env=os.environ | {"PATH": path}
    )
