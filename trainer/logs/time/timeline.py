"""A table put on one clock, a sample to a row. Every command goes this way."""

import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError
from qnnobs.trainer.logs.table import Indices, Table, check_size
from qnnobs.trainer.logs.time import clock, column_checks, row_joining
from qnnobs.trainer.logs.time.clock import Clock
from qnnobs.trainer.logs.time.timing import Timing, median_step

_RUN_MARKS = r"^[^:]*: |(?<=[ _])[A-Z]\b|[\W\d_]"  # "Trial 3: ", " B" and " #4"


class Timeline(NamedTuple):
    table: Table
    time: Clock | None
    late: Array | None = None  # like the table's values: how long after its row each was taken
    spare: Sequence[int] = ()  # other columns that could be the time of these rows


def arrange(
    table: Table,
    time: Clock | None,
    pacing: Sequence[int],
    wanted: Sequence[int],
    time_unit: str | None,
    *,
    dt: float | None = None,
    taken: Collection[int] = (),
    sole: bool = False,
) -> Timeline:
    """Bring the `wanted` columns to the rows of the fullest `pacing` one, by their own clocks.

    `taken` columns are no clocks. If `time` is `sole`, as the user chose it, there is no other.
    """
    if time_unit == clock.IGNORE_TIME:
        table = in_whole_samples(table, time, ignored=True)
        if time:
            table.notes.append(f"{table.label(time.column)} is not used as the time, as asked")
        return Timeline(table, None)
    table = in_whole_samples(table, time)
    if time is None:
        spare = clock.steadily_rising_columns(table, taken)
        spare = [
            i for i in spare if not (table.dt and column_checks.counts_rows(table.values[:, i]))
        ]
        table.notes += _unused(table, spare)
        table.notes += [
            f"{table.label(i)} is not used as the time, since {text!r:.60} cannot be read as one"
            for i, text in table.text.items()
            if clock.names_a_time(table.names[i], table.units[i]) and re.search(r"\d:\d", text)
        ]
        return Timeline(table, None, None, spare)

    owners = dict.fromkeys(range(len(table.names)), time) if sole else clocks_of(table, time, taken)
    blocks: dict[Clock, list[int]] = {}
    for column in (*pacing, *wanted) or [time.column]:
        blocks.setdefault(clock.in_unit(table, owners[column], time_unit), []).append(column)
    heads, used = {own.column for own in owners.values()}, {own.column for own in blocks}
    others = [] if sole else [c.column for c in clock.candidates(table, taken)]
    table.notes += _unused(table, [i for i in others if i not in heads])
    table.notes += _unused(table, sorted(heads - used), "It belongs to the columns beside it")
    spare = [
        i
        for i in dict.fromkeys(others + clock.steadily_rising_columns(table, taken))
        if i not in heads
    ]

    time = next(iter(blocks))
    times = table.values[:, time.column]
    if len(heads) > 1 or (sole and np.isnan(times[-1]) and column_checks.advances(times)):
        table = _stacked(table, blocks)
    if time.column in table.text or not pacing:
        return Timeline(table, time, None, spare)
    table, late = row_joining.by_time(table, time.column, pacing, wanted, time.scale or 1.0, dt)
    return Timeline(table, time, late, spare)


def in_whole_samples(table: Table, time: Clock | None, ignored: bool = False) -> Table:
    """Join lines that hold a part of a sample each, unless they all have a time to go by."""
    timed = time and not ignored and np.isnan(table.values[:, time.column]).mean() < 0.2
    if table.partial and not timed:
        return row_joining.by_order(table, time.column if time else None)
    return table


def _unused(table: Table, columns: list[int], reason: str = "") -> list[str]:
    if not columns:
        return []
    first, more = columns[0], len(columns) - 1
    remedy = f"If it is the time, put time = {first + 1} under [columns]"
    return [
        f"{table.label(first)} looks like a clock, in steps of "
        f"{median_step(table.values[:, first]):.4g}, and is not used"
        + f", nor are {more} more" * bool(more)
        + f". {reason or remedy}" * (first < table.width)
    ]


def clocks_of(table: Table, time: Clock, taken: Collection[int] = ()) -> dict[int, Clock]:
    """Each column's clock: `time`, or in runs side by side the nearest to its left."""
    if table.clocks:
        return {column: clock.of(table, own) for column, own in table.clocks.items()}
    parallel = {
        c.column: c for c in clock.candidates(table, taken) if _is_parallel_clock(table, time, c)
    }
    parallel[time.column] = time
    owners, current = {}, parallel[min(parallel)]
    for column in range(len(table.names)):
        owners[column] = current = parallel.get(column, current)
    return owners


def _is_parallel_clock(table: Table, time: Clock, other: Clock) -> bool:
    """Whether a second clock heads columns of its own, and is no other view of the same rows."""
    if abs(other.column - time.column) < 2 or max(other.column, time.column) >= table.width - 1:
        return False
    filled = {c.column: ~np.isnan(table.values[:, c.column]) for c in (time, other)}
    ends = {column: len(rows) - rows[::-1].argmax() for column, rows in filled.items()}
    shorter, longer = sorted(ends, key=ends.__getitem__)
    length = ends[shorter]
    if min(rows[:length].mean() for rows in filled.values()) < 0.9:  # a run fills its rows
        return False
    if length < ends[longer]:
        return bool(np.isnan(table.values[length:, shorter + 1]).all())
    stems = {re.sub(_RUN_MARKS, "", table.names[column]) for column in filled}
    times = table.values[:length, list(filled)]
    starts, ends_at = np.nanmin(times, 0), np.nanmax(times, 0)
    spans = (ends_at - starts) * [c.scale or 1.0 for c in (time, other)]
    alike = spans.max() < 100 * spans.min()  # or else it is the same time in another unit
    return len(stems) == 1 and any(table.names) and bool(alike and starts.max() < ends_at.min())


def _stacked(table: Table, blocks: dict[Clock, list[int]]) -> Table:
    """Each block's rows in turn, with their times in the first block's column."""
    first = next(iter(blocks))
    times = table.values[:, first.column]
    rows: list[Indices] = []
    parts: list[Array] = []
    for own, columns in blocks.items():
        mine = table.values[:, own.column] * ((own.scale or 1.0) / (first.scale or 1.0))
        if np.nanmin(mine) > np.nanmax(times) or np.nanmax(mine) < np.nanmin(times):
            raise InputError(
                f"the times in {table.label(own.column)} never meet those in "
                f"{table.label(first.column)}. Choose signals of one run under [columns], or save "
                "each apart and join them with `qnnobs merge --align`"
            )
        rows.append(np.flatnonzero(~np.isnan(table.values[:, [own.column, *columns]]).all(axis=1)))
        check_size(sum(map(len, rows)), len(table.names))
        if len(parts) and np.allclose(mine, times, 0, 1e-3 * median_step(times), equal_nan=True):
            rows.pop()
            parts[0][:, columns] = table.values[:, columns][rows[0]]
            continue
        parts.append(np.full((len(rows[-1]), len(table.names)), np.nan))
        parts[-1][:, columns] = table.values[:, columns][rows[-1]]
        parts[-1][:, first.column] = mine[rows[-1]]
    return table.rearranged(np.concatenate(rows), np.vstack(parts))


def untimed_rows(table: Table, timing: Timing) -> Indices:
    """Rows that hold values but no time."""
    lost = np.ones(len(table.values), bool)
    for rows in (timing.rows, timing.duplicates, timing.out_of_order):
        lost[rows] = False
    rows = np.flatnonzero(lost)
    return rows[~np.isnan(table.values[rows]).all(axis=1)]


def remarks(table: Table, timing: Timing | None) -> Iterator[str]:
    """What the user should know of how the log was read."""
    if table.passed_over.counts:
        yield f"passed over {table.passed_over.describe()}"
    yield from table.notes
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
            yield f"{len(rows)} {what} {table.where(rows)}: {outcome}"
    if timing.other_rate:
        yield about_rate(table, timing)
    if timing.dt and timing.jitter > 0.01 * timing.dt:
        yield f"jitter of {timing.jitter:.2g} s, or {timing.jitter / timing.dt:.0%} of a sample"


def about_rate(table: Table, timing: Timing) -> str:
    assert timing.other_rate
    first, last, step, usual, _ = timing.other_rate
    return (
        f"the rate changes: the rows are mostly {usual:.4g} s apart, but {step:.4g} s from "
        f"{table.place} {table.lines[first]} to {table.lines[last]}"
    )
