"""Angles that wrap and readings that are false, on a simulated 500 Hz motor."""

import re
from functools import cache

import numpy as np
import pytest
from scipy.signal import dlsim, lfilter

import qnnobs
from examples.make_log import wander
from qnnobs import InputError, Log, QnnobsWarning, train
from tests.support import current_estimates, rms

TURN = 2 * np.pi
NAMES = {"states": ["angle", "rate"], "inputs": ["volts"], "outputs": ["encoder"]}
MOTOR = qnnobs.Model([[0, 1], [0, -5]], [0, 50], [1, 0], dt=0.002, continuous=True, **NAMES)
WRAPPED = MOTOR.replace(wrap={"encoder": "2*pi", "angle": "2*pi"})


def run(seed, false=0, rows=6000):
    """The log, the true rate, and the rows at which a reading was made false."""
    rng = np.random.default_rng(seed)
    volts = np.repeat(rng.uniform(0.5, 3, rows // 200), 200)
    x = dlsim(
        (MOTOR.A, MOTOR.B, np.eye(2), np.zeros((2, 1)), 1), volts + 0.2 * rng.normal(size=rows)
    )[1]
    y = np.round(x[:, 0] / TURN * 4096) * TURN / 4096
    spoilt = np.sort(rng.choice(np.arange(150, rows), false, replace=False))
    y[spoilt] = 0
    return Log(volts, y), x[:, 1], spoilt


def rate_error(policy, false=0, period=None):
    log, rate, _ = run(1, false)
    y = log.y % period if period else log.y
    return rms((current_estimates(policy, Log(log.u, y))[:, 1] - rate)[100:])


@cache
def clean():
    return train(MOTOR, run(0)[0]).policy


def test_a_wrapped_log_trains_as_the_unwrapped_one_does():
    log = run(0)[0]
    policy = train(WRAPPED, Log(log.u, log.y % TURN)).policy
    assert (clean().gate, policy.gate) == (None, None)
    assert rate_error(policy, period=TURN) == pytest.approx(rate_error(clean()), rel=0.01)


@pytest.mark.parametrize(
    ("period", "shift", "text"),
    [(TURN, 0, '"2*pi"'), (360, 180, "360"), (65536, 0, "65536"), (1000, 0, "1000")],
)
def test_a_missing_wrap_gets_the_lines_to_add(period, shift, text):
    log, scale = run(0, false=3)[0], period / TURN
    lines = re.escape(f"under it encoder = {text} and angle = {text}.")
    with pytest.raises(InputError, match=rf"log 1: .* at index \d+.*\[wrap\].*{lines}"):
        train(MOTOR.replace(B=MOTOR.B * scale), Log(log.u, log.y * scale % period - shift))


def test_a_real_step_is_no_wrap_and_no_false_reading():
    rng = np.random.default_rng(0)
    level = qnnobs.Model(1, None, 1, dt=1)
    policy = train(
        level, Log(None, 5.0 * (np.arange(600) > 300) + 0.01 * rng.normal(size=600))
    ).policy
    assert policy.gate is None


@pytest.mark.parametrize(("model", "period"), [(MOTOR, None), (WRAPPED, TURN)])
def test_false_readings_are_named_and_steer_nothing(tmp_path, model, period):
    log, _, spoilt = run(0, false=6)
    table = np.column_stack([0.002 * np.arange(6000), log.u, log.y % (period or np.inf)])
    np.savetxt(tmp_path / "log.csv", table, "%.12g", ",", header="time,volts,encoder", comments="")
    lines = ", ".join(f"line {row + 2}" for row in spoilt)
    with pytest.warns(
        QnnobsWarning, match=f"6 implausible .* 'encoder', at {lines}. .* has a gate"
    ):
        policy = train(model, tmp_path / "log.csv").policy
    assert rate_error(policy, 6, period) < 1.2 * rate_error(clean())
    assert rate_error(clean(), 6) > 10 * rate_error(clean())
    with pytest.warns(QnnobsWarning, match=f"gate rejected 6 implausible .* at {lines}"):
        qnnobs.evaluate(policy, tmp_path / "log.csv")


def test_a_burst_is_found_and_outlasted():
    log, rate, _ = run(0, rows=2000)
    log.y[900:904] = 1e6
    with pytest.warns(QnnobsWarning, match="at index 900, index 901, index 902, index 903\\."):
        policy = train(MOTOR, log).policy
    assert rms((current_estimates(policy, log)[:, 1] - rate)[100:]) < 1.2 * rate_error(clean())


def test_the_gate_can_be_asked_for_or_refused():
    assert train(MOTOR, run(0, false=2, rows=1000)[0], gate=False).policy.gate is None
    policy, (log, rate, _) = train(MOTOR, run(0, rows=1000)[0], gate=True).policy, run(1)
    log.y[3000:] += 1.0  # the encoder slips, and stays there
    observer = qnnobs.Observer(policy)
    x = observer.run(log.u, log.y, current=True)
    assert observer.rejected[0] == policy.gate.patience
    assert rms((x[:, 1] - rate)[3400:]) < 1.2 * rate_error(clean())


def test_one_count_of_a_sensor_at_rest_is_no_false_reading():
    log, y = run(0, rows=1000)[0], np.zeros(9000)
    y[500::700] = TURN / 4096
    assert train(MOTOR, [log, Log(np.zeros(9000), y)]).policy.gate is None


def test_a_shaft_held_at_speed_under_a_swinging_load_is_well_excited():
    rng = np.random.default_rng(0)
    model = qnnobs.Model([[-5, -50], [0, 0]], [50, 0], [1, 0], dt=0.002, continuous=True)
    load = 0.5 * wander(rng, 3000, 0.99)
    volts = 3 + lfilter([0.5], [1, -0.5], load)  # the controller, which all but cancels the load
    speed = dlsim((model.A[:1, :1], model.B[:1], [[1]], [[0]], 1), volts - load, x0=30)[1][:, 0]
    warnings = train(model, Log(volts, speed + 0.3 * rng.normal(size=3000))).evaluation.warnings
    assert speed.std() < 0.3
    assert not [text for text in warnings if "excitation" in text]
