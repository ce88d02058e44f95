"""Building and running the real firmware."""

import re
import struct
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.hil.scripted import background
from tests.support import run

HERE = Path(__file__).parent
RELEASES = {name: HERE.parent / "frozen" / name for name in ("firmware-1", "firmware-2")}
RELEASED = RELEASES["firmware-1"]
TOOLS = {
    "cortex-m4f": ("make", "arm-none-eabi-gcc", "qemu-system-arm"),
    "arduino": ("make", "gcc", "avr-g++", "/usr/include/simavr", "/usr/share/arduino/hardware"),
}


@contextmanager
def emulated(board, folder):
    """Build the project, run it, and yield its serial port."""
    run("make", "-C", folder)
    if board == "arduino":
        run("gcc", "-O2", HERE / "simavr_bridge.c", "-lsimavr", "-lutil", "-o", folder / "bridge")
        command = [folder / "bridge"]
    else:
        command = ["qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-monitor", "none"]
        command += ["-serial", "pty", "-kernel"]
    with background(*command, folder / "firmware.elf", stderr=subprocess.STDOUT) as emulator:
        yield next(
            found[0] for line in emulator.stdout if (found := re.search(r"/dev/pts/\d+", line))
        )


def edit(path, changes):
    """Change a sketch as its user would."""
    text = path.read_text()
    for old, new in changes.items():
        assert text.count(old) == 1, old
        text = text.replace(old, new)
    path.write_text(text)


def timed(records):
    """(microseconds, bytes) pairs, as the boards on the desk read them."""
    return b"".join(struct.pack("<IH", now % 2**32, len(sent)) + sent for now, sent in records)
