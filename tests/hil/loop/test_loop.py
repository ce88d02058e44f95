import errno
import json
import resource
import signal
import socket
import threading
import time

import numpy as np
import pytest
import serial

import qnnobs
from qnnobs.hil.link import wire
from qnnobs.hil.link.wire import Kind
from qnnobs.hil.simulation.device import Faults
from qnnobs.hil.simulation.plants import Rig, Scenario, simulate
from qnnobs.trainer.logs.loading import load_all
from tests.hil.scripted import background, board, pendulum_device
from tests.support import COMMAND, PLANT, pendulum


def table(path):
    assert path.read_text().endswith("\n")
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)


def streaming(device, samples=10**9):
    def script(line):
        line.shake_hands(device)
        line.stream(device, samples)

    return script


@pytest.mark.parametrize("protocol", ["binary", "text"])
def test_a_recording_replays_to_the_same_estimates_and_trains(
    cli, policy, plant, tmp_path, protocol
):
    log, out = tmp_path / "log.csv", tmp_path / "out.csv"
    assert (
        cli("hil", policy, "--port", "sim://pendulum", "--protocol", protocol, "--record", log).code
        == 0
    )
    assert log.read_text().startswith("time,torque,gyro,angle_estimate,rate_estimate\n")
    cli("replay", policy, log, "--out", out)
    np.testing.assert_allclose(table(log)[:, 3:], table(out)[:, 1:3], atol=1e-12)
    assert cli("train", log, "--model", plant, "--out", tmp_path / "p.json").code == 0


@pytest.mark.parametrize(
    "columns",
    ['time = "t_ms"\ngyro = "w"', "gyro = 1\ntime = 5", 'gyro = "torque"\ntorque = "gyro"'],
)
def test_a_recording_fits_the_plant_files_own_columns(cli, plant, tmp_path, columns):
    plant.write_text(f"{PLANT}[columns]\n{columns}")
    cli(
        "record",
        "--model",
        plant,
        "--port",
        "sim://pendulum",
        "--samples",
        20,
        "--out",
        tmp_path / "r.csv",
    )
    (log,) = load_all(tmp_path / "r.csv", qnnobs.Model.load(plant))
    u, y, _ = simulate(Rig(Scenario()), 20)
    np.testing.assert_allclose(np.hstack([log.u, log.y]), np.hstack([u, y]), atol=1e-6)


def test_a_recorded_estimate_is_not_taken_for_a_reference(cli, policy, plant, tmp_path):
    plant.write_text(f"{PLANT}[references]\nangle = 4")
    cli("hil", policy, "--port", "sim://pendulum", "--record", tmp_path / "r.csv")
    done = cli("train", tmp_path / "r.csv", "--model", plant, "--out", tmp_path / "p.json")
    assert "no log has values for the reference 'angle'" in done.err


def test_with_dropped_and_corrupt_frames_counts_are_exact_and_the_estimate_recovers(
    cli, policy, tmp_path
):
    device = pendulum_device(Faults(drop=0.01, corrupt=0.01, drop_byte=0.005))
    with board(streaming(device)) as line:
        done = cli(
            "hil",
            policy,
            "--port",
            line.path,
            "--samples",
            3000,
            "--record",
            tmp_path / "r.csv",
            "--json",
        )
    summary, rows = json.loads(done.out), table(tmp_path / "r.csv")
    assert summary["dropped"] == device.counts["dropped"] > 15
    assert summary["corrupt"] == device.counts["corrupt"] > 15

    u, y, _ = (a.astype(np.float32) for a in simulate(Rig(Scenario()), device.counts["samples"]))
    k = np.rint(rows[:, 0] / 0.1).astype(int)
    np.testing.assert_array_equal(rows[:, 1:3], np.hstack([u, y])[k])
    faultless = qnnobs.Observer(qnnobs.Policy.load(policy)).run(u, y)[k]
    calm = np.flatnonzero(k[25:] - k[:-25] == 25) + 25  # no loss in the last 25 samples
    np.testing.assert_allclose(rows[calm, 3:], faultless[calm], atol=1e-6)

    latest = k[np.searchsorted(k, np.arange(len(y)), "right") - 1]
    coasting = qnnobs.Observer(qnnobs.Policy.load(policy))
    coasting.reset(rows[0, 3:])
    holed = np.where(np.isin(np.arange(len(y)), k), y[:, 0], np.nan)
    np.testing.assert_allclose(rows[:, 3:], coasting.run(u[latest], holed)[k], atol=1e-12)


def test_the_host_replies_with_the_next_estimate_and_drives_nothing(cli, policy, tmp_path):
    with board(streaming(pendulum_device())) as line:
        cli("hil", policy, "--port", line.path, "--samples", 10, "--record", tmp_path / "r.csv")
    replies = [message.body for message in line.heard if message.kind == Kind.REPLY]
    assert {body[:5] for body in replies} == {bytes(5)}
    np.testing.assert_allclose(
        [wire.unpack_floats(body[5:]) for body in replies[:9]],
        table(tmp_path / "r.csv")[1:, 3:],
        atol=1e-6,
    )
    assert line.heard[-1].kind == Kind.STOP


def test_the_handshake_outlasts_a_booting_board(cli, policy):
    def script(line):
        while not line.receive():
            pass
        time.sleep(2)
        line.drain()
        line.send(b"\xff\xfebootloader 1.2\r\nready\r\n")
        streaming(pendulum_device())(line)

    with board(script) as line:
        summary = json.loads(cli("hil", policy, "--port", line.path, "--samples", 20, "--json").out)
    assert (summary["samples"], summary["corrupt"]) == (20, 0)


@pytest.mark.parametrize(
    ("info", "message"),
    [
        ((2, 1, 1, 0, 100_000), "protocol version 2"),
        ((1, 1, 2, 0, 100_000), "2 output(s)"),
        ((1, 1, 1, 0, 10_000), "0.01 s, but the model's is 0.1 s"),
    ],
)
def test_a_mismatch_is_refused_and_an_old_recording_kept(cli, policy, tmp_path, info, message):
    def script(line):
        while not line.done.is_set():
            if line.receive():
                line.send(wire.frame(Kind.INFO, 0, wire.INFO.pack(*info, b"")))

    (tmp_path / "r.csv").write_text("old")
    with board(script) as line:
        done = cli("hil", policy, "--port", line.path, "--record", tmp_path / "r.csv")
    assert (done.code, (tmp_path / "r.csv").read_text()) == (2, "old")
    assert message in done.err


def test_a_backlog_is_caught_up(cli, policy):
    def script(line):
        line.shake_hands(device := pendulum_device())
        line.send(b"".join(device.tick() for _ in range(150)))

    with board(script) as line:
        summary = json.loads(
            cli("hil", policy, "--port", line.path, "--samples", 150, "--json").out
        )
    assert (summary["samples"], summary["dropped"], summary["missed_deadlines"]) == (150, 0, 149)


def test_a_reset_is_noticed_and_starts_a_new_run(cli, policy, tmp_path):
    def script(line):
        streaming(pendulum_device(), 30)(line)
        streaming(pendulum_device())(line)

    with board(script) as line:
        done = cli(
            "hil",
            policy,
            "--port",
            line.path,
            "--samples",
            60,
            "--record",
            tmp_path / "r.csv",
            "--json",
        )
    assert [json.loads(done.out)[key] for key in ("resets", "dropped")] == [1, 0]
    np.testing.assert_array_equal(*np.split(table(tmp_path / "r.csv"), 2))


def test_an_adapters_delay_is_counted_and_explained(cli, tmp_path):
    qnnobs.Policy(pendulum(0.01), [0, 0.5]).save(tmp_path / "p.json")
    with background(*COMMAND, "device", "--dt", 0.01, "--delay", 0.016) as device:
        done = cli(
            "hil",
            tmp_path / "p.json",
            "--port",
            device.stdout.readline().strip(),
            "--samples",
            100,
            "--json",
        )
        device.terminate()
        assert (device.wait(10), "0 dropped" in device.stdout.read()) == (0, True)
    assert json.loads(done.out)["missed_deadlines"] > 80
    assert "latency timer" in done.err


def test_a_pulled_cable_gives_one_error_and_a_whole_recording(cli, policy, tmp_path):
    def script(line):
        streaming(pendulum_device(), 40)(line)
        line.unplug()

    with board(script) as line:
        done = cli("hil", policy, "--port", line.path, "--record", tmp_path / "r.csv")
    assert (done.code, done.err.count("\n"), table(tmp_path / "r.csv").shape) == (1, 1, (40, 5))
    assert "lost the device" in done.err
    assert "holds the 40 rows" in done.err


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGQUIT, signal.SIGKILL])
def test_signals_leave_whole_rows_and_a_zeroed_motor(plant, tmp_path, ending):
    fed = threading.Event()

    def script(line):
        streaming(pendulum_device(), 50)(line)
        fed.set()

    out = tmp_path / "r.csv"
    options = ("--model", plant, "--out", out, "--drive", "prbs", "--limit", 0.3)
    with (
        board(script) as line,
        background(*COMMAND, "record", *options, "--port", line.path) as host,
    ):
        assert fed.wait(60)
        time.sleep(1 if ending == signal.SIGKILL else 0)
        host.send_signal(ending)
        code = host.wait(20)
    assert table(out).shape == (50, 3)
    assert 0.29 < np.abs(table(out)[1:, 1]).max() <= 0.3
    assert ending == signal.SIGKILL or (code, line.heard[-1].kind) == (0, Kind.STOP)


def test_a_full_disk_leaves_whole_rows(plant, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    command = ("record", "--model", plant, "--out", tmp_path / "r.csv")
    with (
        board(streaming(pendulum_device())) as line,
        background(*COMMAND, *command, "--port", line.path, preexec_fn=limit) as host,
    ):
        _, error = host.communicate(timeout=60)
    assert (host.returncode, error.count("\n")) == (1, 1)
    assert f"holds the {len(table(tmp_path / 'r.csv'))} rows" in error
    assert Kind.STOP in [message.kind for message in line.heard]


def test_the_simulated_device_zeroes_its_output_when_the_host_falls_silent():
    device = pendulum_device(input="none")
    device.receive(
        wire.frame(Kind.HELLO, 0, b"\1\1")
        + wire.frame(Kind.REPLY, 0, b"\1" + wire.pack_floats([2]))
    )
    samples = wire.Decoder().feed(b"".join(device.tick() for _ in range(8)))
    assert [wire.unpack_floats(sample.body[5:])[0] for sample in samples] == [2] * 6 + [0] * 2


def test_the_simulated_device_ignores_a_late_reply():
    device = pendulum_device(input="none")
    device.receive(wire.frame(Kind.HELLO, 0, b"\1\1"))
    for _ in range(20):
        device.tick()
    applied = []
    for k in (13, 17):
        device.receive(wire.frame(Kind.REPLY, k, b"\1" + wire.pack_floats([2])))
        applied += wire.unpack_floats(wire.Decoder().feed(device.tick())[0].body[5:9])
    assert applied == [0, 2]


def test_a_socket_url(cli, policy):
    def serve(server):
        with server.accept()[0] as link:
            device = pendulum_device()
            link.sendall(device.receive(link.recv(99)) + b"".join(device.tick() for _ in range(20)))
            while link.recv(999):
                pass

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, args=[server], daemon=True).start()
        done = cli(
            "hil",
            policy,
            "--port",
            f"socket://127.0.0.1:{server.getsockname()[1]}",
            "--samples",
            20,
            "--json",
        )
    assert json.loads(done.out)["samples"] == 20


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        (["--port", "no-such-port"], 2, "`qnnobs ports`"),
        (["--port", "nonsense://"], 2, "Check --port"),
        (["--port", "loop://", "--wait", 0.1], 1, "no sample came"),
        (["--port", "sim://pendulum?nois=1"], 2, "Did you mean 'noise'"),
        (["--port", "sim://pendulum?dt=0.01"], 2, "sample time is 0.01"),
        (["--port", "sim://pendulum", "--drive", "prbs"], 2, "needs --limit"),
        (["--port", "sim://pendulum", "--limit", 1], 2, "go with --drive"),
        (
            ["--port", "sim://pendulum", "--drive", "chirp", "--limit", "nan"],
            2,
            "largest safe size",
        ),
    ],
)
def test_refusals(cli, policy, options, code, message):
    done = cli("hil", policy, *options)
    assert (done.code, done.err.count("\n")) == (code, 1)
    assert message in done.err


def test_a_busy_or_forbidden_port(cli, policy, monkeypatch):
    def forbid(self):
        raise serial.SerialException(errno.EACCES, "could not open port")

    with board(lambda line: None) as line:
        with serial.Serial(line.path, exclusive=True):
            assert "Close the serial monitor" in cli("hil", policy, "--port", line.path).err
        monkeypatch.setattr(serial.Serial, "open", forbid)
        assert "dialout" in cli("hil", policy, "--port", line.path).err


def test_a_printing_board_on_the_binary_protocol_gets_a_hint(cli, policy):
    with background(*COMMAND, "device", "--protocol", "text", "--dt", 0.02) as device:
        done = cli("hil", policy, "--port", device.stdout.readline().strip(), "--wait", 1)
    assert "--protocol text" in done.err


def test_the_device_serves_any_plant_file(cli, plant, tmp_path):
    plant.write_text(
        'dt = 0.005\nstates = ["a", "b"]\noutputs = ["p", "q"]\n'
        '[discrete]\nA = "[0.5 0; 0 0.9]"\nC = "[1 0; 0 1]"\n[operating_point]\nx = [3, 4]'
    )
    with background(*COMMAND, "device", "--model", plant, "--noise", 0) as device:
        cli(
            "record",
            "--model",
            plant,
            "--port",
            device.stdout.readline().strip(),
            "--samples",
            5,
            "--out",
            tmp_path / "r.csv",
        )
    np.testing.assert_allclose(table(tmp_path / "r.csv"), [[k * 0.005, 3, 4] for k in range(5)])
