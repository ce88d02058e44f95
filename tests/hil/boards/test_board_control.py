"""The board's own observer and controller, and every way in which its motor goes off."""

import subprocess
import time
from collections import defaultdict
from shutil import copy

import numpy as np
import pytest

import qnnobs
from qnnobs.hil.boards.scaffold import write_firmware
from qnnobs.hil.link import wire
from qnnobs.hil.link.wire import Kind
from tests.hil.emulators import HERE, RELEASED, TOOLS, edit, emulated, timed
from tests.hil.scripted import background
from tests.support import COMMAND, PLANT, both_estimates, pendulum, run
from tests.trainer.export.test_numbers import FAST_MATH

POLICY = qnnobs.Policy(pendulum(0.01, x0=[0.5, 0]), [-0.05, 0.5])
HELLO, STOP = wire.frame(Kind.HELLO, 0, b"\1\1"), wire.frame(Kind.STOP)
GYRO = np.sin(np.arange(200) / 10).astype("f4")


def reply(k, u=0.0, estimate=()):
    return wire.frame(Kind.REPLY, k, b"\1" + wire.pack_floats([u, *estimate]))


def build(folder, compiler=("gcc", "-O2"), observer=True, **export):
    """A function from the host's bytes at each sample time, to the lines that the sketch notes."""
    write_firmware(
        folder, "cortex-m4f", POLICY.model, qnnobs.c_header(POLICY, **export) if observer else None
    )
    flags = ("-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-I.")
    run(*compiler, *flags, HERE / "desk_control.c", "qnnobs_link.c", "-o", "desk", cwd=folder)

    def feed(heard, samples=range(60), alone=False, gyro=GYRO, offset=0.25):
        np.c_[gyro, offset + np.zeros(200)].astype("f4").tofile(folder / "gyro")
        records = timed((10_000 * k, heard.get(k, b"")) for k in samples)
        command = [folder / "desk", *["alone"] * alone]
        done = subprocess.run(command, input=records, capture_output=True, cwd=folder, check=True)
        notes = defaultdict(dict, sent=done.stdout)
        for what, now, *values in map(str.split, done.stderr.decode().splitlines()):
            notes[what][int(now) // 10_000] = [*map(float, values)]
        return notes

    return feed


@pytest.fixture(scope="module")
def desk(require, tmp_path_factory):
    require("gcc")
    return build(tmp_path_factory.mktemp("control"))


def check_estimates(notes, gyro, within=1e-5):
    """The board's x[k|k] and x[k], against the equations. It holds its input over lost slots."""
    ks = list(notes["control"])
    us = [notes["motor"][max(j for j in ks if j <= k)][:1] for k in range(ks[-1] + 1)]
    ys = np.full((len(us), 1), np.nan)
    ys[ks, 0] = gyro[: len(ks)]
    now, _ = both_estimates(POLICY, np.array(us), ys)
    np.testing.assert_allclose(list(notes["control"].values()), now[ks], atol=within)


def test_nothing_runs_without_a_host_unless_the_sketch_says_so(desk):
    assert desk({}) == {"sent": b"", "off": {0: [0, 1]}}
    slots = [k for k in range(60) if k not in (20, 21, 22)]
    notes = desk({}, slots, alone=True)
    assert (list(notes["control"]), notes["sent"], notes["off"]) == (slots, b"", {})
    check_estimates(notes, GYRO)


@pytest.mark.parametrize("flags", ["-Ofast", "-fsanitize=undefined,float-cast-overflow"])
def test_a_sketch_in_floats_controls_from_an_observer_in_fixed_point(require, tmp_path, flags):
    require("gcc")
    compiler = ("gcc", flags, "-fno-sanitize-recover=all")
    feed = build(tmp_path, compiler, type="fixed", ranges={"torque": 16, "gyro": 8})
    gyro = np.where(np.arange(200) % 7 == 3, np.nan, GYRO)
    notes = feed({}, [k for k in range(60) if k != 20], alone=True, gyro=gyro)
    check_estimates(notes, gyro, within=0.01)
    wild = feed({}, alone=True, gyro=np.resize([3e38, -3e38, -np.inf], 200))
    assert np.abs([x[1] for x in wild["control"].values()]).max() == pytest.approx(8, 1e-3)


def test_the_controller_adds_to_the_hosts_command_and_the_sum_is_logged(desk):
    notes = desk({0: HELLO} | {k: reply(k - 1, 1.5) for k in range(1, 60)})
    check_estimates(notes, GYRO)
    logged = [wire.unpack_floats(m.body[5:])[0] for m in wire.Decoder().feed(notes["sent"])[1:]]
    expected = [1.5 * (k > 0) + 0.25 - 2 * x[1] for k, x in notes["control"].items()]
    np.testing.assert_allclose(logged, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("ending", "alone", "off"),
    [
        (b"", False, 30),
        (STOP, False, 5),
        (STOP, True, 5),
        (wire.frame(Kind.HELLO, 0, b"\1\0"), True, 5),
        (wire.frame(Kind.STEP, 0, bytes(9)), True, 5),
    ],
    ids=["silence", "stop", "stop alone", "pil", "step"],
)
def test_the_motor_goes_off_and_stays_off_until_a_host_is_back(desk, ending, alone, off):
    heard = {0: HELLO, 4: reply(3, 1, [9, 9]), 5: ending, 50: HELLO + reply(49)}
    notes = desk(heard, alone=alone)
    assert notes["off"] == {off: [0, 1]}
    assert (notes["motor"][off], notes["estimate"][off]) == ([0, 1], [0.5, 0])
    assert list(notes["control"]) == [*range(off), *range(50, 60)]
    assert list(notes["motor"]) == [*range(off + 1), *range(50, 60)]
    assert notes["motor"][off - 1][1] == notes["motor"][59][1] == 0


def test_without_a_host_its_command_lapses_and_the_controller_carries_on(desk):
    notes = desk({0: HELLO, 4: reply(3, 1)}, alone=True)
    share = [notes["motor"][k][0] - 0.25 + 2 * x[1] for k, x in notes["control"].items()]
    np.testing.assert_allclose(share, [0] * 4 + [1] * 26 + [0] * 30, atol=1e-6)


@pytest.mark.parametrize("alone", [False, True])
def test_an_estimate_from_the_host_is_marked_stale_and_then_dropped(require, tmp_path, alone):
    require("gcc")
    heard = {0: HELLO, 1: reply(0, 0, [7, 8]), 2: reply(1, 0, [np.nan, 8]), 3: reply(2, 0, [5, 6])}
    notes = build(tmp_path, observer=False)(heard, alone=alone)
    seen = [(notes["motor"][k][1], *notes["estimate"][k]) for k in (0, 1, 2, 3, 4, 29)]
    assert seen == [(1, 0.5, 0), (0, 7, 8), (1, 0.5, 0), (0, 5, 6), (1, 5, 6), (1, 0.5, 0)]


def test_an_estimate_from_the_host_is_stale_while_every_reading_is_missing(require, tmp_path):
    require("gcc")
    heard = {0: HELLO} | {k: reply(k - 1, 0, [7, 8]) for k in range(1, 9)}
    gyro = np.where(np.arange(200) < 5, GYRO, np.nan)
    notes = build(tmp_path, observer=False)(heard, range(9), gyro=gyro)
    assert [k for k, (_, stale) in notes["motor"].items() if stale] == [0, 5, 6, 7, 8]


@pytest.mark.parametrize("flags", FAST_MATH)
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_one_nan_from_the_sensor_the_host_or_the_controller_is_harmless(
    require, tmp_path, compiler, flags
):
    require(compiler)
    gyro = np.where(np.arange(200) == 5, np.nan, GYRO).astype("f4")
    heard = {0: HELLO, 8: reply(7, np.nan, [np.nan, np.inf]), 9: reply(8)}
    feed = build(tmp_path, (compiler, *flags.split()))
    notes = feed(heard, range(25), gyro=gyro, offset=np.where(np.arange(200) == 12, np.nan, 0.25))
    check_estimates(notes, gyro)
    assert np.isfinite([*notes["motor"].values(), *notes["estimate"].values()]).all()
    assert [k for k, (u, _) in notes["motor"].items() if u == 0] == [12]
    assert [k for k, (_, stale) in notes["motor"].items() if stale] == [5]


MOTOR = "    if (QNNOBS_INPUTS) pendulum.torque = u[0];\n"
PWM = "    analogWrite(9, min(fabs(u[0]), 1) * 255);\n"
SKETCHES = {
    "released": {
        MOTOR: "    u[0] -= 20 * (host.estimate[0] - 0.5) + 5 * host.estimate[1];\n" + PWM
    },
    # About a point that the model knows nothing of, and in a slow loop.
    "new": {
        MOTOR: "    u[0] += 3 - host.estimate[0];\n" + PWM,
        "    pendulum.torque = 0;\n": "    analogWrite(9, 0);\n",
        "    (void)u;\n": "    u[0] += 1 - x[1];\n",
        "void loop()\n{\n": "void loop()\n{\n    delay(1);\n",
    },
}


@pytest.fixture(scope="module")
def uno(require, tmp_path_factory):
    """One folder for both sketches, since the Arduino core is slow to build."""
    require(*TOOLS["arduino"])
    return tmp_path_factory.mktemp("uno") / "rig"


def pwm_becomes(folder, on):
    """Wait for the duty to stay so. Returns the board's ms from the last byte that it heard."""
    for _ in range(300):
        before = (folder / "firmware.elf.pwm").read_text()
        time.sleep(0.1)
        text = (folder / "firmware.elf.pwm").read_text()
        if text and (text.split()[-2] != "0") == on and (on or text == before):
            return float(text.split()[-1])
    pytest.fail(f"the PWM ended as {text[-40:]!r}")


@pytest.mark.parametrize("sketch", SKETCHES)
def test_an_unos_pwm_is_zero_after_stop_and_after_the_host_is_killed(cli, uno, tmp_path, sketch):
    POLICY.save(policy := tmp_path / "p.json")
    (plant := tmp_path / "plant.toml").write_text(PLANT.replace("dt = 0.1", "dt = 0.01"))
    (uno / "rig.ino").unlink(missing_ok=True)
    cli("firmware", policy, "--out", uno)
    if sketch == "released":
        copy(RELEASED / "arduino" / "sketch.ino", uno / "rig.ino")
        copy(RELEASED / "arduino" / "Makefile", uno)
    edit(uno / "rig.ino", SKETCHES[sketch])
    advice = cli("firmware", policy, "--out", uno).err
    assert ("motor_off" in advice, "one byte" in advice) == (sketch == "released",) * 2

    with emulated("arduino", uno) as port:
        assert cli("hil", policy, "--port", port, "--samples", 60).code == 0
        assert pwm_becomes(uno, on=False) < 10  # so STOP did it, and not the watchdog
        options = ("--model", plant, "--port", port, "--out", tmp_path / "r.csv")
        with background(*COMMAND, "record", *options):
            pwm_becomes(uno, on=True)
        assert pwm_becomes(uno, on=False) < 260
