"""What commands print: results on standard output, the rest on standard error."""

import io
import json
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from qnnobs.runtime.common.text import printable

_WIDEST = 80  # columns


def tolerate_narrow_encodings() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def say(*lines: str) -> None:
    for line in lines or [""]:
        print(printable(line), flush=True)


def say_wrapped(text: str, label: str = "", command: str = "") -> None:
    """A paragraph that hangs from its label, and ends in a `command` that is never broken."""
    lines = _wrapped(text, label)
    if command and len(lines[-1]) + len(command) < _width():
        lines[-1] += f" {command}"
    elif command:
        lines.append(" " * (len(label) + 2) + command)
    if lines:
        say(*lines)


def say_json(value: object) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def say_table(rows: Sequence[Sequence[str]], left: int = 1) -> None:
    """Align the first `left` columns to the left and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (f"{c:{'<' if i < left else '>'}{widths[i]}}" for i, c in enumerate(row))
        say("  ".join(padded).rstrip())


def complain(kind: str, message: str) -> None:
    """One line, for a program that reads it; or wrapped, for a terminal."""
    lines = [f"{kind}: {printable(message)}"]
    if sys.stderr.isatty():
        lines = _wrapped(message, f"{kind}: ")
    print(*lines, sep="\n", file=sys.stderr, flush=True)


def _width() -> int:
    return min(max(shutil.get_terminal_size().columns, 40), _WIDEST)


def _wrapped(text: str, label: str) -> list[str]:
    return textwrap.wrap(
        printable(text),
        _width(),
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_long_words=False,
        break_on_hyphens=False,
    )


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Yield `show(stage, fraction done)`, which draws a bar if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield lambda stage, done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Starting", total=1)
        yield lambda stage, done: bar.update(task, description=stage, completed=done)
