"""How a log was understood, with no model at hand."""

from typing import Any

import numpy as np

from qnnobs.runtime.columns import find_time
from qnnobs.runtime.errors import located
from qnnobs.runtime.files import FilePath
from qnnobs.trainer.logs import clock
from qnnobs.trainer.logs.formats import read_table
from qnnobs.trainer.logs.table import Table


def describe(path: FilePath, time_unit: str | None = None) -> dict[str, Any]:
    """The facts about a log as JSON values. Raises InputError only if it has no table at all."""
    clock.check_time_unit(time_unit)
    with located(path):
        table = read_table(path)
        time = find_time(table.names, table.units)
        if not any(table.names) and clock.looks_like_time(table.values[:, 0]):
            time = 0
        time = clock.usable(table, None if time in table.text else time, time_unit)
        timing = None if time is None else clock.timing_of(table, time, time_unit)

    notes = list(clock.remarks(table, timing))
    for column, rows in table.unreadable.items():
        if rows and column != time:
            place = clock.where(table, np.array(rows))
            notes.append(f"{len(rows)} cell(s) of text in column {column + 1}, at {place}")
    if reason := clock.heavy_loss(table, timing):
        notes.append(f"other commands will refuse this log: {reason}")
    return {
        "format": table.format,
        "rows": len(timing.rows if timing else table.values),
        "dt": _rounded(timing.dt if timing else table.dt),
        "time_column": None if time is None else time + 1,
        "jitter": _rounded(timing.jitter if timing.jitter > 1e-6 * (timing.dt or 0) else 0)
        if timing
        else None,
        "gaps": len(timing.short_gaps) + len(timing.long_gaps) if timing else 0,
        "missing_samples": int(np.sum(timing.steps - 1)) if timing else 0,
        "runs": len(timing.starts) if timing else 1,
        "columns": [_column(table, i) for i in range(len(table.names))],
        "passed_over": sum(table.passed_over.counts.values()),
        "notes": notes,
    }


def _column(table: Table, i: int) -> dict[str, Any]:
    values = table.values[:, i]
    known = values[np.isfinite(values)]
    if i in table.stamps and len(known):
        known = known - known[0]
    return {
        "name": table.names[i] or f"column {i + 1}",
        "unit": table.units[i] or None,
        "kind": "text" if i in table.text else "clock" if i in table.stamps else "number",
        "min": float(known.min()) if len(known) else None,
        "max": float(known.max()) if len(known) else None,
        "empty": 0 if i in table.text else len(values) - len(known),
    }


def _rounded(seconds: float | None) -> float | None:
    return None if seconds is None else float(f"{seconds:.9g}")
