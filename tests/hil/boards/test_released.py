"""Each earlier release's firmware, frozen, against today's host and link code."""

import subprocess
from shutil import copytree

import pytest

import qnnobs
from qnnobs.hil.boards.scaffold import write_firmware
from qnnobs.hil.link import wire
from qnnobs.hil.link.wire import Kind
from tests.hil.emulators import HERE, RELEASES, TOOLS, emulated, timed
from tests.support import pendulum, run

POLICY = qnnobs.Policy(pendulum(0.01), [-0.05, 0.5])
pytestmark = pytest.mark.parametrize("release", RELEASES)


def project(folder, release=None, *frozen):
    write_firmware(folder, "cortex-m4f", POLICY.model, qnnobs.c_header(POLICY))
    for part in frozen:
        copytree(RELEASES[release] / part, folder, dirs_exist_ok=True)
    return folder


def test_a_released_board_takes_commands_from_this_host(require, tmp_path, release):
    """The emulator does not wait, so a busy host answers few samples. It goes on until 30 count."""
    require(*TOOLS["cortex-m4f"])
    sent, applied = [0], [0]
    with (
        emulated("cortex-m4f", project(tmp_path, release, "cortex-m4f", "common")) as port,
        qnnobs.connect(POLICY, port, limit=3, samples=3000) as rig,
    ):
        for sample in rig:
            assert sample.u[0] in sent
            applied += [*sample.u] * bool(sample.u[0] > applied[-1])
            if len(applied) > 30:
                break
            rig.drive(command := len(sent) / 1024)
            sent.append(command)
    assert (len(applied), rig.summary()["corrupt"]) == (31, 0)


def test_a_released_project_builds_with_this_link_code(require, tmp_path, release):
    require(*TOOLS["cortex-m4f"])
    run("make", "-C", project(tmp_path, release, "cortex-m4f"))
    assert (tmp_path / "firmware.elf").stat().st_size


def test_both_links_send_the_same_bytes_and_apply_the_same_inputs(require, tmp_path, release):
    require("gcc")
    hello = bytes.fromhex("00 02 01 01 01 01 05 01 01 bf 6a 00")
    heard = {
        k: wire.frame(Kind.REPLY, k - 3, b"\1" + wire.pack_floats([k, 1, 2])) for k in range(20)
    }
    heard |= {2: hello, 9: hello, 12: b"", 60: wire.frame(Kind.STOP), 65: hello}
    heard |= {70: wire.frame(Kind.HELLO, 0, b"\1\0")}
    heard |= {
        k: wire.frame(Kind.STEP, k - 71, bytes([k == 71]) + wire.pack_floats([1, k]))
        for k in range(71, 80)
    }
    records = timed((10_000 * k, heard.get(k, b"")) for k in range(80) if k != 15)

    def exchange(folder):
        run("gcc", "-I.", HERE / "desk_board.c", "qnnobs_link.c", "-o", "desk", cwd=folder)
        done = subprocess.run(folder / "desk", input=records, capture_output=True, check=True)
        return done.stdout, [u for u in done.stderr.split() if float(u)]

    sent, applied = exchange(project(tmp_path / "then", release, "common"))
    assert exchange(project(tmp_path / "now")) == (sent, applied)
    assert len(wire.Decoder().feed(sent)) > 70 and len(applied) > 30
