"""How a log was understood, with no model at hand."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qnnobs.runtime.common.errors import located
from qnnobs.runtime.common.files import FilePath
from qnnobs.trainer.logs.streams.reading import read_log
from qnnobs.trainer.logs.streams.recording import Recording, usual_step
from qnnobs.trainer.logs.table import Table
from qnnobs.trainer.logs.time import clock, column_checks, sample_time, timeline
from qnnobs.trainer.logs.time.clock import Clock


def describe(
    path: FilePath, time_unit: str | None = None, asked: Sequence[str] | None = None
) -> dict[str, Any]:
    """The facts about a log as JSON values. Raises InputError only if it has no table at all.

    Of a log of streams, only the `asked` columns are described, if any are.
    """
    clock.unit_scale(time_unit)
    with located(path):
        table = read_log(path, asked)
        if isinstance(table, Recording):
            return _of_streams(table)
        time = clock.find(table, time_unit=time_unit) or clock.find_coarse(table)
        signals = _signals(table, time)
        line = timeline.arrange(table, time, signals, signals, time_unit)
        time = None if line.time is None or line.time.column in table.text else line.time
        timing = clock.timing_of(line.table, time) if time else None

    notes: list[str] = []
    timing = timing and sample_time.by_mean_pace(line, timing, None, notes)
    notes += timeline.remarks(line.table, timing)
    for column, rows in table.unreadable.items():
        if rows and not (time and column == time.column):
            place = table.where(np.array(rows))
            notes.append(f"{len(rows)} cell(s) of text in column {column + 1}, at {place}")
    if time and not time.named:
        notes.append(
            f"{table.label(time.column)} is taken to be the time, as it rises like a clock"
        )
    if line.table.arrival_dt and not time:
        notes.append(f"by the serial monitor, the rows came {line.table.arrival_dt:.3g} s apart")
    if reason := sample_time.refusal(line, timing):
        notes.append(f"other commands will refuse this log: {reason}")
    elif timing and timing.changes_rate:
        notes.append("since the rate changes, other commands need --resample for this log")
    whole = line.table if table.partial and line.late is None else table
    return {
        "format": table.format,
        "rows": len(timing.rows if timing else line.table.values),
        "dt": _rounded(timing.dt if timing else table.dt),
        "time_column": time.column + 1 if time else None,
        "jitter": _rounded(timing.jitter if timing.jitter > 1e-6 * (timing.dt or 0) else 0)
        if timing
        else None,
        "gaps": len(timing.short_gaps) + len(timing.long_gaps) if timing else 0,
        "missing_samples": int(np.sum(timing.steps - 1)) if timing else 0,
        "runs": len(timing.starts) if timing else 1,
        "columns": [_column(whole, i) for i in range(len(table.names))],
        "passed_over": sum(table.passed_over.counts.values()),
        "notes": notes,
    }


def _of_streams(log: Recording) -> dict[str, Any]:
    """The same keys, with the rows of the fullest stream; and "streams"."""
    streams = [
        {
            "name": name,
            "rows": len(time),
            "dt": _rounded(usual_step(time)) if len(time) > 1 else None,
        }
        for name, time in sorted(log.streams.items())
    ]
    columns = [
        {"name": name, "unit": None, "kind": "number", "min": x.min(), "max": x.max(), "empty": 0}
        for name, (_, x) in log.columns.items()
    ]
    fullest = max(streams, key=lambda stream: len(log.streams[str(stream["name"])]))
    facts = {"format": log.format, "rows": fullest["rows"], "dt": fullest["dt"], "runs": 1}
    unknown = dict.fromkeys(("time_column", "jitter", "gaps", "missing_samples", "passed_over"))
    return facts | unknown | {"streams": streams, "columns": columns, "notes": log.remarks()}


def _signals(table: Table, time: Clock | None) -> list[int]:
    """The columns that a model might read by the main clock."""
    if time is None:
        return []
    owners, filled = timeline.clocks_of(table, time), table.filled()
    own = [i for i in range(table.width) if owners[i] == owners[0]]
    own = [i for i in own if i != owners[0].column and filled[:, i].any()]
    # Where rows are parts of samples, what is on all of them only numbers or names them.
    sparse = [i for i in own if not filled[:, i].all()]
    return own if column_checks.advances(table.values[:, time.column]) else sparse or own


def _column(table: Table, i: int) -> dict[str, Any]:
    values = table.values[:, i]
    known = values[np.isfinite(values)]
    if i in table.stamps and len(known):
        known = known - known[0]
    return {
        "name": table.names[i] or (f"column {i + 1}" if i < table.width else "logger's clock"),
        "unit": table.units[i] or None,
        "kind": "text" if i in table.text else "clock" if i in table.stamps else "number",
        "min": float(known.min()) if len(known) else None,
        "max": float(known.max()) if len(known) else None,
        "empty": 0 if i in table.text else len(values) - len(known),
    }


def _rounded(seconds: float | None) -> float | None:
    return None if seconds is None else float(f"{seconds:.9g}")
