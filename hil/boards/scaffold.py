"""Writing out a firmware project for a board."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from qnnobs.hil.link import baud as rates
from qnnobs.runtime.common.errors import InputError, warn
from qnnobs.runtime.common.files import make_folder, write_text
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy.policy import Policy


class Board(NamedTuple):
    processor: str
    flash: int  # bytes
    ram: int


BOARDS = {
    "arduino": Board("an AVR", 32_256, 2048),
    "mega": Board("an AVR", 253_952, 8192),
    "cortex-m4f": Board("a Cortex-M4F", 262_144, 65_536),
}
_OWN_FLASH, _OWN_RAM = 7000, 500  # bytes, that the link and the Arduino's core take
_CLEARLY = 0.75  # of an estimate of flash: the least that a build has taken
_UNO = "MCU := atmega328p"
_SOURCES = Path(__file__).parent / "firmware"


class Project(NamedTuple):
    written: dict[str, bool]  # for each file; False if the user's was kept
    baud: int


def check_fits(folder: Path, board: str, policy: Policy, flash: dict[str, int], ram: int) -> None:
    """Raise InputError if a board clearly cannot hold so many bytes, of `flash` by processor."""

    def fits(each: Board) -> bool:
        least = _CLEARLY * flash[each.processor]
        return least + _OWN_FLASH < each.flash and ram + _OWN_RAM < each.ram

    makefile = _text(folder / "Makefile")
    for_another_chip = board == "arduino" and makefile and _UNO not in makefile
    if board not in BOARDS or for_another_chip or fits(own := BOARDS[board]):
        return
    remedies = [f"--board {name}" for name, other in BOARDS.items() if fits(other)]
    if policy.variances and policy.K is not None:
        remedies.append("a policy trained with --gain constant")
    if policy.network:
        remedies.append("one trained with --network off")
    raise InputError(
        f"the observer needs about {flash[own.processor] / 1000:.0f} kB of flash and {ram} bytes "
        f"of RAM. With the link, that overflows the {own.flash / 1000:.0f} kB and {own.ram} bytes "
        f"of --board {board}. Use {' or '.join(remedies) or 'a smaller model'}"
    )


def write_firmware(
    folder: Path, board: str, model: Model, observer: str | None, baud: int | None = None
) -> Project:
    """Write a project, with the C header `observer` if given.

    The board's own files are the user's to edit, so they are never replaced. Without `baud`, the
    project keeps its rate if that still fits. Raises InputError for an unknown board, or a sample
    time that a microsecond counter or the line cannot keep.
    """
    if board not in BOARDS:
        raise InputError(f"unknown board {board!r}. Use {' or '.join(BOARDS)}")
    if not 5e-5 <= model.dt <= 400:
        raise InputError(f"dt is {model.dt:g} s. The firmware keeps time from 50 us to 400 s")
    name = folder.resolve().name
    if board != "cortex-m4f" and not re.fullmatch(r"\w[\w.-]*", name, re.ASCII):
        raise InputError(
            f"{name!r} cannot name an Arduino sketch. Use letters, digits and underscores"
        )

    traffic = rates.binary_traffic(model)
    before = re.search(r"QNNOBS_BAUD (\d{1,9})UL", _text(folder / "qnnobs_rig.h"))
    if baud is None and before and int(before[1]) >= traffic.lossless:
        baud = int(before[1])
    baud = rates.for_firmware(traffic, baud)

    ours = _read(_SOURCES / "common")
    ours |= {"qnnobs_rig.h": _rig_header(model, observer is not None, baud)}
    ours |= {"observer.h": observer} if observer else {}
    theirs = _read(_SOURCES / board.replace("mega", "arduino"))
    if board == "mega":
        theirs["Makefile"] = theirs["Makefile"].replace(_UNO, "MCU := atmega2560")
    if "sketch.ino" in theirs:  # the IDE wants a sketch to be named after its folder
        theirs[f"{name}.ino"] = theirs.pop("sketch.ino")
    make_folder(folder)
    written = {file: file in ours or not (folder / file).exists() for file in sorted(ours | theirs)}
    for file, text in (ours | theirs).items():
        if written[file]:
            write_text(folder / file, text)
    for concern in _concerns(folder, observer or "", baud):
        warn(concern)
    return Project(written, baud)


def _concerns(folder: Path, observer: str, baud: int) -> Iterator[str]:
    """What the user's own files lack, as far as their text shows."""
    if "\n#include <math.h>" in observer and "-lm" not in _text(folder / "Makefile"):
        yield (
            f"the observer uses math.h, but {folder / 'Makefile'} links no maths library. "
            "Add -lm -lc to its link line, or delete it and run this again"
        )
    paths = (path for kind in ("ino", "c", "cpp") for path in folder.glob(f"*.{kind}"))
    code = "".join(_text(path) for path in paths if path.name != "qnnobs_link.c")
    code = re.sub(r"/\*.*?\*/|//[^\n]*", "", code, flags=re.DOTALL)
    if baud != rates.DEFAULT and not re.search(rf"QNNOBS_BAUD|\b{baud}(?!\d)", code):
        yield (
            f"the line must run at {baud} baud, but your code in {folder} sets a rate of its own. "
            "Put QNNOBS_BAUD, from qnnobs_rig.h, in its place"
        )
    if "qnnobs_drive_motor" in code and "motor_off" not in code:
        yield (
            f"your code in {folder} has no motor_off, so nothing sets a motor's pins at power-up, "
            "and it is stopped only by an input of zero. After qnnobs_init, set the link's "
            "motor_off to a function that cuts the power"
        )
    if re.search(r"if \(Serial\.available\(\)\) qnnobs_receive", code):
        yield (
            f"the sketch in {folder} reads one byte in each pass, so a slow loop() loses replies "
            "and STOP. Change `if (Serial.available())` to `while (Serial.available())`"
        )


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", "replace")
    except OSError:
        return ""


def _read(folder: Path) -> dict[str, str]:
    return {path.name: path.read_text("utf-8") for path in folder.iterdir() if path.is_file()}


def _rig_header(model: Model, has_observer: bool, baud: int) -> str:
    point = ", ".join(f"{value:.8e}f" for value in model.x0)
    return (
        "/* The rig's sizes and pace. `qnnobs firmware` writes this file anew each time. */\n"
        "#ifndef QNNOBS_RIG_H\n"
        "#define QNNOBS_RIG_H\n\n"
        f"#define QNNOBS_STATES {model.n}\n"
        f"#define QNNOBS_INPUTS {model.m}\n"
        f"#define QNNOBS_OUTPUTS {model.p}\n"
        f"#define QNNOBS_PERIOD_US {round(model.dt * 1e6)}UL\n"
        f"#define QNNOBS_BAUD {baud}UL\n"
        f"#define QNNOBS_OPERATING_POINT {{{point}}}\n"
        f"#define QNNOBS_HAS_OBSERVER {int(has_observer)}\n\n"
        "#endif\n"
    )
