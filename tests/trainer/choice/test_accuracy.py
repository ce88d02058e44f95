import control
import numpy as np
import pytest
from scipy.signal import dlsim, lfilter

import qnnobs
from benchmarks import rigs
from benchmarks.swings import cost_ratio
from tests.support import current_estimates, pendulum, rms, swing


@pytest.mark.parametrize(
    ("method", "noise", "bar"),
    [("guarded", 0, 0.25), ("refined", 0, 0.10), ("refined", 0.02, 0.55)],
)
def test_cost_on_unseen_swings(method, noise, bar):
    assert cost_ratio(method, noise) <= bar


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


def test_random_rigs_give_stable_policies_with_less_state_error():
    ratios = []
    for rig in map(rigs.random_rig, range(8)):
        policy, _, states = rigs.error_ratios(rig, rigs.tuned_kalman_gain(rig.model, rig.train))
        observer = qnnobs.Observer(policy)
        observer.reset(np.ones(rig.model.n))
        at_rest = observer.run(np.zeros((20_000, rig.model.m)), np.zeros((20_000, rig.model.p)))
        assert np.abs(at_rest[-1]).max() < 1e-9
        ratios.append(rigs.geometric_mean(states))
    assert rigs.geometric_mean(ratios) <= 0.95


def angle_error(references):
    rig = {"stiffness": 16, "damping": 0.5, "amplitude": 4}
    logs = [swing(references=references, seed=seed, **rig) for seed in range(2)]
    policy, unseen = (
        qnnobs.train(pendulum(), logs).policy,
        swing(references=["angle"], seed=9, **rig),
    )
    x = current_estimates(policy, unseen)
    return rms((x[:, 0] - unseen.references["angle"])[100:]), policy


def test_a_reference_corrects_a_hidden_state_and_the_model():
    (blind, kept), (taught, adjusted) = map(angle_error, ([], ["angle"]))
    assert taught < 0.024 < blind < 0.08
    np.testing.assert_array_equal(kept.model.A, pendulum().A)
    assert not np.allclose(adjusted.model.A, pendulum().A, atol=1e-3)


TILT = qnnobs.Model(
    [[0, -1], [0, 0]], [1, 0], [1, 0], dt=0.01, continuous=True, states=["angle", "bias"]
)


def imu(seed, offset=0.0, rows=6000, lasts=0.9):
    """A gyro with a bias of 0.02, and a tilt that is wrong for as long as the rig accelerates."""
    rng = np.random.default_rng(seed)
    rate, lasting = (lfilter([1], [1, -pole], rng.normal(size=rows)) for pole in (0.98, lasts))
    angle = lfilter([0, 0.01], [1, -1], 0.2 * rate)
    gyro = 0.2 * rate + 0.02 + 0.02 * rng.normal(size=rows)
    return qnnobs.Log(gyro, angle + offset + 0.07 * lasting / lasting.std(), {"angle": angle})


@pytest.mark.parametrize(("lasts", "bar"), [(0.9, 0.3), (0.98, 0.5)])
def test_a_sensors_lasting_error_is_kept_out_of_the_state(lasts, bar):
    log, unseen = imu(0, lasts=lasts), imu(1, lasts=lasts)
    result = qnnobs.train(TILT, qnnobs.Log(log.u, log.y))
    truth = unseen.references["angle"]
    assert rms((current_estimates(result.policy, unseen)[:, 0] - truth)[500:]) < bar * rms(
        unseen.y - truth
    )


def test_a_reference_finds_a_sensors_offset_and_leaves_a_bias_sensible():
    policy, unseen = qnnobs.train(TILT, imu(0, offset=0.1)).policy, imu(1, offset=0.1)
    x = current_estimates(policy, unseen)[500:]
    assert policy.model.y0[0] == pytest.approx(0.1, abs=0.015)
    assert rms(x[:, 0] - unseen.references["angle"][500:]) < 0.1 / 4
    assert rms(x[:, 1] - 0.02) < 0.01


def test_a_full_battery_starts_full():
    """Its voltage is 0.85 V across the charge, less a polarisation that is never large."""
    A, B = [[0, 0], [0, -1 / 30]], [-1 / 3600, 0.02 / 30]
    model, rng = qnnobs.Model(A, B, [0.85, -1], dt=1, continuous=True), np.random.default_rng(0)
    amps = np.repeat(rng.uniform(0, 2, 50), 60)
    system = (model.A, model.B, model.C, model.D, 1)
    volts = dlsim(system, amps, x0=[1, 0])[1][:, 0] + 0.002 * rng.normal(size=3000)
    observer = qnnobs.Observer(qnnobs.train(model, qnnobs.Log(amps, volts)).policy)
    observer.start(0.85)
    np.testing.assert_allclose(observer.x, [1, 0], atol=0.03)


def test_a_position_far_from_those_trained_on_does_not_upset_the_first_estimate():
    log = imu(0)
    observer = qnnobs.Observer(qnnobs.train(TILT, qnnobs.Log(log.u, log.y)).policy)
    observer.start(1000.0)
    np.testing.assert_allclose(observer.x, [1000, 0.02], rtol=1e-3, atol=0.01)
