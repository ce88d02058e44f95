from itertools import islice

import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp

from qnnobs import Model, QnnobsWarning
from qnnobs.hil.simulation.excitation import excitation
from qnnobs.hil.simulation.plants import Rig, Scenario, simulate
from tests.hil.scripted import background
from tests.support import COMMAND


def test_the_pendulum_matches_scipys_integrator():
    u, y, x = simulate(Rig(Scenario(angle=3, noise=0)), 50)
    state = [3, 0]
    for k in range(50):
        np.testing.assert_allclose([*x[k], *y[k]], [*state, state[1]], atol=1e-7)
        slope = lambda _, s, torque: [s[1], torque - 0.1 * s[1] - 10 * np.sin(s[0])]  # noqa: E731
        state = solve_ivp(slope, (0, 0.1), state, args=tuple(u[k]), rtol=1e-12, atol=1e-12).y[:, -1]


def test_noise_and_quantisation():
    _, y, x = simulate(Rig(Scenario(noise=0.1, sensor="encoder", dt=0.002)), 3000)
    assert np.std(y[:, 0] - x[:, 0]) == pytest.approx(0.1, rel=0.05)
    _, y, x = simulate(Rig(Scenario(noise=0, quantum=0.25)), 100)
    np.testing.assert_array_equal(y[:, 0], np.round(x[:, 1] * 4) / 4)


def test_an_unstable_model_is_held_up_and_obeyed():
    model = Model([[0, 1], [9, 0]], [0, 1], [1, 0], 0.5, dt=0.01, continuous=True)
    u, y, x = simulate(Rig(Scenario(noise=0), model), 3000)
    assert np.abs(x).max() < 1
    np.testing.assert_allclose(
        y[:200], signal.dlsim((model.A, model.B, model.C, model.D, 0.01), u[:200])[1], atol=1e-9
    )


@pytest.mark.parametrize("kind", ["prbs", "chirp", "steps"])
def test_inputs_fill_their_limit_and_band_but_no_more(kind):
    u = np.array(
        list(islice(excitation(kind, 0.1, 0.01, 2, bandwidth=5), 8000)), np.float32
    ).astype(float)
    assert 0.09 < np.abs(u).max() <= 0.1
    assert abs(np.corrcoef(u.T)[0, 1]) < 0.2
    hertz, power = signal.welch(u[:, 0], fs=100)
    assert power[hertz < 10].sum() > 0.85 * power.sum()


def with_equations(derivatives, y, **settings):
    return Model(derivatives=derivatives, measurements={"y": y}, dt=0.1, **settings)


SWING = {"angle": "rate", "rate": "u - 0.1*rate - 10*sin(angle)"}


def test_equations_are_simulated_finely():
    rig = Rig(Scenario(noise=0), with_equations(SWING, "rate", inputs=["u"]))
    built_in = Rig(Scenario(angle=3, noise=0))
    rig.plant.x = [3, 0]
    for torque in np.sin(np.arange(50)):
        np.testing.assert_allclose(rig.sample([torque]), built_in.sample([torque]), atol=1e-6)


def test_equations_are_held_at_an_unstable_operating_point():
    upright = with_equations(SWING, "rate", inputs=["u"], x0=[np.pi, 0])
    _, _, x = simulate(Rig(Scenario(), upright), 300)
    assert 0.01 < np.abs(x[:, 0] - np.pi).max() < 0.5


def test_a_tank_that_runs_dry_fills_again():
    tank = with_equations({"h": "u - sqrt(h)"}, "h", inputs=["u"], x0=1, u0=1)
    rig = Rig(Scenario(noise=0), tank)
    levels = [rig.sample([u])[1][0] for u in [0] * 40 + [1] * 200]
    assert (levels[39], levels[-1]) == pytest.approx((0, 1), abs=0.01)


def test_a_rig_that_leaves_its_equations_stands_still():
    rig = Rig(Scenario(noise=0), with_equations({"h": "u - log(h)/100"}, "h", inputs=["u"], x0=1))
    with pytest.warns(QnnobsWarning, match="left the range"):
        levels = [rig.sample([-1])[1][0] for _ in range(200)]
    assert levels[-1] == levels[-2] > 0


def test_a_wrapped_output_wraps():
    model = with_equations({"a": "w", "w": "500 - w"}, "a", wrap={"y": 360})
    _, y, x = simulate(Rig(Scenario(noise=0), model), 100)
    assert x[-1, 0] > 3600
    np.testing.assert_allclose(y[:, 0], (x[:, 0] + 180) % 360 - 180, atol=1e-9)


def test_the_device_serves_equations_as_text(cli, plant, tmp_path):
    plant.write_text(
        'dt = 0.01\nstates = ["angle"]\noutputs = ["y"]\n[derivatives]\nangle = "-angle^2"\n'
        '[measurements]\ny = "angle"\n[signals]\ny = "y/10"\n[operating_point]\nx = 1'
    )
    shared = ["--model", plant, "--protocol", "text"]
    with background(*COMMAND, "device", *shared, "--noise", 0, "--angle", 0.05) as device:
        port = device.stdout.readline().strip()
        cli("record", *shared, "--port", port, "--samples", 9, "--out", tmp_path / "r.csv")
    time, y = np.loadtxt(tmp_path / "r.csv", delimiter=",", skiprows=1).T
    assert y[0] <= 0.05
    np.testing.assert_allclose(1 / y - 1 / y[0], time, atol=1e-9)  # y = 1 / (t + c)
