"""Baud rates, ports that will not open, and boards whose header was missed."""

import json
import socket
import threading
import time
from itertools import pairwise

import pytest
import serial

from qnnobs import InputError, Policy, QnnobsWarning, connect
from qnnobs.hil.link import ports, wire
from qnnobs.hil.link.binary import BinaryLink
from qnnobs.hil.link.link import prompt_gap
from qnnobs.hil.link.ports import SerialPort
from qnnobs.hil.link.text import TextLink
from qnnobs.hil.loop.estimator import Estimator
from qnnobs.hil.simulation.device import Faults
from tests.hil.emulators import RELEASED
from tests.hil.loop.test_loop import streaming
from tests.hil.scripted import board, pendulum_device
from tests.support import PLANT, pendulum


def paced(plant, dt):
    plant.write_text(PLANT.replace("dt = 0.1", f"dt = {dt}"))
    return plant


@pytest.mark.parametrize(
    ("dt", "asked", "baud"),
    [
        (0.0025, None, 115_200),
        (0.002, None, 500_000),
        (0.001, None, 1_000_000),
        (0.00025, None, 1_000_000),
        (0.0001, 3_000_000, 3_000_000),
        (0.1, 9600, 9600),
        (0.0001, None, None),
        (0.001, 115_200, None),
    ],
)
def test_firmware_gets_a_baud_rate_that_fits_or_is_refused(cli, plant, tmp_path, dt, asked, baud):
    command = ("firmware", "--model", paced(plant, dt), "--out", tmp_path / "rig")
    done = cli(*command, *(["--baud", asked] if asked else []))
    if baud is None:
        assert (done.code, "--baud" in done.err, (tmp_path / "rig").exists()) == (2, True, False)
        return
    assert (done.err, f"--baud {baud}" in done.out) == ("", baud != 115_200)
    assert cli(*command).code == 0  # and it keeps that rate
    assert f"QNNOBS_BAUD {baud}UL" in (tmp_path / "rig" / "qnnobs_rig.h").read_text()


def test_a_kept_sketch_with_a_fixed_rate_is_warned_of(cli, plant, tmp_path):
    (tmp_path / "rig").mkdir()
    (tmp_path / "rig" / "rig.ino").write_text((RELEASED / "arduino" / "sketch.ino").read_text())
    done = cli("firmware", "--model", paced(plant, 0.001), "--out", tmp_path / "rig")
    assert "must run at 1000000 baud" in done.err


@pytest.mark.parametrize(
    ("drop", "baud", "blamed"), [(0.5, 115_200, True), (0.5, 500_000, False), (0, 115_200, False)]
)
def test_the_baud_rate_is_blamed_only_where_it_explains_the_losses(
    cli, plant, tmp_path, drop, baud, blamed
):
    options = ("--baud", baud, "--samples", 100, "--out", tmp_path / "r.csv")
    with board(streaming(pendulum_device(Faults(drop), dt=0.001))) as line:
        done = cli("record", "--model", paced(plant, 0.001), "--port", line.path, *options)
    assert (done.code, "115200 baud is too slow" in done.err) == (0, blamed)
    assert ("skipping samples" in done.err) == (drop > 0 and not blamed)
    assert "Python" not in done.err


def test_samples_lost_just_after_a_reset_are_counted():
    url = "sim://pendulum?drop=0.5&reset=0.02&seed=3"
    with connect(Policy(pendulum(0.01), [0, 0.5]), url, samples=100) as rig:
        times = [round(sample.time * 100) for sample in rig]
    within = sum(max(b - a - 1, 0) for a, b in pairwise(times))
    assert rig.summary()["resets"] == times.count(0) - 1 > 0
    assert rig.summary()["dropped"] > within


def test_a_socket_sends_each_reply_at_once():
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = SerialPort(f"socket://127.0.0.1:{server.getsockname()[1]}", 115_200)
        assert port._serial._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        port.close()


class QueueingSerial:
    """A driver that sends only when drained, and on closing drops the rest, as macOS's does."""

    def __init__(self, monkeypatch):
        self.queue, self.sent, self.closed, self.flowing = b"", b"", False, threading.Event()
        monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: self)

    @property
    def out_waiting(self):
        return len(self.queue)

    def open(self):
        pass

    def write(self, data):
        self.queue += data

    def reset_output_buffer(self):
        self.queue = b""

    def flush(self):
        self.flowing.wait(10)
        self.sent, self.queue = self.sent + self.queue, b""

    def close(self):
        self.closed = True


def test_stop_goes_ahead_of_queued_replies_and_leaves_before_the_port_closes(monkeypatch):
    driver, port = QueueingSerial(monkeypatch), SerialPort("board", 115_200)
    driver.flowing.set()
    port.write(wire.frame(wire.Kind.REPLY, 0, bytes(5)) * 100)
    BinaryLink(port, pendulum()).stop()
    port.close()
    assert {message.kind for message in wire.Decoder().feed(driver.sent)} == {wire.Kind.STOP}


def test_closing_gives_up_on_a_line_that_is_stuck(monkeypatch):
    monkeypatch.setattr(ports, "_DRAIN", 0.01)
    driver, port = QueueingSerial(monkeypatch), SerialPort("board", 115_200)
    port.write(b"stuck")
    port.close()
    assert (driver.closed, driver.queue, driver.sent) == (True, b"", b"")
    driver.flowing.set()


@pytest.mark.parametrize("wait", [1, 3, 5, 10, 13])
def test_a_slow_board_is_asked_once_more_before_the_host_gives_up(wait):
    times = [0]
    while (later := times[-1] + prompt_gap(times[-1], wait)) < wait:
        times.append(later)
    assert times[-1] >= wait - 0.5
    assert wait < 10 or max(b - a for a, b in pairwise(times)) > 5


@pytest.mark.parametrize(
    "lead",
    ["could not open port 'COM3'", "Cannot configure port, something went wrong. Original message"],
)
@pytest.mark.parametrize(
    ("error", "message"),
    [
        ("PermissionError(13, 'Access is denied.', None, 5)", "is busy"),
        ("FileNotFoundError(2, 'The system cannot find the file.', None, 2)", "there is no port"),
        ("PermissionError(13, 'A device is not functioning.', None, 31)", "is not functioning"),
        ("OSError(22, 'The parameter is incorrect.', None, 87)", "The parameter is incorrect"),
        ("""OSError(22, "Le délai d'attente a expiré.", None, 121)""", "d'attente a expiré"),
    ],
)
def test_windows_errors(cli, policy, monkeypatch, lead, error, message):
    def refuse(self):
        raise serial.SerialException(f"{lead}: {error}")

    monkeypatch.setattr(serial.Serial, "open", refuse)
    said = cli("hil", policy, "--port", "COM3").err
    assert (message in said, "busy" in said) == (True, message == "is busy")


LINES = b"".join(b"%d,0.5,%d\n" % (100 * k, k) for k in range(8))


def test_positions_that_were_assumed_are_stated(recwarn):
    TextLink(pendulum(columns={"time": 1, "torque": 3, "gyro": 2})).samples(LINES)
    TextLink(pendulum()).samples(b"time,gyro,torque\n" + LINES)
    assert not recwarn
    with pytest.warns(QnnobsWarning, match="time = 1, torque = 2, gyro = 3"):
        TextLink(pendulum()).samples(LINES)


@pytest.mark.parametrize("columns", [{"gyro": "gz", "torque": "pwm"}, {"time": "t_ms"}])
def test_headers_that_cannot_be_checked_are_an_error(columns):
    with pytest.raises(InputError, match="none came from the board"):
        TextLink(pendulum(columns=columns)).samples(LINES)
    policy = Policy(pendulum(columns=columns), [0, 0.5])
    with connect(policy, "sim://pendulum", protocol="text", samples=9) as rig:
        assert len(list(rig)) == 9  # the simulator labels its lines


def test_the_first_two_lines_miss_no_deadline(cli, policy):
    done = cli("hil", policy, "--port", "sim://pendulum", "--protocol", "text", "--json")
    assert json.loads(done.out)["missed_deadlines"] == 0
    link = TextLink(pendulum())
    assert [s.late for s in link.samples(b"0,1\n") + link.samples(b"0,2\n0,3\n")] == [0, 0, 1]


def test_a_host_that_stands_still_is_named_and_the_surprise_is_given(cli, tmp_path, monkeypatch):
    step, paused = Estimator.step, threading.Event()

    def pausing(self, sample):
        if sample.y[0] == 2:
            paused.set()
            time.sleep(0.9)
        return step(self, sample)

    def script(line):
        line.wait_for_host()
        line.send(b"0,1\n0,2\n")
        paused.wait(60)
        line.send(b"0,3\n" * 9)

    monkeypatch.setattr(Estimator, "step", pausing)
    policy = Policy(pendulum(), [0, 0.5], error_bars=([0, 0], [1, 1], [1, 1], [1, 1], [1e-3]))
    policy.save(tmp_path / "p.json")
    with board(script) as line:
        options = ("--port", line.path, "--protocol", "text", "--samples", 11, "--json")
        done = cli("hil", tmp_path / "p.json", *options)
    assert "the host stood still" in done.err and "link" not in done.err
    # It starts at the first reading, and every later term is at its cap of 100.
    expected = sum(100 - (100 - 0.95) * 0.95**k for k in range(11)) / 11
    assert json.loads(done.out)["surprise"] == pytest.approx(expected)
