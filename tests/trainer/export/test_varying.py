"""A varying gain in Python and in C, each against filterpy or a closed form."""

import pickle

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter
from scipy.linalg import expm

from benchmarks.mobile_rigs import robot_model
from qnnobs import InputError, Log, Model, Observer, Policy, QnnobsWarning, c_header, smooth
from qnnobs.runtime.policy.variances import Variances
from tests.support import pendulum
from tests.trainer.export.compiled import Header
from tests.trainer.export.test_both import Runtime, halves, stepped

NAN, TURN = np.nan, 2 * np.pi
RATES = np.array([[0, 1, 0, 0], [-4, -0.3, -1, 1], [0, 0, 0, 0]])
CART = Model(
    RATES[:, :3],
    RATES[:, 3],
    [[1, 0, 0], [0.5, 1, 0]],
    [0, 0.1],
    dt=0.05,
    continuous=True,
    x0=[1, 0, 2],
    u0=6,
)
LINEAR = Policy(CART, None, variances=([1e-4, 0, 1e-5], [0.01], [0.09, 0.25], [4, 1, 0.1]))
RANGES = robot_model(
    wrap=None, measurements={"east": "x", "beacon": "sqrt((x - 30)^2 + (y + 40)^2)"}
)
NOISE = Variances([1e-4, 1e-4, 1e-6], [0.01, 0.001], [0.25, 0.09], [100, 100, 2])
EXTENDED = Policy(RANGES, None, variances=NOISE)
ROBUST = Policy(robot_model(), None, variances=NOISE._replace(outlier=3, lost=10), gate=([3, 3], 3))


@pytest.fixture(params=["python", "double", "float"])
def runtime(request, tmp_path):
    return Runtime(request.param, tmp_path)


def readings(rows=150, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(rows, 2))
    y[rng.random(y.shape) < 0.3] = y[60:80] = NAN
    return 6 + rng.normal(size=(rows, 1)), y


def drive(rows, heading=0.0, seed=0):
    """A robot's noisy inputs and fixes, and its states."""
    rng, k = np.random.default_rng(seed), np.arange(rows)
    u = np.c_[1 + 0.3 * np.sin(k / 90), 0.3 * np.sin(k / 70)]
    turned = heading + 0.1 * (np.cumsum(u[:, 1]) - u[:, 1])
    steps = 0.1 * u[:, :1] * np.c_[np.cos(turned + 0.05 * u[:, 1]), np.sin(turned + 0.05 * u[:, 1])]
    x = np.c_[np.cumsum(steps, axis=0) - steps, turned]
    return u + rng.normal(0, [0.1, 0.03], u.shape), x[:, :2] + rng.normal(0, 0.4, u.shape), x


def kalman(us, ys, steps=None, inflation=1.0):
    """filterpy's x[k|k], its deviations, x[k+1] and P[k|k], about the operating point."""
    theirs, v, m, found = KalmanFilter(3, 1, 1), LINEAR.variances, CART, []
    theirs.x, theirs.P = np.zeros(3), np.diag(v.initial)
    for k, (u, y) in enumerate(zip(us - m.u0, ys - m.y0 - (us - m.u0) @ m.D.T, strict=True)):
        for i in np.flatnonzero(np.isfinite(y)):
            theirs.update(y[i], inflation * v.outputs[i], m.C[[i]])
            inflation = max(0.9 * inflation, 1)
        now, P, h = theirs.x + m.x0, theirs.P.copy(), m.dt if steps is None else steps[k]
        F, B = np.hsplit(expm(np.vstack([RATES, np.zeros(4)]) * h)[:3], [3])
        theirs.predict(u, B, F, inflation * (np.diag(v.states) * h / m.dt + B * v.inputs @ B.T))
        found.append((now, np.sqrt(np.diag(P)), theirs.x + m.x0))
    return np.swapaxes(found, 0, 1)


def assert_equal(runtime, actual, expected):
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=2e-4 if runtime.kind == "float" else 1e-8
    )


def test_a_linear_model_is_filterpys_kalman_filter(runtime):
    observer, (us, ys), found = runtime(LINEAR), readings(), []
    for u, y in zip(us, ys, strict=True):
        found.append((observer.update(y, u), observer.deviation, observer.predict(u)))
    assert_equal(runtime, np.swapaxes(found, 0, 1), kalman(us, ys))
    observer.reset()
    np.testing.assert_array_equal(stepped(observer, us, ys), np.array(found)[:, 2])


def test_annealing_inflates_the_noise_of_a_start_and_a_lost_filter_starts_afresh(runtime):
    variances, (us, ys) = LINEAR.variances._replace(lost=8, annealing=100), readings(100)
    observer, ys = runtime(Policy(CART, None, variances=variances)), CART.y0 + 0.3 * ys
    expected = kalman(us, ys, inflation=100)[::2]
    assert_equal(runtime, halves(observer, us, ys), expected)
    observer.step(us[0], CART.y0 + 100)
    assert observer.surprise > 8
    assert_equal(runtime, halves(observer, us, ys), expected)


def test_equations_are_filterpys_ekf(runtime):
    (us, _, truth), equations, expected = drive(150), RANGES.equations, []
    ys = equations.measure(truth, us) + np.random.default_rng(1).normal(0, 0.3, (150, 2))
    ys[40:60], theirs = NAN, ExtendedKalmanFilter(3, 2)
    theirs.x, theirs.P, theirs.R = np.zeros(3), np.diag(NOISE.initial), np.diag(NOISE.outputs)
    for u, y in zip(us, ys, strict=True):
        H, h = equations.jacobians(theirs.x, u)[2], equations.measure(theirs.x, u)
        theirs.update(y if np.isfinite(y).all() else None, lambda _, H=H: H, lambda _, h=h: h)
        expected.append(x := theirs.x)
        theirs.F, G = equations.jacobians(x, u)[:2]
        theirs.Q = np.diag(NOISE.states) + G * NOISE.inputs @ G.T
        theirs.predict()
        theirs.x = equations.advance(x, u)
    assert_equal(runtime, halves(runtime(EXTENDED), us, ys)[0], expected)


def test_uneven_steps(runtime):
    (us, ys), observer = readings(), runtime(LINEAR)
    steps = CART.dt * np.random.default_rng(0).uniform(0, 1.1, len(us))
    steps[5] = 0
    found = [
        (observer.update(y, u), observer.predict(u, dt=h))
        for u, y, h in zip(us, ys, steps, strict=True)
    ]
    assert_equal(runtime, np.swapaxes(found, 0, 1), kalman(us, ys, steps)[::2])
    # A long step is taken in parts, which end where the whole one would.
    observer.reset([2, 1, 2.5])
    whole = expm(np.vstack([RATES, np.zeros(4)]) * 3.3)[:3] @ [1, 1, 0.5, 1] + CART.x0
    assert_equal(runtime, observer.predict([7], dt=3.3), whole)


def test_calls_out_of_turn(runtime):
    observer, u = runtime(LINEAR), np.array([[5.0]] * 4)
    now, _, following = kalman(u, np.array([[3, 4], [NAN, NAN], [5, NAN], [NAN, NAN]]))
    observer.update([9, NAN], u[0])
    observer.update([NAN, 4], u[0])
    assert_equal(runtime, observer.update([3, NAN], u[0]), now[0])  # the updates merge
    assert_equal(runtime, [observer.predict(u[0]), observer.predict(u[0])], following[:2])
    observer.update([9, 9], u[0])
    assert_equal(runtime, observer.step(u[0], [5, NAN]), following[2])  # step drops the update


@pytest.mark.parametrize("absurd", [np.inf, -np.inf, 2e30, -3e38])
def test_an_absurd_reading_is_missing(runtime, absurd):
    observer, (us, ys) = runtime(LINEAR), readings(30)
    assert_equal(
        runtime, stepped(observer, us, np.where(np.isnan(ys), absurd, ys)), kalman(us, ys)[2]
    )


def heading_error(found, truth):
    return np.abs((found[..., 2] - truth[..., 2] + np.pi) % TURN - np.pi)


def test_it_recovers_from_a_wrong_heading_a_dropout_and_a_wrong_sensor(runtime):
    observer, (us, ys, truth) = runtime(ROBUST), drive(3000, heading=3.1)
    ys[600:1200], ys[1800:2100] = NAN, ys[1800:2100] + 200
    observer.start(ys[0])
    found, surprise, spread = np.empty((3, 3000, 3))
    for k, (u, y) in enumerate(zip(us, ys, strict=True)):
        found[k], surprise[k], spread[k] = observer.update(y), observer.surprise, observer.deviation
        observer.predict(u)
    for settled in (slice(200, 600), slice(1300, 1800), slice(2400, None)):
        assert np.abs(found - truth)[settled, :2].max() < 0.5
        assert heading_error(found, truth)[settled].max() < 0.15
        assert 0.4 < np.median(surprise[settled]) < 2
    assert surprise[1800:1810].max() > 4
    assert spread[1199, 0] > 5 * spread[599, 0] > 2.5 * spread[1300, 0]


@pytest.mark.parametrize("false", [50, 1e25])
def test_a_gate_rejects_false_readings_and_counts_them(runtime, false):
    observer, (us, ys, _) = runtime(ROBUST), drive(300)
    spoilt, clean = ys.copy(), ys.copy()
    spoilt[[200, 250, 251], 1], clean[[200, 250, 251], 1] = false, NAN
    expected = stepped(observer, us, clean)
    observer.reset()
    np.testing.assert_array_equal(stepped(observer, us, spoilt), expected)
    assert observer.rejected.tolist() == [0, 3]


def test_an_outlier_moves_the_estimate_no_further_than_three_deviations_would(tmp_path):
    level = Model(1, None, 1, dt=1)
    observer = Header(tmp_path, Policy(level, None, variances=([0], [], [3], [1], 3.0)), "float")
    moves = []
    for y in (6, 60, 1e29):  # S is 4
        observer.reset()
        observer.step(None, [0])
        moves.append(observer.update([y * (3.75 / 4) ** 0.5])[0])
    np.testing.assert_allclose(moves, 3 * 0.75 / 3.75**0.5, rtol=1e-5)


def test_in_float_the_covariance_stays_positive_for_ten_hours(tmp_path):
    """The distance is never revealed, and the variances lie twelve decades apart and more."""
    A = [[0, 1, 0], [0, 0, -1], [0, 0, 0]]
    model = Model(A, [0, 1, 0], [0, 1, 0], dt=0.01, continuous=True)
    policy = Policy(model, None, variances=([0, 0, 1e-12], [1e-4], [1e-6], [1e6, 1e6, 1e6]))
    single, double = (Header(tmp_path, policy, kind) for kind in ("float", "double"))
    rng, time = np.random.default_rng(0), 0.01 * np.arange(360_000)[:, None]
    for _ in range(10):
        us = np.cos(time * np.pi / 2) + 0.1 + 0.01 * rng.normal(size=time.shape)
        ys = np.cumsum(0.01 * np.cos(time * np.pi / 2))[:, None] + 1e-3 * rng.normal(
            size=time.shape
        )
        ours, exact = (observer.steps(us, ys)[-1] for observer in (single, double))
        np.testing.assert_allclose(ours[1:], exact[1:], atol=1e-4)
        np.testing.assert_allclose(single.deviation, double.deviation, rtol=0.02)
    assert single.deviation[0] > 999 and single.deviation[1] < 1e-3


def test_run_step_and_a_copy_agree():
    observer, (us, ys) = Observer(LINEAR), readings()
    now, _, following = kalman(us, ys)
    observer.update([7, 7], us[0])  # which a run drops, as a step does
    np.testing.assert_allclose(observer.run(us[:61], ys[:61], current=True), now[:61], atol=1e-8)
    twin = pickle.loads(pickle.dumps(observer))
    np.testing.assert_allclose(observer.run(us[61:], ys[61:])[1:], following[61:-1], atol=1e-8)
    np.testing.assert_allclose(twin.step(us[61], ys[61], dt=CART.dt), following[61], atol=1e-8)


@pytest.mark.usefixtures("interpreted")
def test_a_model_too_large_to_compile_gives_the_same():
    observer, (us, ys) = Observer(LINEAR), readings()
    now, _, following = kalman(us, ys)
    np.testing.assert_allclose(observer.run(us[:50], ys[:50], current=True), now[:50], atol=1e-8)
    np.testing.assert_allclose(observer.step(us[50], ys[50], dt=CART.dt), following[50], atol=1e-8)
    np.testing.assert_allclose(
        halves(observer, us[51:], ys[51:]), [now[51:], following[51:]], atol=1e-8
    )
    with pytest.raises(InputError, match="Only outputs"):
        observer.predict(NAN)


def test_the_smoother_is_filterpys():
    A, C = [[0.9, 0.3, 0], [-0.2, 0.8, 0.1], [0, 0, 1]], [[1, 0, 0], [0, 1, 1]]
    model, noise = Model(A, None, C, dt=1), Variances([0.01, 0.02, 0.03], [], [0.5, 1], [2, 2, 2])
    y = np.random.default_rng(0).normal(size=(4200, 2))  # more than one chunk of rows
    y[0] = y[20:25] = NAN
    theirs = KalmanFilter(3, 2)
    theirs.F, theirs.H, theirs.Q, theirs.R = model.A, model.C, np.diag(noise[0]), np.diag(noise[2])
    theirs.x, theirs.P = np.zeros(3), np.diag(noise.initial)
    x, P, *_ = theirs.batch_filter([None if np.isnan(v[0]) else v for v in y], update_first=True)
    found = smooth(Policy(model, None, variances=noise), Log(None, y))
    np.testing.assert_allclose(found, theirs.rts_smoother(x, P)[0], atol=1e-8)


@pytest.mark.parametrize(
    ("policy", "dt", "message"),
    [
        (Policy(pendulum(), [0, 0.5]), 0.1, "needs a varying gain"),
        (Policy(CART.replace(A=CART.A), None, variances=LINEAR.variances), 0.1, "continuous time"),
        *((LINEAR, dt, "Give 0 to 500 s") for dt in (-0.1, NAN, 1e9)),
        (LINEAR, "0.1", "real numbers"),
    ],
)
@pytest.mark.usefixtures("interpreted")
def test_a_step_that_cannot_be_taken_changes_nothing(policy, dt, message):
    observer = Observer(policy)
    with pytest.raises(InputError, match=message):
        observer.step(1.0, np.ones(policy.model.p), dt=dt)
    np.testing.assert_array_equal(observer.x, policy.model.x0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outputs": [0.1, 0]}, "'outputs' must be from 1e-30"),
        ({"states": [-1, 0, 0]}, "'states' must be from 0"),
        ({"initial": [1, 1]}, "must hold 3"),
        ({"inputs": [NAN, 1]}, "NaN"),
        ({"lost": 0}, "from 1 to a million"),
    ],
)
def test_impossible_variances(change, message):
    with pytest.raises(InputError, match=message):
        Policy(RANGES, None, variances=NOISE._replace(**change))


def test_the_constant_gain_that_a_policy_keeps_can_be_exported():
    constant = Policy(pendulum(), [0, 0.5])
    both = Policy(pendulum(), [0, 0.5], variances=([0, 1], [0], [1], [1, 1]))
    assert both.hash != constant.hash
    ranges = {"torque": 1, "gyro": 5, "angle": 2, "rate": 5}
    for options in ({"gain": "constant"}, {"type": "fixed", "ranges": ranges}):
        with pytest.warns(QnnobsWarning, match="constant gain, and not its varying one"):
            assert c_header(both, **options) == c_header(constant, **options)
    for policy, options, message in (
        (EXTENDED, {"gain": "constant"}, "no constant gain"),
        (LINEAR, {"type": "fixed"}, "no constant gain"),
        (constant, {"gain": "varying"}, "Train with --gain varying"),
        (both, {"gain": "varying", "type": "fixed"}, "only a constant gain"),
    ):
        with pytest.raises(InputError, match=message):
            c_header(policy, **options)
