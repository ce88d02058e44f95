"""Reading a table's time column, and saying what is odd about it."""

import math
from collections.abc import Iterator

import numpy as np

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.columns import stated_time_scale
from qnnobs.runtime.errors import InputError
from qnnobs.trainer.logs.table import TEXT, TORN, Table
from qnnobs.trainer.logs.timing import Indices, Timing, analyse

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
IGNORE_TIME = "none"
_MAX_SHARE_DROPPED = 0.2
_FREE_TEXT_LINES = 100  # of boot text or titles, above the data


def check_time_unit(time_unit: str | None) -> None:
    if time_unit not in (None, IGNORE_TIME, *TIME_UNITS):
        raise InputError(f"unknown time unit {time_unit!r}. Use s, ms, us, ns or none")


def usable(table: Table, column: int | None, time_unit: str | None) -> int | None:
    """The time column, unless it is empty or to be ignored. Clock times need no header."""
    if column is None:
        column = next(iter(table.stamps), None)
    if column is None or time_unit == IGNORE_TIME:
        return None
    if column in table.text:
        raise InputError(
            f"the time column holds text such as {table.text[column]!r:.60}. Save it as seconds or "
            "ISO stamps, or ignore it with --time-unit none"
        )
    return None if np.isnan(table.values[:, column]).all() else column


def looks_like_time(values: Array) -> bool:
    """Whether a column nearly always rises, by nearly the same step."""
    steps = np.diff(values[np.isfinite(values)])
    rising = np.sort(steps[steps > 0])
    if not len(rising) > max(2, 0.9 * len(steps)):
        return False
    return bool(rising[len(rising) * 3 // 4] < 1.5 * rising[len(rising) // 4])


def timing_of(table: Table, column: int, time_unit: str | None, dt: float | None = None) -> Timing:
    raw = table.values[:, column]
    rows = np.flatnonzero(np.abs(raw) < 1e30)
    if not len(rows):
        raise InputError("no time is below 1e30. Check the time column")
    raw = raw[rows]
    if column in table.stamps:
        return analyse(np.round(raw - raw[0], 7), rows, 1.0, table.stamps[column], dt)
    stated = stated_time_scale(table.names[column], table.units[column])
    scale = TIME_UNITS[time_unit] if time_unit else stated or 1.0
    return analyse(raw, rows, scale, math.inf, dt)


def untimed_rows(table: Table, timing: Timing) -> Indices:
    """Rows that hold values but no time."""
    lost = np.ones(len(table.values), bool)
    for rows in (timing.rows, timing.duplicates, timing.out_of_order):
        lost[rows] = False
    rows = np.flatnonzero(lost)
    return rows[~np.isnan(table.values[rows]).all(axis=1)]


def where(table: Table, rows: Indices) -> str:
    shown = ", ".join(map(str, table.lines[rows[:5]]))
    return f"{table.place} {shown}{', ...' * (len(rows) > 5)}"


def remarks(table: Table, timing: Timing | None) -> Iterator[str]:
    if table.passed_over.counts:
        yield f"passed over {table.passed_over.describe()}"
    if timing is None:
        return
    missing = int(np.sum(timing.steps - 1))
    for rows, what, outcome in (
        (untimed_rows(table, timing), "row(s) without a time, at", "passed over"),
        (timing.duplicates, "duplicate time(s), at", "passed over"),
        (timing.out_of_order, "time(s) out of order (a step backwards), at", "passed over"),
        (timing.short_gaps, "short gap(s), before", f"{missing} missing sample(s)"),
        (timing.long_gaps, "long gap(s), before", "a new run starts"),
        (timing.restarts, "step(s) backwards in time, at", "a new run starts"),
    ):
        if len(rows):
            yield f"{len(rows)} {what} {where(table, rows)}: {outcome}"
    if timing.dt and timing.jitter > 0.01 * timing.dt:
        yield f"jitter of {timing.jitter:.2g} s, or {timing.jitter / timing.dt:.0%} of a sample"


def is_too_many(dropped: int, total: int) -> bool:
    return dropped > max(5, _MAX_SHARE_DROPPED * total)


def heavy_loss(table: Table, timing: Timing | None) -> str | None:
    """Why too much of the file would be dropped, if it would."""
    counts, rows = table.passed_over.counts, len(table.values)
    lines = counts[TORN] + max(counts[TEXT] - min(len(table.preamble), _FREE_TEXT_LINES), 0)
    if is_too_many(lines, rows + lines):
        return (
            f"too much would be passed over, beside {rows} rows: {table.passed_over.describe()}. "
            "Give every line the same columns, or split the file"
        )
    if timing is None:
        return None
    lost = np.sort(
        np.concatenate(
            [untimed_rows(table, timing), timing.duplicates, timing.out_of_order, timing.restarts]
        )
    )
    if is_too_many(len(lost), rows):
        return (
            f"{len(lost)} of {rows} rows have a time that is absent, repeated or backwards "
            f"({where(table, lost)}). Log a finer clock, or if the rows are evenly spaced and in "
            "order, ignore it with --time-unit none"
        )
    return None
