"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from qnnobs.runtime.common.errors import InputError

LogFile = Annotated[
    Path, Argument(metavar="LOG", help="A log: text, a workbook, .mat, a ROS bag and so on.")
]
LogFiles = Annotated[list[Path], Argument(metavar="LOG...", help="One or more logs.")]
PolicyFile = Annotated[Path, Argument(metavar="POLICY", help="A policy file from `qnnobs train`.")]
PlantFile = Annotated[Path, Option("--model", metavar="PLANT", help="The plant file.")]
Protocol = Annotated[str, Option(metavar="binary|text", help="What the device speaks.")]
Report = Annotated[Path | None, Option(metavar="FILE.html", help="Also write a report.")]
AsJson = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Seed = Annotated[int, Option(min=0, metavar="S", help="The same seed gives the same result.")]
TimeUnit = Annotated[
    str | None,
    Option(
        metavar="s|ms|us|ns|none",
        help="The time column's unit, or the seconds in one count; none ignores the column.",
    ),
]
Resample = Annotated[
    bool, Option("--resample", help="Interpolate a log whose sample time is not the model's.")
]
Ranges = Annotated[
    list[str] | None,
    Option(
        "--range",
        metavar="NAME=SIZE",
        help="For fixed point: the largest size of an input, output or state. May be repeated.",
    ),
]


def columns(option: str, texts: list[str], states: tuple[str, ...] = ()) -> dict[str, str | int]:
    """Read each "state=column". Either may hold an equals sign, and a column may be a position."""
    found: dict[str, str | int] = {}
    for text in texts:
        name = next((name for name in states if text.startswith(f"{name}=")), text.split("=")[0])
        state, column = name.strip(), text[len(name) + 1 :].strip()
        if not (state and column):
            example = f"{states[0]}=truth" if states else "speed=encoder"
            raise InputError(f"{option} takes STATE=COLUMN, such as {example}, not {text!r}")
        if state in found and found[state] != column:
            raise InputError(f"{option} names {state!r} twice. Give each state one column")
        found[state] = int(column) if column.isdecimal() and len(column) < 9 else column
    return found


def ranges(texts: list[str] | None) -> dict[str, float]:
    """Read each "name=size". A name may hold an equals sign."""
    sizes = {}
    for text in texts or []:
        name, equals, size = (part.strip() for part in text.rpartition("="))
        if name in sizes:
            raise InputError(f"--range names {name!r} twice. Give each signal one size")
        try:
            sizes[name] = float(size if equals else "")
        except ValueError:
            raise InputError(
                f"--range takes a name and the largest size that it reaches, such as gyro=35, "
                f"not {text!r}"
            ) from None
    return sizes


def numbers(option: str, text: str | None) -> list[float] | None:
    """Read a list such as "0.5,0"."""
    try:
        return (
            None if text is None else [float(x) for x in text.strip("[]").replace(",", " ").split()]
        )
    except ValueError:
        raise InputError(f"{option} takes numbers with commas between, not {text!r}") from None
