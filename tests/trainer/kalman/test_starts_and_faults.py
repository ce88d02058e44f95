"""Runs that start badly, jump, or have a sensor that is wrong for a while. All are simulated."""

import numpy as np
import pytest

import qnnobs
from benchmarks import hard_rigs, mobile_rigs
from qnnobs import Log, Model, train
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.kalman.tuner import tuned
from qnnobs.trainer.logs.loading import load_all
from qnnobs.trainer.replay import dataset
from tests.support import current_estimates, rms

pytestmark = pytest.mark.usefixtures("interpreted")


def rig(make, seed, every=1):
    physics = make(rng := np.random.default_rng(seed))
    physics.every = every
    return physics, *(mobile_rigs.simulate(physics, rng, 1500) for _ in range(2))


@pytest.fixture(scope="module")
def robot():
    physics, run, test = rig(mobile_rigs.robot, 1, every=5)
    return physics, train(physics.model, Log(run.u, run.y)).policy, test


def test_the_smoother_is_right_from_the_first_row_whichever_way_a_robot_faces(robot):
    physics, policy, test = robot
    for turn in np.exp(1j * (np.array([2.6, 3.1, -2.7]) - test.x[0, 2])):
        y, x = (turn * (v[:, 0] + 1j * v[:, 1]) for v in (test.y, test.x))
        found = qnnobs.smooth(policy, Log(test.u, np.c_[y.real, y.imag]))
        assert np.abs(found[:, 0] + 1j * found[:, 1] - x).max() < 2 * physics.deviations[2][0]


def test_the_smoother_does_not_carry_a_jump_backwards(robot):
    physics, policy, test = robot
    moved = test.y + 15 * physics.deviations[2] * (np.arange(1500) >= 800)[:, None]
    found = qnnobs.smooth(policy, Log(test.u, moved))
    assert np.abs(found - test.x)[:800, :2].max() < 2 * physics.deviations[2][0]


@pytest.mark.parametrize("make", [mobile_rigs.robot, mobile_rigs.tracker, hard_rigs.cell])
def test_a_filter_that_was_fooled_comes_back_as_a_fresh_one_does(make):
    physics, run, test = rig(make, 0)
    policy, y = train(physics.model, Log(run.u, run.y), gain="varying").policy, test.y.copy()
    y[400:700] = y[400] + 1e4 * physics.deviations[2]
    fooled, fresh = (
        shortest(x - test.x[700:, : physics.model.n], physics.model.state_periods)[100:]
        for x in (
            current_estimates(policy, Log(test.u, y))[700:],
            current_estimates(policy, Log(test.u[700:], y[700:])),
        )
    )
    assert (rms(fooled) < 1.5 * rms(fresh)).all()


def test_a_bias_that_never_moved_in_training_is_still_followed():
    physics, run, _ = rig(mobile_rigs.slow_sensor, 0)
    physics.deviations[0][2] = 0
    run, test = (
        mobile_rigs.simulate(physics, np.random.default_rng(s), n)
        for s, n in ((0, 1500), (1, 6000))
    )
    policy = train(physics.model, Log(run.u, run.y), gain="varying").policy
    drift = np.linspace(0, 0.005, 6000)
    bias = current_estimates(policy, Log(test.u + drift[:, None], test.y))[-1000:, 2]
    assert abs(np.mean(bias - (test.x[:, 2] + drift)[-1000:])) < 0.3 * drift[-1]


def test_good_fixes_after_an_outage_are_kept():
    physics, run, _ = rig(mobile_rigs.robot, 0)
    for first in range(200, 1400, 300):
        run.y[first : first + 200] = np.nan
    result = train(physics.model, Log(run.u, run.y))
    assert result.policy.gate is None and "implausible" not in str(result.evaluation.warnings)


def test_a_fix_that_is_said_to_be_exact_is_followed():
    physics, run, _ = rig(mobile_rigs.robot, 0)
    model = physics.model.replace(u0=[1, 0], noise={"east": 1e-8, "north": 1e-8})
    for sensor in train(model, Log(run.u, run.y)).evaluation.sensors.values():
        assert sensor["residual"] < 0.2 * sensor["white_noise"]


def test_a_constant_gain_starts_at_a_fix_that_is_far_from_training():
    model = Model([[0, 1], [0, 0]], None, [1, 0], dt=0.2, continuous=True)
    fixes = 3 * np.sin(np.arange(800) / 30) + np.random.default_rng(0).normal(size=800)
    observer = qnnobs.Observer(train(model, Log(None, fixes), gain="constant").policy)
    observer.start(30_000.0)
    assert abs(observer.x[0] - 30_000) < 0.1 and abs(observer.x[1]) < 1


def test_excerpts_of_a_long_log_begin_where_the_rig_was(monkeypatch):
    """A direction of unit length is hidden, and a cold filter takes it to be as at the start."""
    monkeypatch.setattr("qnnobs.trainer.kalman.space._MOST_WORK", 0)
    physics = mobile_rigs.robot(rng := np.random.default_rng(1))
    physics.every, physics.first[2] = 10, 0
    run = mobile_rigs.simulate(physics, rng, 8000)
    model = Model(
        dt=physics.model.dt,
        inputs=["v", "w"],
        derivatives={"x": "v*c", "y": "v*s", "c": "-w*s", "s": "w*c"},
        measurements={"east": "x", "north": "y"},
        x0=[0, 0, 1, 0],
        unit_length={"heading": ["c", "s"]},
    )
    with np.errstate(all="ignore"):
        data = dataset.build(model, load_all(Log(run.u, run.y), model))
        part = tuned(model, data, None).fit.space.data
    headings = run.x[[rows.start for _, rows in part.pieces], 2][part.excerpts]
    found = part.signals.initial[part.excerpts, 2:] @ [1, 1j]
    assert np.abs(np.angle(np.exp(1j * headings))).min() > 0.9
    assert np.abs(np.angle(found * np.exp(-1j * headings))).max() < 0.5
