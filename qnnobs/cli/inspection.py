"""The command that shows how a log was understood."""

from typing import Any

from qnnobs.cli.options import AsJson, LogFile, TimeUnit
from qnnobs.cli.terminal import say, say_json, say_table
from qnnobs.runtime.common.errors import warn

_MOST_COLUMNS = 200  # any more would bury the list of streams


def inspect(log: LogFile, time_unit: TimeUnit = None, as_json: AsJson = False) -> None:
    """Show how a log was understood: columns, sample time, gaps."""
    from qnnobs.trainer.logs.description import describe

    facts = describe(log, time_unit)
    if as_json:
        for note in facts["notes"]:
            warn(f"{log}: {note}")
        say_json(facts)
        return
    if "streams" in facts:
        _say_streams(facts)
    else:
        _say_overview(facts)
    say()
    rows = [["", "column", "unit", "min", "max", "empty"]]
    for place, column in enumerate(facts["columns"], 1):
        nothing = "text" if column["kind"] == "text" else "-"
        ends = [nothing if column[end] is None else f"{column[end]:.6g}" for end in ("min", "max")]
        rows.append([str(place), column["name"], column["unit"] or "", *ends, str(column["empty"])])
    if "streams" in facts and len(rows) > _MOST_COLUMNS:
        say(f"There are {len(facts['columns']):,} columns. --json names them.")
    else:
        say_table(rows, left=3)
    if facts["notes"]:
        say("", *facts["notes"])


def _say_overview(facts: dict[str, Any]) -> None:
    pace = (
        "unknown: there is no time column"
        if facts["dt"] is None
        else f"{facts['dt']:.6g} s, as the file states"
    )
    if facts["time_column"]:
        pace = (
            f"{facts['dt'] or 0:.6g} s by column {facts['time_column']}, "
            f"jitter {facts['jitter']:.2g} s"
        )
    overview = {
        "format": facts["format"],
        "rows": f"{facts['rows']:,} in {facts['runs']} run(s)",
        "sample time": pace,
        "gaps": f"{facts['gaps']}, with {facts['missing_samples']} sample(s) to fill",
    }
    say_table(list(overview.items()), left=2)


def _say_streams(facts: dict[str, Any]) -> None:
    rows = [[f"stream of this {facts['format']}", "readings", "Hz"]]
    for stream in facts["streams"]:
        rate = f"{1 / stream['dt']:.4g}" if stream["dt"] else "-"
        rows.append([stream["name"], f"{stream['rows']:,}", rate])
    say_table(rows)


COMMANDS = [inspect]
