import json
import os
import signal
import sys
import threading
import time
from contextlib import nullcontext
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest

from qnnobs import InputError, Observer, Policy, QnnobsWarning, RunError, connect
from qnnobs.hil.link import wire
from qnnobs.hil.link.wire import Kind
from qnnobs.hil.loop import loop
from qnnobs.hil.loop.recorder import Recorder
from tests.hil.loop.test_loop import streaming, table
from tests.hil.scripted import board, pendulum_device
from tests.support import PAPER_K, both_estimates, pendulum, swinging

POLICY = Policy(pendulum(), PAPER_K)
STILL = "sim://pendulum?input=none&angle=0&noise=0"


def commands(line):
    return [wire.unpack_floats(m.body[1:])[0] for m in line.heard if m.kind == Kind.REPLY]


def test_samples_hold_both_estimates_and_a_command_applies_from_the_next():
    with connect(POLICY, STILL, limit=2, samples=40) as rig:
        seen = []
        for k, sample in enumerate(rig):
            seen.append(sample)
            if k % 2 == 0:  # and it is held in between
                rig.drive(9)
                rig.drive([k / 8 - 1])
    time, u, y, x, x_next = map(np.array, zip(*seen, strict=True))
    np.testing.assert_allclose(time, np.arange(40) / 10)
    assert u[:, 0].tolist() == [0, *np.minimum(np.arange(39) // 2 / 4 - 1, 2)]
    np.testing.assert_allclose([x, x_next], both_estimates(POLICY, u, y), atol=1e-12)
    assert (rig.summary()["samples"], rig.summary()["missed_deadlines"]) == (40, 0)


def test_a_varying_gain_runs_the_loop_and_each_sample_has_its_surprise():
    policy = Policy(pendulum(), None, variances=([1e-6, 1e-4], [0], [1e-4], [1, 1]))
    with connect(policy, "sim://pendulum", samples=60) as rig:
        seen = list(rig)
    observer, expected = Observer(policy), []
    observer.start(seen[0].y)
    for sample in seen:
        expected.append([*observer.update(sample.y), observer.surprise])
        observer.predict(sample.u)
    np.testing.assert_allclose([[*s.x, s.surprise] for s in seen], expected, atol=1e-12)


def press(number):
    return lambda rig: signal.raise_signal(number)


@pytest.fixture
def usual_ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) == signal.default_int_handler


@pytest.mark.usefixtures("usual_ctrl_c")
@pytest.mark.parametrize(
    ("ending", "raised"),
    [
        (lambda rig: None, None),
        (lambda rig: 1 / 0, ZeroDivisionError),
        (lambda rig: sys.exit(), SystemExit),
        (press(signal.SIGINT), KeyboardInterrupt),
        (press(signal.SIGTERM), SystemExit),
        (lambda rig: rig.drive(np.nan), InputError),
        (lambda rig: rig.drive([-np.inf]), InputError),
        (lambda rig: rig.drive([1, 2]), InputError),
    ],
    ids=["break", "error", "exit", "ctrl-c", "sigterm", "nan", "inf", "size"],
)
def test_however_the_block_ends_the_motor_is_zeroed(tmp_path, ending, raised):
    with (
        board(streaming(pendulum_device())) as line,
        pytest.raises(raised) if raised else nullcontext(),
        connect(POLICY, line.path, limit=0.1, record=tmp_path / "r.csv") as rig,
    ):
        for sample in rig:
            rig.drive(1e300)
            if sample.time > 0.85:
                ending(rig)
                break
    assert all(0.0999 < u <= 0.1 for u in commands(line)[:10])
    assert set(commands(line)[10:]) == {0}
    assert line.heard[-1].kind == Kind.STOP
    assert table(tmp_path / "r.csv").shape == (10, 5)
    with pytest.raises(InputError, match="Connect again"):
        rig.drive(1)


@pytest.mark.usefixtures("usual_ctrl_c")
def test_ctrl_c_waits_for_a_row_to_be_written_and_ends_a_wait(tmp_path, monkeypatch):
    add = Recorder.add
    monkeypatch.setattr(Recorder, "add", lambda *given: (press(signal.SIGINT)(None), add(*given)))
    with pytest.raises(KeyboardInterrupt), connect(POLICY, STILL, record=tmp_path / "r.csv") as rig:
        list(rig)
    assert len(table(tmp_path / "r.csv")) == rig.summary()["samples"] == 1

    with board(lambda line: None) as line, pytest.raises(KeyboardInterrupt):  # noqa: SIM117
        with connect(POLICY, line.path, wait=60) as rig:
            threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
            list(rig)


def test_ctrl_break_is_as_ctrl_c(monkeypatch):
    """Only Windows has the signal, so another that kills by default stands in for it."""
    monkeypatch.setattr(signal, "SIGBREAK", signal.SIGUSR1, raising=False)
    with (
        board(streaming(pendulum_device())) as line,
        pytest.raises(KeyboardInterrupt),
        connect(POLICY, line.path, limit=1) as rig,
    ):
        for _ in rig:
            rig.drive(1)
            assert signal.getsignal(signal.SIGBREAK) != signal.SIG_DFL
            signal.raise_signal(signal.SIGBREAK)
    assert (commands(line), line.heard[-1].kind) == ([1, 0], Kind.STOP)


def test_only_the_newest_sample_of_a_backlog_is_answered():
    def script(line):
        line.shake_hands(device := pendulum_device())
        line.send(b"".join(device.tick() for _ in range(30)))

    with board(script) as line, connect(POLICY, line.path, limit=99, samples=30) as rig:
        for k, _ in enumerate(rig):
            rig.drive(k)
    assert commands(line) == [29, 0]


@pytest.fixture
def pause(monkeypatch):
    """Moves the loop's clock on by 3 s."""
    pauses = []
    clock = SimpleNamespace(perf_counter=lambda: time.perf_counter() + sum(pauses))
    monkeypatch.setattr(loop, "time", clock)
    return lambda: pauses.append(3)


def test_a_held_command_does_not_outlive_a_pause(pause):
    with (
        board(streaming(pendulum_device(input="none"))) as line,
        pytest.warns(QnnobsWarning, match="behind the device"),
        connect(POLICY, line.path, limit=2, samples=10) as rig,
    ):
        applied = []
        for k, sample in enumerate(rig):
            applied += [*sample.u]
            if k in (0, 7):
                rig.drive(1)
            if k == 3:
                pause()
    assert applied == [0, 1, 1, 1, 0, 0, 0, 0, 1, 1]


def test_the_fast_simulator_waits_for_a_slow_body(pause):
    with connect(POLICY, STILL, limit=2, samples=4) as rig:
        applied = []
        for sample in rig:
            applied += [*sample.u]
            pause()
            rig.drive(1)
    assert applied == [0, 1, 1, 1]


def test_leaving_the_for_zeroes_the_command_and_another_carries_on():
    with connect(POLICY, STILL, limit=2) as rig:
        for _ in islice(rig, 3):
            rig.drive(1)
        later = list(rig)
    assert (later[0].time, len(later)) == (pytest.approx(0.3), 997)
    assert not any(sample.u[0] for sample in later)


def test_a_command_does_not_outlive_a_reset():
    def script(line):
        streaming(pendulum_device(input="none"), 5)(line)
        streaming(pendulum_device(input="none"))(line)

    with board(script) as line, connect(POLICY, line.path, limit=2, samples=10) as rig:
        rig.drive(1)
        assert [sample.u[0] for sample in rig] == [0, 1, 1, 1, 1, 0, 0, 0, 0, 0]


def test_a_pulled_cable_is_a_run_error_that_says_what_was_kept(tmp_path):
    def script(line):
        streaming(pendulum_device(), 7)(line)
        line.unplug()

    with (
        board(script) as line,
        pytest.raises(RunError, match=r"lost the device.*holds the 7 rows"),
        connect(POLICY, line.path, limit=1, record=tmp_path / "r.csv") as rig,
    ):
        for _ in rig:
            rig.drive(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a limit"),
        ({"limit": 0}, "largest safe size"),
        ({"limit": "5"}, "real numbers"),
        ({"limit": 1, "protocol": "text"}, "binary protocol"),
        ({"feedback": [1, 1]}, "needs --limit"),
        ({"feedback": [1, 1, 1], "limit": 1}, "1 x 2"),
        ({"feedback": "[1 nan]", "limit": 1}, "NaN"),
        ({"feedback": "[1 k]", "limit": 1}, "plain numbers"),
        ({"samples": 0}, "above zero"),
        ({"wait": np.nan}, "NaN"),
        ({"record": "no/such/folder.csv"}, "is absent"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message), connect(POLICY, STILL, **options) as rig:
        rig.drive(0)


def test_feedback_is_about_the_operating_point_the_short_way_round(cli, tmp_path):
    point = {"x0": [2 * np.pi + 0.1, 0], "u0": [10 * np.sin(0.1) / 1.2]}
    model = swinging(0.1, wrap={"angle": "2*pi"}, **point)
    Policy(model, [-0.2, 0.8]).save(policy := tmp_path / "p.json")
    options = ("--feedback", "[1 2]", "--limit", 3, "--record", tmp_path / "r.csv", "--json")
    done = cli("hil", policy, "--port", "sim://pendulum", *options)
    assert (json.loads(done.out)["samples"], done.err) == (1000, "")
    rows = table(tmp_path / "r.csv")[1:]
    expected = np.clip(model.u0 - (rows[:, 3:] - model.x0) @ [1, 2], -3, 3)
    np.testing.assert_allclose(rows[:, 1], expected, atol=1e-6)
    assert np.abs(rows[:, 1]).max() == 3


def test_a_shake_takes_a_fifth_of_the_limit_beside_a_controller():
    with connect(POLICY, STILL, drive="prbs", limit=5, feedback=[0, 0], samples=200) as rig:
        assert {sample.u[0] for sample in rig} == {0, -1, 1}


def test_a_gain_of_the_wrong_sign_is_warned_of_and_one_that_overflows_is_not_sent():
    with (
        board(streaming(pendulum_device())) as line,
        pytest.warns(QnnobsWarning, match="unstable"),
        pytest.raises(RunError, match="not finite"),
        connect(POLICY, line.path, feedback=[0, -1.7e308], limit=1) as rig,
    ):
        list(rig)
    assert np.abs(commands(line)).max() <= 1
    assert (commands(line)[-1], line.heard[-1].kind) == (0, Kind.STOP)
