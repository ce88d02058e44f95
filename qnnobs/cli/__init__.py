"""The command line. Commands import what they need when they run, to keep start-up short."""

import sys
import warnings
from typing import Annotated

import typer

from qnnobs import __version__
from qnnobs.cli import (
    hardware,
    identifying,
    inspection,
    learning,
    merging,
    simulation,
    starting,
    terminal,
)
from qnnobs.runtime.common.errors import InputError, QnnobsError, QnnobsWarning

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for group in (starting, inspection, merging, identifying, learning, hardware, simulation):
    for command in group.COMMANDS:
        app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"qnnobs {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Learn a state observer from logs, and export it as a C header. Start with `qnnobs demo`."""


def main(arguments: list[str] | None = None) -> None:
    """Run one command, and exit with 0 for success, 2 for bad input or 1 for a failed run."""
    terminal.tolerate_narrow_encodings()
    with warnings.catch_warnings():
        warnings.simplefilter("always", QnnobsWarning)
        warnings.showwarning = lambda message, *_: terminal.complain("warning", str(message))
        try:
            app(arguments, prog_name="qnnobs")
        except (QnnobsError, OSError) as error:
            terminal.complain("error", str(error))
            sys.exit(2 if isinstance(error, InputError) else 1)
        except MemoryError:
            terminal.complain("error", "out of memory. Use a shorter log or a smaller window")
            sys.exit(1)
