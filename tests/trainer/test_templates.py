"""The templates of whole rigs: trained on logs simulated apart from them, and run as C."""

import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.spatial.transform import Rotation

import qnnobs
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.replay.replay import Signals
from tests.support import rms
from tests.trainer.export.compiled import Header

ROWS = 400


def before(values):
    return np.cumsum(values, axis=0) - values


def attitude(rng):
    """It tumbles end over end, through the attitudes at which Euler angles fail."""
    rates = np.array([0, 1.5, 0]) + np.sin(np.outer(np.arange(ROWS), [0.011, 0.017, 0.023]))
    turns, up = Rotation.from_rotvec(-0.01 * rates).as_matrix(), [np.array([0, 0, 1.0])]
    for turn in turns[:-1]:
        up.append(turn @ up[-1])
    up = np.array(up)
    assert up[:, 2].min() < -0.8
    u, y = rng.normal(rates + np.array([0.05, -0.04, 0.03]), 0.005), rng.normal(9.81 * up, 0.3)
    return u, y, {"up_x": (up[:, 0], 0.015), "up_z": (up[:, 2], 0.015), "bx": (0.05, 0.025)}


def rover(rng):
    rows = np.arange(ROWS)
    v, w = 1 + 0.3 * np.sin(0.01 * rows), 0.3 * np.sin(0.013 * rows)
    heading = 1 + 0.1 * before(w)
    place = 0.1 * before(v[:, None] * np.c_[np.cos(heading + w / 20), np.sin(heading + w / 20)])
    fixes = np.where(rows[:, None] % 5, np.nan, rng.normal(place, 0.3))
    truth = {"x": (place[:, 0], 0.2), "heading": (heading, 0.06)}
    return rng.normal(np.c_[v, w], 0.02), fixes, truth


def battery(rng):
    current, rc = np.repeat(rng.uniform(-12, 3, 40), 20), np.zeros(800)
    soc = 0.9 + before(current) / 9000
    for k in range(799):
        rc[k + 1] = 0.025 * current[k] + (rc[k] - 0.025 * current[k]) * np.exp(-1 / 25)
    voltage = np.interp(soc, [0.2, 0.5, 0.8, 1], [3.5, 3.7, 3.95, 4.2]) + rc + 0.04 * current
    u, y = rng.normal(current + 0.1, 0.02), rng.normal(voltage, 0.002)
    return u[:, None], y[:, None], {"soc": (soc, 0.005)}


def pmsm(rng):
    def rates(x, _, volts):
        current, speed, axis = complex(*x[:2]), x[2], 1j * np.exp(1j * x[3])
        change = (volts - 0.45 * current - 0.011 * speed * axis) / 0.00055
        return [change.real, change.imag, 24 * 0.011 * (current / axis).real / 1e-4, speed]

    x, u = [np.array([0, 0, 400.0, 1])], []
    for drive in np.repeat(rng.uniform(3, 6, 8) + 1j * rng.uniform(-1, 1, 8), 50):
        u.append(drive * 1j * np.exp(1j * x[-1][3]))
        x.append(odeint(rates, x[-1], [0, 0.0002], (u[-1],))[1])
    x = np.array(x[:-1])
    truth = {"speed": (x[:, 2], 5), "angle": (x[:, 3], 0.03)}
    return np.c_[np.real(u), np.imag(u)], rng.normal(x[:, :2], 0.02), truth


@pytest.mark.parametrize("rig", [attitude, rover, battery, pmsm])
def test_a_template_trains_and_its_header_follows_the_rig(tmp_path, cli, require, rig):
    require("gcc")
    assert cli("init", tmp_path / "plant.toml", "--template", rig.__name__).code == 0
    model, (u, y, _) = qnnobs.Model.load(tmp_path / "plant.toml"), rig(np.random.default_rng(0))
    result = qnnobs.train(model, qnnobs.Log(u, y), gain="varying")
    assert not [w for w in result.evaluation.warnings if "[delays]" in w or "fresh(" in w]

    policy, (u, y, truth) = result.policy, rig(np.random.default_rng(1))
    header = Header(tmp_path, policy, compiler=("gcc", "-O0"))
    header.reset()
    x = header.steps(u, y)
    signals = Signals(u, y, model.output_periods, np.array([0, len(y)]), model.x0[None])
    (in_python,) = varying.run_one(Varying(policy.model, policy.variances), signals, "x")
    np.testing.assert_allclose(x, in_python, atol=1e-7)
    for name, (true, bar) in truth.items():
        i = model.states.index(name)
        error = shortest(np.roll(x[:, i], 1) - true, model.state_periods[i])
        assert rms(error[len(y) // 2 :]) < bar, name
