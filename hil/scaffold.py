"""Writing out a firmware project for a board."""

import re
from pathlib import Path

from qnnobs.runtime.errors import InputError, warn
from qnnobs.runtime.files import make_folder, write_text
from qnnobs.runtime.model import Model

BOARDS = ("arduino", "cortex-m4f")
_SOURCES = Path(__file__).parent / "firmware"


def write_firmware(folder: Path, board: str, model: Model, observer: str | None) -> dict[str, bool]:
    """Write a project, with the C header `observer` if given, and say which files were written.

    The board's own files are the user's to edit, so they are never replaced. Raises InputError
    for an unknown board, or a sample time that a microsecond counter cannot keep.
    """
    if board not in BOARDS:
        raise InputError(f"unknown board {board!r}. Use {' or '.join(BOARDS)}")
    if not 5e-5 <= model.dt <= 400:
        raise InputError(f"dt is {model.dt:g} s. The firmware keeps time from 50 us to 400 s")
    name = folder.resolve().name
    if board == "arduino" and not re.fullmatch(r"\w[\w.-]*", name, re.ASCII):
        raise InputError(
            f"{name!r} cannot name an Arduino sketch. Use letters, digits and underscores"
        )

    ours = _read(_SOURCES / "common") | {"qnnobs_rig.h": _rig_header(model, observer is not None)}
    ours |= {"observer.h": observer} if observer else {}
    theirs = _read(_SOURCES / board)
    if board == "arduino":  # the IDE wants a sketch to be named after its folder
        theirs[f"{name}.ino"] = theirs.pop("sketch.ino")
    make_folder(folder)
    written = {file: file in ours or not (folder / file).exists() for file in sorted(ours | theirs)}
    for file, text in (ours | theirs).items():
        if written[file]:
            write_text(folder / file, text)
    if observer and "\n#include <math.h>" in observer and not _links_maths(folder / "Makefile"):
        warn(
            f"the observer uses math.h, but {folder / 'Makefile'} links no maths library. "
            "Add -lm -lc to its link line, or delete it and run this again"
        )
    return written


def _links_maths(makefile: Path) -> bool:
    try:
        return b"-lm" in makefile.read_bytes()
    except OSError:
        return False


def _read(folder: Path) -> dict[str, str]:
    return {path.name: path.read_text("utf-8") for path in folder.iterdir() if path.is_file()}


def _rig_header(model: Model, has_observer: bool) -> str:
    return (
        "/* The rig's sizes. `qnnobs firmware` writes this file anew each time. */\n"
        "#ifndef QNNOBS_RIG_H\n"
        "#define QNNOBS_RIG_H\n\n"
        f"#define QNNOBS_STATES {model.n}\n"
        f"#define QNNOBS_INPUTS {model.m}\n"
        f"#define QNNOBS_OUTPUTS {model.p}\n"
        f"#define QNNOBS_PERIOD_US {round(model.dt * 1e6)}UL\n"
        f"#define QNNOBS_HAS_OBSERVER {int(has_observer)}\n\n"
        "#endif\n"
    )
