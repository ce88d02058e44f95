"""The command that finds a model from logs."""

from pathlib import Path
from typing import Annotated

from typer import Option

from qnnobs.cli import options
from qnnobs.cli.options import AsJson, LogFiles, Report, Resample, TimeUnit
from qnnobs.cli.terminal import progress_bar, say, say_json, say_table, say_wrapped


def identify(
    logs: LogFiles,
    outputs: Annotated[
        list[str], Option("--output", metavar="COLUMN", help="A sensor. It may be repeated.")
    ],
    out: Annotated[Path, Option(metavar="PLANT", help="The plant file to write.")],
    inputs: Annotated[
        list[str] | None,
        Option("--input", metavar="COLUMN", help="What drives the rig. It may be repeated."),
    ] = None,
    references: Annotated[
        list[str] | None,
        Option(
            "--reference",
            metavar="STATE=COLUMN",
            help="A state to estimate, and the column with its truth. It may be repeated.",
        ),
    ] = None,
    order: Annotated[
        int | None, Option(metavar="N", help="The number of states; from the logs by default.")
    ] = None,
    dt: Annotated[
        float | None, Option(metavar="SECONDS", help="The sample time; the logs' by default.")
    ] = None,
    time_unit: TimeUnit = None,
    resample: Resample = False,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Find a linear model from logs, and write its plant file."""
    from qnnobs.runtime.common.files import check_outputs, write_text
    from qnnobs.runtime.model.model import arguments
    from qnnobs.runtime.model.saving import plant_text
    from qnnobs.trainer.identify.identification import identified

    check_outputs([out, report], logs)
    columns = options.columns("--reference", references or [])
    with progress_bar() as show:
        found = identified(logs, inputs, outputs, columns, order, dt, time_unit, resample, show)
    write_text(out, plant_text(arguments(found.model), None, found.comment()))
    if report:
        from qnnobs.trainer.identify.report import page

        write_text(report, page(found))
    if as_json:
        say_json(found.as_dict())
        return
    say_table(found.order_table())
    say_wrapped(found.about_errors())
    say_wrapped(found.placing)
    say()
    say_table(found.pole_table())
    say()
    say_wrapped(found.about_states())
    say(
        *[f"Wrote {report}."] * bool(report),
        f"Wrote {out}, with dt = {found.model.dt:g} s.",
        f"Next: qnnobs train LOG --model {out} --out policy.json",
    )


COMMANDS = [identify]
