"""The PWM pin of an Arduino under simavr, on simulated time, at 200 Hz and 115200 baud."""

import re
from functools import cache
from shutil import copy, copytree

import numpy as np
import pytest

import qnnobs
from qnnobs.hil.boards import scaffold
from qnnobs.hil.link import wire
from qnnobs.hil.link.wire import Kind
from tests.hil.emulators import HERE, RELEASES, TOOLS, edit
from tests.hil.stepping import stepped
from tests.support import pendulum, run

POLICY = qnnobs.Policy(pendulum(0.005), [-0.05, 0.5])
HELLO, STOP = wire.frame(Kind.HELLO, 0, b"\1\1"), wire.frame(Kind.STOP)
FIRMWARE = RELEASES | {"new": scaffold._SOURCES}
BOOTLOADER = "/usr/share/arduino/hardware/arduino/avr/bootloaders/stk500v2/"
BOOTLOADER += "stk500boot_v2_mega2560.hex"

MOTOR, OFF = "    if (QNNOBS_INPUTS) pendulum.torque = u[0];\n", "    pendulum.torque = 0;\n"
FRICTION = 40  # the duty that the motor function adds to any input
OLD, FRESH = 200, 50  # commands, in counts of duty


def with_a_motor(sketch):
    """The first release had no motor_off, so zero had to mean off."""
    if OFF not in sketch:
        return {MOTOR: "    analogWrite(9, u[0] ? FRICTION + u[0] : 0);\n"}
    return {MOTOR: "    analogWrite(9, FRICTION + u[0]);\n", OFF: "    analogWrite(9, 0);\n"}


def as_printed(sketch):
    """The examples in the sketch's comments, with a gyro that fails after half a second."""
    blocks = re.findall(r"(?:^ \*     .*\n)+", sketch, re.MULTILINE)
    _, motor, off, control = (re.sub(r"(?m)^ \*", "", block) for block in blocks)
    gyro = {"demo_pendulum_gyro(&pendulum)": "millis() < 500 ? demo_pendulum_gyro(&pendulum) : NAN"}
    return {MOTOR: motor, OFF: off, "    (void)u;\n": control} | gyro


@pytest.fixture(scope="module")
def images(require, tmp_path_factory):
    """The command that runs one release's sketch on another's link code."""
    require(*TOOLS["arduino"])
    root = tmp_path_factory.mktemp("pins")
    run("gcc", "-O2", HERE / "simavr_stepper.c", "-lsimavr", "-o", root / "stepper")

    @cache
    def build(sketch, link, changes, mcu):
        folder = root / mcu  # one for each chip, since the Arduino core is slow to build
        fresh = not folder.exists()
        (ino := folder / f"{mcu}.ino").unlink(missing_ok=True)
        scaffold.write_firmware(folder, "arduino", POLICY.model, qnnobs.c_header(POLICY))
        if fresh and mcu != "atmega328p":
            edit(folder / "Makefile", {"MCU := atmega328p": f"MCU := {mcu}"})
        copytree(FIRMWARE[link] / "common", folder, dirs_exist_ok=True)
        text = (FIRMWARE[sketch] / "arduino" / "sketch.ino").read_text()
        ino.write_text(f"#define FRICTION {FRICTION}\n{text}")
        edit(ino, changes(text))
        run("make", "-C", folder)
        image = copy(folder / "firmware.elf", root / f"{sketch}-{link}-{changes.__name__}-{mcu}")
        return root / "stepper", image, mcu

    return build


@pytest.fixture
def arduino(images, monkeypatch):
    def power_up(sketch="new", link="new", changes=with_a_motor, mcu="atmega328p"):
        bootloader = [BOOTLOADER] * (mcu == "atmega2560")
        return stepped(monkeypatch, *images(sketch, link, changes, mcu), *bootloader)

    return power_up


@pytest.mark.parametrize("sketch", FIRMWARE)
def test_the_duty_is_zero_from_power_up_until_a_host_asks(arduino, sketch):
    with arduino(sketch) as board:
        board.sleep(0.3)
        board.write(STOP + wire.frame(Kind.HELLO, 0, b"\1\0") + wire.frame(Kind.STEP, 0, bytes(9)))
        board.sleep(0.05)
        assert board.duties() == [0]
        with qnnobs.connect(POLICY, "board", limit=255, samples=10) as rig:
            for _ in rig:
                rig.drive(FRESH)
        board.sleep(0.02)
    assert (max(board.duties()), board.duties()[-1]) == (FRICTION + FRESH, 0)


@pytest.mark.parametrize("release", FIRMWARE)
def test_no_command_from_before_a_pause_is_applied_after_it(arduino, release):
    """The body is held up between a sample and its command. Old boards take any reply."""
    times, resumed = [], np.inf
    with (
        arduino(release, release) as board,
        pytest.warns(qnnobs.QnnobsWarning, match="behind the device"),
        qnnobs.connect(POLICY, "board", limit=255, samples=640) as rig,
    ):
        for k, sample in enumerate(rig):
            times.append(sample.time)
            if k == 10:
                board.sleep(3)
                resumed = board.now
            rig.drive(FRESH if k >= 610 else OLD)
            board.sleep(1e-4)
    assert FRICTION + OLD in board.duties()
    assert set(board.duties(resumed)) - {0, FRICTION} == {FRICTION + FRESH}
    np.testing.assert_allclose(np.diff(times), 0.005, atol=1e-3)  # the observer missed none


def test_the_motor_is_off_soon_after_an_exception_during_catch_up(arduino):
    with arduino() as board:
        with pytest.raises(ZeroDivisionError), qnnobs.connect(POLICY, "board", limit=255) as rig:
            for k, _ in enumerate(rig):
                rig.drive(OLD)
                board.sleep(3 if k == 10 else 1e-4)
                if k == 605:
                    raise ZeroDivisionError
        raised = board.now
        board.sleep(0.1)
    assert (FRICTION + OLD in board.duties(), board.duties(raised + 0.01)) == (True, [0])
    assert board.last_byte < raised + 0.01  # so STOP was not held up


def test_a_board_ignores_the_late_replies_of_an_earlier_host(arduino):
    """Both earlier hosts answer every sample in turn, however old."""
    decoder = wire.Decoder()

    def answer_all(command):
        while board.now < until:
            for kind, k, _ in decoder.feed(board.read()):
                if kind == Kind.SAMPLE:
                    board.write(wire.frame(Kind.REPLY, k, b"\1" + wire.pack_floats([command(k)])))

    with arduino() as board:
        board.sleep(0.01)
        board.write(HELLO)
        until = 0.1
        answer_all(lambda k: OLD)
        board.sleep(1)
        resumed, until = board.now, board.now + 0.7
        answer_all(lambda k: FRESH if k * 0.005 > resumed - 0.25 else OLD)
    assert FRICTION + OLD in board.duties()
    assert board.duties(resumed) == [0, FRICTION + FRESH]


def test_the_sketchs_examples_work_as_printed_and_let_go_when_the_sensor_fails(arduino):
    with arduino(changes=as_printed) as board, qnnobs.connect(POLICY, "board", samples=120) as rig:
        u, y = np.array([(*sample.u, *sample.y) for sample in rig]).T
    assert u[np.isfinite(y)].max() == 1  # against the swing
    assert {pins.direction for pins in board.changes if pins.duty} == {1}
    assert (np.isnan(y[-15:]).all(), board.duties(0.51)) == (True, [0])


@pytest.mark.parametrize(("modem_lines", "within"), [(True, 1.6), (False, 8.1)])
def test_a_mega_connects_through_its_bootloader(arduino, modem_lines, within):
    """A host that cannot tell that it has reset the board speaks too soon, and must wait."""
    with arduino(mcu="atmega2560") as board:
        board.modem_lines = modem_lines
        with qnnobs.connect(POLICY, "board", limit=255, samples=10) as rig:
            for _ in rig:
                rig.drive(FRESH)
        board.sleep(0.02)
    assert 0.83 < board.changes[0].time < within
    assert (max(board.duties()), board.duties()[-1]) == (FRICTION + FRESH, 0)
