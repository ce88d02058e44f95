from itertools import islice

import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp

from qnnobs import Model
from qnnobs.hil.excitation import excitation
from qnnobs.hil.plants import Rig, Scenario, simulate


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
