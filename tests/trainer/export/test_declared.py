"""What a plant file says of its sensors, in every runtime, against a dense EKF written by hand."""

import json
from pathlib import Path

import numpy as np
import pytest

from qnnobs import InputError, Log, Model, Observer, Policy, c_header, smooth, train
from qnnobs.runtime.model.conditions import usable
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.replay.replay import Signals
from tests.support import pendulum
from tests.trainer.export.compiled import Header
from tests.trainer.export.test_both import halves, stepped

FROZEN = Path(__file__).parents[2] / "frozen"
CART, DT, NAN = Model.load(FROZEN / "plant-5.toml"), 0.05, np.nan
Q = np.array([1e-6 * DT, DT, 1e-5, 1e-5])


def policy_of(idle=0):
    """Some idle states make it large enough to share its routines."""
    more = {f"idle{i}": f"-idle{i}" for i in range(idle)}
    model = CART.replace(
        derivatives=CART.derivatives | more, states=None, x0=[*CART.x0, *[0] * idle]
    )
    states, initial = [*Q, *[0.1] * idle], [4, 1, 0.1, 0.1, *[1] * idle]
    return Policy(model, None, variances=(states, [1, 1e-4, 0, 0], [1, 4e-4, 0.01], initial))


def ride(rows=300):
    """The wheel slips briefly at row 60. At row 150 the cart is kicked towards a wall."""
    rng, k = np.random.default_rng(0), np.arange(rows)
    acc, turn = 2 * np.cos(k / 9), 1 + np.sin(k / 30)
    vel = DT * (np.cumsum(acc) - acc) - 2.0 * (k >= 150) + 0.3
    pos = np.maximum(DT * (np.cumsum(vel) - vel), -1.2)
    hacc, age = rng.uniform([0.05, 0], [1.2, 0.2], (rows, 2)).T
    y = np.c_[pos - age * vel, vel + (abs(k - 63) < 4), np.sin(DT * (np.cumsum(turn) - turn))]
    y, u = rng.normal(y, [0.1, 0.02, 0.1]), np.c_[acc, turn, hacc, age]
    y[k % 3 > 0, 0] = u[k % 3 > 0, 2:] = u[k % 30 == 9, 2] = NAN
    return u, y


def by_hand(us, ys):
    """x[k|k], x[k+1], and the rows of each rejection and jump."""
    x, P, lead = np.array([0.3, 0, 1, 0]), np.diag([4, 1, 0.1, 0.1]), np.zeros(4)
    found, events, waited, unit = [], {"rejected": [], "jumps": []}, np.inf, np.eye(4)

    def confined(x):
        return np.r_[max(x[0], -1), x[1], x[2:] / np.hypot(*x[2:])]

    for k, ((acc, turn, hacc, age), y) in enumerate(zip(us, ys, strict=True)):
        sensors = [
            (hacc < 1 and age <= 0.18, unit[0] - age * unit[1], acc * age**2 / 2, 2 * hacc),
            (True, unit[1], 0, 0.02),
            (abs(y[2]) < 0.9, unit[3], 0, 0.1),
        ]
        shown = False
        for i, (valid, H, offset, noise) in enumerate(sensors):
            if not valid:
                continue
            e = y[i] - H @ x - offset
            far = e**2 > 25 * (H @ P @ H + noise**2)
            if i == 1 and (waited := max(waited, 1e-9) * far if far else 0) and waited < 0.52:
                events["rejected"].append(k)
                continue
            if far and i < 2:
                events["jumps"].append(k)
                P = P + 4.5 * (np.outer(unit[1], unit[1]) + np.outer(lead, lead))
            K, shown = P @ H / (H @ P @ H + noise**2), shown or i < 2
            x, P = x + K * e, P - np.outer(K, H @ P)
        now = confined(x)
        A = np.array([[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, -turn], [0, 0, turn, 0]])
        middle = now + DT / 2 * (A @ now + acc * unit[1])
        B = np.c_[unit[1], [0, 0, -middle[3], middle[2]]]
        x = confined(now + DT * (A @ middle + acc * unit[1]))
        J = unit - np.outer(*[np.r_[0, 0, x[2:]]] * 2)
        F, G = J @ (unit + A * DT + A @ A * DT**2 / 2), J @ (unit + A * DT / 2) @ B * DT
        shake, wander = 0.1 + 2 * (abs(acc) >= 1.9), 0.01 + 0.01 * abs(now[1])
        P = F @ P @ F.T + G * [shake**2, 1e-4] @ G.T + np.diag(Q * [1, wander**2, 1, 1])
        lead, waited = F @ (unit[1] if shown else lead), waited + DT * (waited > 0)
        found.append((now, x))
    return *np.swapaxes(found, 0, 1), events


@pytest.mark.parametrize("kind", ["python", "double", "float"])
@pytest.mark.parametrize("idle", [0, 3])
def test_every_runtime_is_the_filter_written_by_hand(request, tmp_path, require, kind, idle):
    require("gcc")
    request.getfixturevalue("interpreted") if idle else None
    (us, ys), policy = ride(), policy_of(idle)
    observer = Observer(policy) if kind == "python" else Header(tmp_path, policy, kind)
    now, following, events = by_hand(us, ys)
    assert {60, 66, 150, 160} <= {*events["rejected"]} and {161} <= {*events["jumps"]}
    assert now[:, 0].min() == -1
    found = np.array(halves(observer, us, ys))[:, :, :4]
    np.testing.assert_allclose(found, [now, following], atol=1e-3 if kind == "float" else 1e-7)
    assert -1 <= found[..., 0].min() < -0.9999 and observer.rejected[1] == len(events["rejected"])
    observer.reset()
    np.testing.assert_allclose(stepped(observer, us, ys)[:, :4], found[1], atol=1e-6)

    # A start passes over a reading that is not valid, and no state may be set out of bounds.
    observer.start([50, 0, 0], [0, 0, 2, 0])
    assert observer.x[0] == pytest.approx(0.3)
    observer.reset([-9, 0, 3, 4, *[0] * idle])
    np.testing.assert_allclose(observer.x[:4], [-1, 0, 0.6, 0.8], atol=1e-6)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.filterwarnings("ignore::qnnobs.QnnobsWarning")
def test_training_and_the_smoother_run_the_same_filter():
    (us, ys), policy = ride(), policy_of()
    now = by_hand(us, ys)[0]
    signals = Signals(us, usable(CART, us, ys), np.zeros(3), np.array([0, len(ys)]), CART.x0[None])
    member = Varying(policy.model, policy.variances, policy.gate)
    np.testing.assert_allclose(varying.run_one(member, signals, "now")[0], now, atol=1e-7)
    np.testing.assert_allclose(Observer(policy).run(us, ys, current=True), now, atol=1e-7)

    smoothed = smooth(policy, Log(us, signals.y))
    assert -1 <= smoothed[:, 0].min() < -0.999
    np.testing.assert_allclose(np.hypot(*smoothed[:, 2:].T), 1)
    # Neither the slip nor the kick to come is let in.
    np.testing.assert_allclose(smoothed[55:148, 1], now[55:148, 1], atol=0.1)


def test_the_frozen_files_open_whole(tmp_path, interpreted):
    """Never regenerate these."""
    (policy := Policy.load(FROZEN / "policy-5.json")).save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (FROZEN / "policy-5.json").read_text()
    assert json.loads((FROZEN / "policy-5.json").read_text())["format"] == 5
    assert policy.hash == policy_of().hash == "c5769df5f7c7e5fb"
    CART.save(tmp_path / "again.toml")
    for model in (CART, Model.load(tmp_path / "again.toml")):
        assert (model.faults, model.jumps) == ({"wheel": 0.52}, {"vel": 3})
        assert (model.bounds, model.unit_length) == ({"pos": [-1, 1e30]}, {"pointer": ["c", "s"]})
        assert (model.noise["gps"], model.noise["pos"]) == ("k*hacc", 0.001)
        assert (model.delays, model.valid["sine"]) == ({"gps": "age"}, "-top < sine < top")
    found = Observer(policy).run(*ride(), current=True)
    np.testing.assert_allclose(found, by_hand(*ride())[0], atol=1e-7)


@pytest.mark.parametrize("size", ["0", "-0.1", "0*x - 0.1"])
def test_a_noise_that_is_not_above_zero_is_safe(interpreted, size):
    model = Model(1, 0, 1, dt=1, states=["x"], inputs=["u"], noise={"y1": f"u*({size})"})
    observer = Observer(Policy(model, None, variances=([0.01], [0], [1], [1])))
    gain = 1 if size == "0" else 1 / 1.01
    assert observer.update(2.0, 1.0) == pytest.approx(2 * gain)
    assert np.isfinite([*observer.predict(1.0), *observer.deviation]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"valid": {"gps": "top > 1"}}, r"\[valid\] gps: this is never true"),
        ({"valid": {"gps": "vel > 1"}}, "unknown name 'vel'"),
        ({"bounds": {"pos": [1, 0]}}, r"\[bounds\] pos: 1 is not below 0"),
        ({"bounds": {"pos": 1}}, "the least and the most"),
        ({"bounds": {"c": [0, 1]}}, "wraps or has bounds"),
        ({"unit_length": {"q": ["s", "vel"]}}, "their length is 0"),
        ({"unit_length": {"q": "c"}}, "two or more states"),
        ({"faults": {"wheel": -1}}, "above zero"),
        ({"faults": {"vel": 1}}, r"unknown name 'vel' in \[faults\]"),
        ({"jumps": {"vel": 1e30}}, "outside 1e-14 to 1e14"),
        ({"noise": {"gps": "k*hac"}}, "Did you mean 'hacc'"),
        ({"noise": {"gps": "k*hacc", "sine": 1e30}}, "change the units"),
        ({"delays": {"gps": 2e8}}, r"4e\+09 samples"),
        ({"delays": {"gps": "vel"}}, "unknown name 'vel'"),
    ],
)
def test_mistakes(change, message):
    with pytest.raises(InputError, match=message):
        CART.replace(**change)


@pytest.mark.parametrize(
    ("key", "change"),
    [
        (r"\[valid\]", {"valid": {"gyro": "gyro < 5"}}),
        (r"\[faults\]", {"faults": {"gyro": 1}}),
        (r"\[jumps\]", {"jumps": {"rate": 1}}),
        (r"\[bounds\]", {"bounds": {"angle": [-2, 2]}}),
        (r"under \[noise\]", {"noise": {"gyro": "1 + torque^2"}}),
    ],
)
def test_a_constant_gain_refuses_each_by_name(key, change):
    model = pendulum(**change)
    policy = Policy(model, None, variances=([0, 1], [0], [1], [1, 1]))
    for attempt in (
        lambda: Policy(model, [0, 0.5]),
        lambda: train(model, [], gain="constant"),
        lambda: c_header(policy, type="fixed"),
    ):
        with pytest.raises(InputError, match=f"cannot run.*{key}"):
            attempt()
