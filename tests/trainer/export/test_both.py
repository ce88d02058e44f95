"""What Observer and the header must both do, each against the same independent answer."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from qnnobs import Model, Observer, Policy
from qnnobs.runtime.policy.gate import Gate
from qnnobs.runtime.policy.prior import Prior
from tests.support import (
    PAPER_K,
    both_estimates,
    kalman_update,
    pendulum,
    random_policy,
    random_signals,
    shaft,
    swinging,
    tanks,
)
from tests.trainer.export.compiled import Header

FULL = random_policy(0, 3, 2, 2, 3)
DELAYED = Policy(Model([[0.9, 0], [1, 0]], [1, 0], [0, 1], dt=1), [[0.1, 0, 0.3, 0.1]] * 2)
SWING = Policy(swinging(), [[0.1, 0.05, -0.02, 0.01], [0.02, 0.2, 0.3, -0.1]])
TANKS = Policy(tanks(), [0.5, 1.0])
TRACKING = [0.1, 5.0]  # the shaft's gains, which overshoot
NAN = np.nan


class Runtime:
    """Builds one of the three observers, and compares to the precision that it should have."""

    def __init__(self, kind, folder):
        self.kind, self._folder = kind, folder

    def __call__(self, policy):
        if self.kind == "python":
            return Observer(policy)
        return Header(self._folder, policy, self.kind)

    def assert_close(self, actual, expected, slack=1):
        scale = np.abs(expected).max() * (1e-4 if self.kind == "float" else 1e-10) * slack
        np.testing.assert_allclose(actual, expected, rtol=0, atol=scale)


@pytest.fixture(params=["python", "double", "float"])
def runtime(request, tmp_path):
    return Runtime(request.param, tmp_path)


def stepped(observer, us, ys):
    us = [None] * len(ys) if us is None else us
    return np.array([observer.step(u, y) for u, y in zip(us, ys, strict=True)])


def halves(observer, us, ys):
    pairs = [(observer.update(y, u), observer.predict(u)) for u, y in zip(us, ys, strict=True)]
    return np.swapaxes(pairs, 0, 1)


def signals(policy):
    us, ys = random_signals(policy)
    size = 0.03 if policy is TANKS else 1  # the tanks must not run dry
    return policy.model.u0 + size * us, policy.model.y0 + size * ys


@pytest.mark.parametrize("policy", [FULL, DELAYED, SWING, TANKS])
def test_update_then_predict_is_step_and_follows_the_equations(runtime, policy):
    observer, (us, ys) = runtime(policy), signals(policy)
    now, following = halves(observer, us, ys)
    runtime.assert_close([now, following], both_estimates(policy, us, ys))
    observer.reset()
    np.testing.assert_array_equal(stepped(observer, us, ys), following)


def test_a_kalman_gain_updates_as_filterpy_does(runtime):
    m = FULL.model
    (M, P), kalman = kalman_update(m), KalmanFilter(m.n, m.p, m.m)
    kalman.F, kalman.B, kalman.H, kalman.P, kalman.x = m.A, m.B, m.C, P, np.zeros(m.n)
    observer = runtime(Policy(m, np.hstack([np.zeros((3, 6)), m.A @ M, np.zeros((3, 4))])))
    for u, y in np.random.default_rng(0).normal(size=(30, 2, 2)):
        kalman.update(y - m.y0 - m.D @ (u - m.u0))
        runtime.assert_close(observer.update(y, u), kalman.x + m.x0)
        kalman.predict(u - m.u0)
        runtime.assert_close(observer.predict(u), kalman.x + m.x0)


def test_calls_out_of_turn(runtime):
    observer, u = runtime(FULL), [1.0, 2.0]
    us, ys = [u] * 4, [[3, 4], [NAN, NAN], [5, NAN], [NAN, NAN]]
    now, following = both_estimates(FULL, np.array(us), np.array(ys))
    observer.update([9, NAN], u)
    observer.update([NAN, 4], u)
    runtime.assert_close(observer.update([3, NAN], u), now[0])  # the updates merge
    runtime.assert_close(observer.predict(u), following[0])
    runtime.assert_close(observer.predict(u), following[1])  # with no update, it coasts
    observer.update([9, 9], u)
    runtime.assert_close(observer.step(u, [5, NAN]), following[2])  # step drops the update
    runtime.assert_close(observer.predict(u), following[3])


@pytest.mark.parametrize("rank", [3, 1])
def test_start_gives_the_likeliest_state_in_any_units(runtime, rank):
    rng, units, m = np.random.default_rng(rank), np.array([1e-5, 1, 1e5]), FULL.model
    root, mean, noise = rng.normal(size=(3, rank)), rng.normal(size=3), np.array([0.1, 0.02])
    S, gain, u = root @ root.T, np.array([1e-4, 1e3]), np.array([1.0, -1.0])
    C, D = gain[:, None] * m.C / units, gain[:, None] * m.D
    model = Model(units[:, None] * m.A / units, units[:, None] * m.B, C, D, dt=1)
    prior = Prior(units * mean, units[:, None] * S * units, gain**2 * noise)
    observer = runtime(Policy(model, np.zeros((3, 12)), prior=prior))
    for y in np.array([[1, 2], [NAN, 2], [1, np.inf], [NAN, NAN]]):
        seen = np.isfinite(y)
        H, e = m.C[seen], (y - m.C @ mean - m.D @ u)[seen]
        expected = mean + S @ H.T @ np.linalg.solve(H @ S @ H.T + np.diag(noise[seen]), e)
        observer.start(gain * y, u)
        runtime.assert_close(observer.x / units, expected)


def nearest_state(model, u, y):
    """x0 + C^+ (y - y0 - D (u - u0)), with missing outputs left out."""
    seen = np.isfinite(y)
    unexplained = y - model.y0 - model.D @ (u - model.u0)
    return model.x0 + np.linalg.pinv(model.C[seen]) @ unexplained[seen]


def test_start_without_a_prior_gives_the_nearest_state(runtime):
    C = [[1, 2, 0], [3, 6, 0], [0, 1e-2, 1e-2], [1, 2, 0]]  # three sensors say the same thing
    model = Model(FULL.model.A, None, C, dt=1, x0=[1, 2, 3])
    observer, rng = runtime(Policy(model, np.zeros((3, 4)))), np.random.default_rng(0)
    for pattern in range(16):
        y = np.where([pattern >> i & 1 for i in range(4)], rng.normal(size=4), NAN)
        observer.start(y)
        runtime.assert_close(observer.x, nearest_state(model, np.empty(0), y))


@pytest.mark.parametrize("lower", [0.05, 3.0, 7.0])
def test_start_inverts_a_nonlinear_sensor(runtime, lower):
    wide = Prior([4, 6], [[9, 6], [6, 9]], [1e-12])  # from here, a plain Newton step overshoots
    observer = runtime(Policy(tanks(), TANKS.K, prior=wide))
    observer.start([np.tanh(lower / 4) + 0.01 * 2], [2.0])
    runtime.assert_close(observer.x, [4 + (lower - 6) * 6 / 9, lower], slack=10)


def test_start_with_a_reading_that_no_state_explains(runtime):
    observer = runtime(TANKS)
    observer.start([1.5], [0.2])
    assert observer.x[0] == 1
    assert 8 < observer.x[1] < 1e30


@pytest.mark.parametrize("policy", [FULL, SWING])
@pytest.mark.parametrize("where", ["y", "u"])
def test_one_huge_reading_is_recovered_from(runtime, policy, where):
    observer, rng = runtime(policy), np.random.default_rng(0)
    us, ys = (0.1 * rng.normal(size=(4000, size)) for size in (policy.model.m, policy.model.p))
    expected = both_estimates(policy, us[-2500:], ys[-2500:])[1][-1]
    (ys if where == "y" else us)[5] = 3.4e38 if runtime.kind == "float" else 1.7e308
    estimates = stepped(observer, us, ys)
    assert np.isfinite(estimates[5 + 3 * (where == "u") :]).all()
    np.testing.assert_allclose(estimates[-1], expected, atol=1e-4)


def test_an_empty_tank_has_no_outflow(runtime):
    observer = runtime(TANKS)
    observer.reset([-0.5, -0.1])
    runtime.assert_close(observer.predict([0.2]), [-0.4, -0.1])


@pytest.mark.parametrize(
    ("rate", "sensor", "bad"),
    [("-log(x)", "x", -1), ("1 - x", "log(x)", -1), ("1 - x^3", "x", 1e6)],
)
def test_a_domain_error_or_overflow_starts_afresh(runtime, rate, sensor, bad):
    model = Model(dt=0.01, derivatives={"x": rate}, measurements={"y": sensor}, x0=[1])
    observer = runtime(Policy(model, [0.2]))
    observer.reset([bad])
    estimates = stepped(observer, None, np.tile(model.y0, (5, 1)))
    assert np.isfinite(estimates).all()
    assert estimates[-1] == 1


@pytest.mark.parametrize("period", [2 * np.pi, 360, 65536])
def test_a_wrapped_log_gives_the_unwrapped_estimates(runtime, period):
    time = np.arange(2000)[:, None] * 1e-3
    angle = period * (4 * np.sin(2 * time) + np.random.default_rng(0).normal(0, 1e-3, time.shape))
    angle[::37], nothing, x0 = NAN, np.empty((2000, 0)), [period / 2, 0]
    expected = np.array(both_estimates(Policy(shaft(x0=x0), TRACKING), nothing, angle + x0[0]))
    observer = runtime(Policy(shaft(period, x0=x0), TRACKING))
    found = halves(observer, nothing, (angle + x0[0]) % period)
    assert 0 <= found[..., 0].min() < 0.01 * period < 0.99 * period < found[..., 0].max() <= period
    found[..., 0] += period * np.rint((expected - found)[..., 0] / period)
    runtime.assert_close(found, expected)
    observer.start([7.25 * period])
    runtime.assert_close(observer.x, [0.25 * period, 0])
    observer.reset([-3.25 * period, 1])
    runtime.assert_close(observer.x, [0.75 * period, 1])


def test_a_pendulum_that_goes_over_the_top(runtime):
    policy = Policy(swinging(wrap={"angle": "2*pi"}), SWING.K)
    us, ys = np.zeros((300, 1)), np.full((300, 1), 9.0)
    expected, found = both_estimates(SWING, us, ys)[1], stepped(runtime(policy), us, ys)
    assert np.abs(found[:, 0]).max() <= np.pi < 6 * np.pi < expected[-1, 0]
    runtime.assert_close(np.unwrap(found[:, 0]), expected[:, 0])


@pytest.mark.parametrize("rows", [[0], [1, 2], [50, 51, 52, 54, 55, 56]])
def test_false_readings_count_as_missing(runtime, rows):
    gated = runtime(Policy(FULL.model, FULL.K, gate=Gate([100, 100], 3)))
    us, ys = random_signals(FULL)
    ys[53, 1], ys[rows, 1] = 0, 1e4  # one sound reading parts two runs of three
    expected = both_estimates(FULL, us, np.where(ys == 1e4, NAN, ys))
    runtime.assert_close(halves(gated, us, ys), expected)
    assert gated.rejected.tolist() == [0, len(rows)]
    gated.reset()
    assert not gated.rejected.any()


@pytest.mark.parametrize("jump", [0.02, 1, 1e4])
def test_a_real_jump_is_believed_through_its_overshoot(runtime, jump):
    gated = runtime(Policy(shaft(), TRACKING, gate=Gate([0.01], 3)))
    ys, nothing = np.full((900, 1), float(jump)), np.empty((900, 0))
    ys[:10], ys[20], ys[800] = 0, 50 * jump, jump + 0.5  # one false reading in the transient
    found = stepped(gated, None, ys)
    ys[[10, 11, 12, 20, 800]] = NAN
    expected = both_estimates(Policy(shaft(), TRACKING), nothing, ys)[1]
    assert expected[:, 0].max() > 1.2 * jump
    runtime.assert_close(found, expected)
    assert gated.rejected.tolist() == [5]


def test_a_false_first_reading_or_a_long_gap_locks_nothing_out(runtime):
    gated = runtime(Policy(shaft(), TRACKING, gate=Gate([0.01], 3)))
    truth = 3 * np.sin(np.arange(2000)[:, None] * 1e-3)
    ys = truth.copy()
    ys[0], ys[600:1400] = 500, NAN
    gated.start(ys[0])
    errors = np.abs(stepped(gated, None, ys)[:-1, :1] - truth[1:])
    assert errors[[599, -1]].max() < 1e-3 < 0.1 < errors[1399]
    assert gated.rejected.tolist() == [6]


def test_the_paper_policy_needs_no_input_to_update(runtime):
    observer = runtime(Policy(pendulum(), PAPER_K))
    observer.start([2.0])
    runtime.assert_close(observer.update([2.0]), [0, 2])
