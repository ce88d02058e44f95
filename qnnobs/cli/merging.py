"""The command that joins logs from separate loggers."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from qnnobs.cli.options import AsJson, LogFiles
from qnnobs.cli.terminal import say, say_json


def merge(
    logs: LogFiles,
    dt: Annotated[float, Option(metavar="SECONDS", help="The sample time of the result.")],
    out: Annotated[Path, Option(metavar="CSV", help="The log to write.")],
    align: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN=COLUMN",
            help="Find a log's clock offset from two columns that move together, even if one is "
            "the other's rate. Repeat it for a third log.",
        ),
    ] = None,
    offset: Annotated[
        list[float] | None,
        Option(metavar="SECONDS", help="A known offset to add, for each log after the first."),
    ] = None,
    time_unit: Annotated[
        list[str] | None,
        Option(
            metavar="s|ms|us|ns|none",
            help="The unit of times that state none; or repeat it, once for each log.",
        ),
    ] = None,
    as_json: AsJson = False,
    sparse: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="Put each reading of a slow column on its nearest row, and leave the other rows "
            "empty. Repeat it for more columns.",
        ),
    ] = None,
    column: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Keep only this column. Repeat it for more."),
    ] = None,
) -> None:
    """Put several logs on one time grid, by the first one's clock."""
    from qnnobs.runtime.common.files import check_outputs, write_csv
    from qnnobs.trainer.logs import merging

    check_outputs([out], logs)
    merged = merging.merge(
        logs, dt, align or [], offset or [], time_unit or [], sparse or [], column or []
    )
    write_csv(out, merged.names, merged.time, merged.values)
    offsets = [source.as_dict() for source in merged.sources[1:]]
    if as_json:
        say_json({"rows": len(merged.time), "dt": dt, "columns": merged.names, "offsets": offsets})
        return
    say(*map(_described, offsets), f"Wrote {len(merged.time):,} rows to {out}.")


def _described(log: dict[str, Any]) -> str:
    opening = f"{log['log']}: offset {log['offset']:+.4f} s"
    if not log["columns"]:
        return f"{opening}, not measured. If the clocks may differ, pass --align."
    a, b = sorted(log["columns"], key=lambda name: name != log["rate"])
    return (
        f"{opening}, standard error {log['error']:.2g} s. {a!r} follows "
        f"{'the rate of ' * bool(log['rate'])}{b!r} with correlation {log['correlation']:.4f}, and "
        f"the next best offset leaves {log['margin']:.3g} times the misfit."
    )


COMMANDS = [merge]
