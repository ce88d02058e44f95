"""[delays], and tables and fresh() under [signals]."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from qnnobs import InputError, Model
from qnnobs.hil.link.text import TextLink
from qnnobs.trainer.logs.loading import load_all
from tests.support import pendulum, swinging

THERMISTOR = {"ntc": {"x": [100, 400, 900], "y": [60, 25, 0]}}


def test_a_late_output_is_that_of_the_earlier_state():
    def rates(_, x):
        return [x[1], -10 * np.sin(x[0]) - 0.1 * x[1] + 1.2 * 0.7]

    now = solve_ivp(rates, [0, 0.1], [1, -2], rtol=1e-10).y[:, -1]
    late = swinging(delays={"gyro": "tenth"}, constants={"tenth": 0.1})
    assert late.equations.measure(now, [0.7]) == pytest.approx(-2, abs=2e-4)


def test_matrices_and_equations_take_a_delay_alike():
    names = {"dt": 0.01, "inputs": ["acc"], "outputs": ["gps"]}
    matrices = Model(
        [[0, 1], [0, 0]], [0, 1], [1, 0], continuous=True, delays={"gps": 0.255}, **names
    )
    equations = Model(
        derivatives={"pos": "vel", "vel": "acc"},
        measurements={"gps": "pos"},
        delays={"gps": "lag"},
        parameters={"lag": 0.1},
        **names,
    ).replace(parameters={"lag": 0.255})
    for model in (matrices, matrices.replace(gamma=0.5), equations, equations.linearised()):
        np.testing.assert_allclose(np.c_[model.C, model.D], [[1, -0.255, 0.255**2 / 2]])
    with pytest.raises(InputError, match="already hold delays"):
        matrices.replace(gamma=0.5).replace(delays={"gps": 0.1})


def test_a_fast_mode_that_the_output_never_sees_does_not_limit_its_delay():
    model = Model(np.diag([-0.1, -50]), None, np.eye(2), dt=0.01, continuous=True, delays={"y1": 2})
    np.testing.assert_allclose(model.C, np.diag([np.exp(0.2), 1]))


@pytest.mark.parametrize("rig", [pendulum, swinging])
@pytest.mark.parametrize(
    ("delays", "said"),
    [
        ({"gyro": 0.4}, "too long.*allows 0.316 s"),
        ({"gyro": -0.1}, "how many seconds late"),
        ({"torque": 0.1}, "unknown name 'torque'"),
        ({"gyro": "rate"}, "unknown name 'rate'"),
    ],
)
def test_a_bad_delay_is_refused(rig, delays, said):
    with pytest.raises(InputError, match=said):
        rig(delays=delays)


def test_fresh_readings_are_the_same_from_a_log_and_from_a_board(tmp_path):
    model = pendulum(signals={"gyro": "ntc(fresh(counts))"}, tables=THERMISTOR)
    counts = [400, 400, 250, 250, "nan", 250, 1000, 400, 400]
    text = "time,torque,counts\n" + "".join(f"{k / 10},1,{c}\n" for k, c in enumerate(counts))
    (tmp_path / "log.csv").write_text(text)
    expected = [25, np.nan, 42.5, np.nan, np.nan, np.nan, -5, 25, np.nan]
    np.testing.assert_allclose(load_all(tmp_path / "log.csv", model)[0].y[:, 0], expected)
    link = TextLink(model)
    live = [sample for line in text.splitlines(True) for sample in link.samples(line.encode())]
    np.testing.assert_allclose([sample.y[0] for sample in live], expected)


@pytest.mark.parametrize(
    ("signals", "said"),
    [
        ({"gyro": "fresh(2*raw)"}, "name alone"),
        ({"torque": "fresh(torque)"}, "an input is held"),
        ({"gyro": "fit(raw)"}, "'k' is a parameter"),
    ],
)
def test_a_bad_signal_is_refused(signals, said):
    with pytest.raises(InputError, match=said):
        swinging(signals=signals, tables={"fit": {"x": [0, 1], "y": [0, "k"]}})


def test_the_manuals_landmarks_give_range_and_bearing(tmp_path):
    manual = (Path(__file__).parents[3] / "docs" / "plant-file.md").read_text("utf-8")
    (tmp_path / "p.toml").write_text(re.search(r"## Landmarks.*?```toml(.*?)```", manual, re.S)[1])
    seen = Model.load(tmp_path / "p.toml").equations.measure([1, 2, 0.5], [0, 0, 4, 6])
    np.testing.assert_allclose(seen, [5, np.arctan2(4, 3) - 0.5])
