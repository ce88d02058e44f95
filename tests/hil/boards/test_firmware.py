"""The real firmware: on the desk under sanitizers, and in emulators behind pyserial."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qnnobs
from benchmarks.policies import robot_drive, robot_policy
from qnnobs.hil.boards.scaffold import write_firmware
from qnnobs.hil.link import wire
from qnnobs.hil.link.wire import Kind
from tests.hil.emulators import TOOLS, emulated, timed
from tests.support import PLANT, pendulum, random_policy, random_signals, recursion, run, tanks

HERE = Path(__file__).parents[1]
FORMAT_2 = HERE.parent / "frozen" / "policy-2.json"
HELLO = wire.frame(Kind.HELLO, 0, b"\1\1")


@pytest.mark.parametrize("board", TOOLS)
def test_record_train_export_build_and_compare(cli, require, plant, tmp_path, board):
    require(*TOOLS[board])
    log, policy, other, project = (
        tmp_path / name for name in ("log.csv", "p.json", "q.json", "rig")
    )
    plant.write_text(PLANT.replace("dt = 0.1", "dt = 0.01"))
    qnnobs.Policy(pendulum(0.01), [0, 0.5]).save(other)

    cli("firmware", "--model", plant, "--board", board, "--out", project)
    with emulated(board, project) as port:
        drive = ("--drive", "prbs", "--limit", 0.5)
        done = cli(
            "record",
            "--model",
            plant,
            "--port",
            port,
            "--samples",
            400,
            "--out",
            log,
            "--json",
            *drive,
        )
        assert [json.loads(done.out)[key] for key in ("samples", "corrupt", "resets")] == [
            400,
            0,
            0,
        ]
        assert "holds no observer" in cli("pil", other, "--port", port).err
    rows = np.loadtxt(log, delimiter=",", skiprows=1)
    assert {-0.5, 0.5} <= set(rows[:, 1])
    assert 4 < np.abs(rows[:, 2]).max() < 7  # released from 2 rad, it reaches 5.3 rad/s

    assert cli("train", log, "--model", plant, "--out", policy).code == 0
    cli("export", policy, "--out", tmp_path / "observer.h")
    cli("firmware", policy, "--board", board, "--out", project)
    assert (project / "observer.h").read_text() == (tmp_path / "observer.h").read_text()
    with emulated(board, project) as port:
        result = json.loads(cli("pil", policy, log, "--port", port, "--json").out)
        assert (result["samples"] >= 400, result["matches"]) == (True, True)
        assert 0 < result["relative_difference"] < 1e-4
        assert cli("pil", policy, "--port", port, "--samples", 20, "--tolerance", 1e-12).code == 1
        refused = cli("pil", other, "--port", port)
        assert (refused.code, "different policy" in refused.err) == (2, True)
        assert (
            json.loads(cli("hil", policy, "--port", port, "--samples", 50, "--json").out)["samples"]
            == 50
        )


@pytest.mark.parametrize("board", TOOLS)
def test_equations_wrapping_and_a_gate_match_on_the_board(cli, require, tmp_path, board):
    require(*TOOLS[board])
    time = np.arange(300) * 0.01
    counts = (4096 / (2 * np.pi) * 9 * time).round() % 4096  # over the top, four times
    counts[[50, 51, 200]] += 2000
    rows = np.c_[time, np.sin(time), counts, 9 + 0 * time]
    np.savetxt(tmp_path / "log.csv", rows, "%g", ",", header="time,torque,counts,gyro", comments="")
    cli("firmware", FORMAT_2, "--board", board, "--out", tmp_path / "rig")
    with emulated(board, tmp_path / "rig") as port:
        for samples in ([tmp_path / "log.csv"], ["--samples", 100]):
            result = json.loads(cli("pil", FORMAT_2, *samples, "--port", port, "--json").out)
            assert 0 < result["relative_difference"] < 1e-4


@pytest.mark.parametrize("board", TOOLS)
@pytest.mark.usefixtures("interpreted")
def test_a_robots_varying_gain_matches_on_the_board(cli, require, tmp_path, board):
    require(*TOOLS[board])
    rows = np.c_[0.2 * np.arange(300), *robot_drive(300)]
    np.savetxt(tmp_path / "log.csv", rows, "%g", ",", header="time,v,w,east,north", comments="")
    robot_policy().save(policy := tmp_path / "p.json")
    cli("firmware", policy, "--board", board, "--out", tmp_path / "rig")
    with emulated(board, tmp_path / "rig") as port:
        for samples in ([tmp_path / "log.csv"], ["--samples", 100]):
            result = json.loads(cli("pil", policy, *samples, "--port", port, "--json").out)
            assert result["matches"] and result["relative_difference"] > 0


@pytest.mark.parametrize("board", TOOLS)
@pytest.mark.usefixtures("interpreted")
def test_a_network_matches_on_the_board(cli, require, tmp_path, board):
    require(*TOOLS[board])
    policy, k = FORMAT_2.with_name("policy-4.json"), np.arange(150)
    rows = np.c_[0.1 * k, np.cos(k / 9), 0.4 + np.sin(k / 9) / 2]  # which it corrects by about 0.2
    np.savetxt(tmp_path / "log.csv", rows, "%g", ",", header="time,valve,gauge", comments="")
    cli("firmware", policy, "--board", board, "--out", tmp_path / "rig")
    with emulated(board, tmp_path / "rig") as port:
        result = json.loads(cli("pil", policy, tmp_path / "log.csv", "--port", port, "--json").out)
    assert result["matches"] and result["policy"] == qnnobs.Policy.load(policy).hash


@pytest.mark.parametrize("board", TOOLS)
def test_a_header_that_uses_math_h_links_or_says_what_to_install(cli, require, tmp_path, board):
    require(*TOOLS[board])
    qnnobs.Policy(tanks(), [0.5, 1.0]).save(policy := tmp_path / "p.json")
    assert not cli("firmware", policy, "--board", board, "--out", tmp_path / "rig").err
    if board != "arduino" and run("arm-none-eabi-gcc", "-print-file-name=libm.a") == "libm.a\n":
        with pytest.raises(AssertionError, match="Install newlib"):
            run("make", "-C", tmp_path / "rig")
        return
    with emulated(board, tmp_path / "rig") as port:
        assert json.loads(cli("pil", policy, "--samples", 100, "--port", port, "--json").out)[
            "matches"
        ]
    (tmp_path / "rig" / "Makefile").write_text("mine")
    assert "-lm" in cli("firmware", policy, "--board", board, "--out", tmp_path / "rig").err


def test_the_users_edits_are_kept(cli, policy, tmp_path):
    cli("firmware", policy, "--out", tmp_path / "rig")
    (tmp_path / "rig" / "rig.ino").write_text("mine")
    assert "kept" in cli("firmware", policy, "--out", tmp_path / "rig").out
    assert (tmp_path / "rig" / "rig.ino").read_text() == "mine"


@pytest.fixture(scope="module", params=[(3, 2, 2, 2), (32, 32, 16, 1)], ids=["small", "largest"])
def desk(request, require, tmp_path_factory):
    """A policy, and a function from (time, bytes) records to what it sends and applies."""
    require("gcc")
    policy, folder = random_policy(0, *request.param), tmp_path_factory.mktemp("desk")
    write_firmware(folder, "cortex-m4f", policy.model, qnnobs.c_header(policy))
    flags = (
        "-std=c99",
        "-Wall",
        "-Wextra",
        "-Wpedantic",
        "-Werror",
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover=all",
    )
    run(
        "gcc",
        *flags,
        "-no-pie",
        "-I.",
        HERE / "desk_board.c",
        "qnnobs_link.c",
        "-o",
        "desk",
        cwd=folder,
    )

    def feed(records):
        done = subprocess.run(
            folder / "desk", input=timed(records), capture_output=True, timeout=60
        )
        assert done.returncode == 0, done.stderr.decode()
        return wire.Decoder().feed(done.stdout), [float(line) for line in done.stderr.split()]

    return policy, feed


@given(
    st.lists(
        st.one_of(
            st.binary(max_size=600),
            st.builds(
                wire.frame, st.sampled_from(Kind), st.integers(0, 3), st.binary(max_size=400)
            ),
            st.builds(
                lambda size, kind: wire.frame(kind, 0, b"\xff" * size),
                st.integers(0, 400),
                st.sampled_from(Kind),
            ),
        ),
        max_size=20,
    )
)
def test_the_c_decoder_survives_anything_and_still_answers(desk, pieces):
    policy, feed = desk
    sent, applied = feed(
        [
            (0, HELLO),
            *((k, piece) for k, piece in enumerate(pieces)),
            (99, wire.frame(Kind.HELLO, 0, b"\1\0")),
        ]
    )
    model = policy.model
    assert sent[-1] == (
        Kind.INFO,
        0,
        wire.INFO.pack(1, model.m, model.p, model.n, 10_000, policy.hash.encode()),
    )
    assert np.isfinite(applied).all()
    assert applied[-1] == 0


def test_the_c_decoder_accepts_no_changed_byte(desk):
    changed = [
        HELLO[:at] + bytes([v]) + HELLO[at + 1 :]
        for at in range(1, len(HELLO) - 1)
        for v in range(256)
        if v != HELLO[at]
    ]
    assert desk[1]([(0, frame) for frame in changed])[0] == []


def test_steps_match_the_equations_and_repeats_do_not_step(desk):
    policy, feed = desk
    us, ys = random_signals(policy, 30)
    steps = [
        wire.frame(Kind.STEP, k, bytes([k == 0]) + wire.pack_floats([*us[k], *ys[k]]))
        for k in range(30)
    ]
    sent, _ = feed([(0, step * 2) for step in steps])
    expected = np.repeat(recursion(policy, us, ys)[1:], 2, axis=0)
    np.testing.assert_allclose(
        [wire.unpack_floats(m.body) for m in sent], expected, atol=1e-4 * np.abs(expected).max()
    )


@pytest.mark.parametrize("ending", [b"", wire.frame(Kind.STOP)], ids=["silence", "stop"])
def test_the_motor_is_zeroed(desk, ending):
    (policy, feed), start = desk, 2**32 - 100_000  # the clock wraps on the way
    reply = wire.frame(
        Kind.REPLY, 0, b"\1" + wire.pack_floats([2.0] * (policy.model.m + policy.model.n))
    )
    ticks = [(start + 10_000 * k, ending * (k == 5)) for k in range(1, 40)]
    sent, applied = feed([(start, HELLO), (start + 1, reply), *ticks])
    assert applied.count(2) == (4 if ending else 25)
    assert applied[-1] == 0
    assert [(m.sequence, m.body[4]) for m in sent[1:4]] == [(0, 1), (1, 1), (2, 0)]
