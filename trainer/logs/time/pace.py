"""Holding a log's pace against the model's, and saying what will mend a log that is refused.

A remedy is offered only where the times themselves show that it gives the right result.
"""

import numpy as np

from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import DT_TOLERANCE
from qnnobs.trainer.logs.table import TEXT, TORN, Table
from qnnobs.trainer.logs.time import behaviour, clock
from qnnobs.trainer.logs.time.clock import TIME_UNITS, Clock, nearest_unit
from qnnobs.trainer.logs.time.gridding import can_resample
from qnnobs.trainer.logs.time.timeline import Timeline, untimed_rows
from qnnobs.trainer.logs.time.timing import Timing, analyse, median_step

_MAX_SHARE_DROPPED = 0.2
_FREE_TEXT_LINES = 100  # of boot text or titles, above the data


def agrees(measured: float | None, dt: float) -> bool:
    return measured is None or abs(measured / dt - 1) <= DT_TOLERANCE


def measured(line: Timeline, dt: float, notes: list[str]) -> tuple[Timeline, Timing | None]:
    """The timing by the log's clock, if it has one."""
    table, time = line.table, line.time
    if time is None or time.column in table.text:
        return line, None
    timing = clock.timing_of(table, time)
    if timing.dt and not (agrees(timing.dt, dt) or time.named or time.scale):
        # Nothing but its pace shows such a column to be the time at all.
        unit = nearest_unit(timing.dt, dt)
        if agrees(timing.dt * TIME_UNITS[unit], dt):
            notes.append(
                f"{table.label(time.column)} is taken to be the time in {unit}, which fits dt"
            )
            return measured(line._replace(time=time._replace(scale=TIME_UNITS[unit])), dt, notes)
    if agrees(timing.dt, dt):
        return line, timing
    # A coarse or uneven clock hides the pace from the commonest step, but not from the mean one.
    steady = clock.timing_of(table, time, dt)
    unbroken = len(steady.starts) <= len(timing.starts) and steady.steps.mean() < 1 + DT_TOLERANCE
    return line, steady if unbroken and agrees(steady.dt, dt) else timing


def assumed(table: Table, dt: float, time_unit: str | None, notes: list[str]) -> Timing:
    """The timing of a log that has no clock."""
    if time_unit != clock.IGNORE_TIME:
        if table.dt:
            if not agrees(table.dt, dt):
                notes.append(f"the rows are taken to be {table.dt:g} s apart, as the file states")
            dt = table.dt
        elif table.arrival_dt and abs(table.arrival_dt / dt - 1) > 0.2:
            dt = table.arrival_dt
        else:
            notes.append(
                f"no time column, so the rows are taken to be {dt:g} s apart, with none lost"
            )
    rows = np.arange(len(table.values))
    return analyse(rows.astype(np.float64), rows, dt)


def check(line: Timeline, timing: Timing, dt: float, resample: bool) -> None:
    """Raise InputError unless the pace is the model's, or is sure enough to be resampled."""
    time, own = line.time, timing.dt
    if own is None or agrees(own, dt):
        return
    doubtful = time and not time.scale and (nearest_unit(own, dt) != "s" or not time.named)
    if resample and not doubtful and can_resample(own, dt):
        return
    if time is None:
        known = f"if the rows are known to be {dt:g} s apart, pass --time-unit none"
        remedies = [_other_clock(line, dt), _ways(own, dt), known]
    else:
        counter = behaviour.counts_rows(line.table.values[:, time.column])
        fits = not counter and agrees(own * TIME_UNITS[nearest_unit(own, dt)], dt)
        remedies = ["" if fits else _other_clock(line, dt), *_units(line, time, timing, dt)]
    if any("set dt" in text for text in remedies):
        remedies.append("discrete matrices must be worked out again for a new dt")
    by = (
        f"by {line.table.label(time.column)}, "
        if time
        else "as the file states, " * bool(line.table.dt)
    )
    raise InputError(
        f"{by}the log's sample time is {own:.4g} s, but the model's is {dt:.4g} s. "
        + ". ".join(text[0].upper() + text[1:] for text in remedies if text)
    )


def _ways(own: float, dt: float, option: str = "") -> str:
    """What to do about a true sample time of `own`, which it takes `option` to read."""
    if agrees(own, dt):
        return f"pass {option}"
    change = f"set dt = {own:.4g} in the plant file{f' and pass {option}' * bool(option)}"
    both = f"pass {option} --resample".replace("  ", " ")
    return f"{both}, or {change}" if can_resample(own, dt) else change


def _units(line: Timeline, time: Clock, timing: Timing, dt: float) -> list[str]:
    """A remedy for each thing that the clock might count, likeliest first."""
    own = timing.dt or dt
    step = own / (time.scale or 1.0)
    unit = nearest_unit(step, dt)
    scaled = step * TIME_UNITS[unit]
    other = f"if its times are in {unit}, {_ways(scaled, dt, f'--time-unit {unit}')}"
    if time.scale:
        mislabelled = agrees(scaled, dt) and time.column not in line.table.stamps
        return [other if mislabelled else _ways(own, dt)]

    remedies = []
    if behaviour.counts_rows(line.table.values[:, time.column]):
        whole = timing.steps.max() == 1 and len(timing.starts) == 1 and line.late is None
        whole = whole and not len(timing.duplicates)
        option = "none" if whole else f"{dt:g}"
        remedies.append(f"if it only counts samples that are dt apart, pass --time-unit {option}")
    if unit != "s":
        remedies.append(other)
    if unit == "s" or (can_resample(own, dt) and not agrees(scaled, dt)):
        whole = not (timing.time % 1).any()
        if unit == "s" and whole:
            remedies.append(f"if its times are in ms, {_ways(step / 1e3, dt, '--time-unit ms')}")
        seconds = _ways(own, dt, "--time-unit s" * (unit != "s" or not time.named))
        remedies.append(f"if they are in seconds, {seconds}" if remedies else seconds)
    if not time.named:
        remedies.append(
            f"if it counts other ticks, pass the seconds in one, as in --time-unit {dt / step:.4g}"
        )
        remedies.append("if it is no clock, and the rows are dt apart, pass --time-unit none")
    return remedies


def _other_clock(line: Timeline, dt: float) -> str:
    """The remedy, if another column keeps the model's pace."""
    restarts = behaviour.falls(line.table.values[:, line.time.column]) if line.time else 0
    for column in line.spare:
        other, values = clock.of(line.table, column), line.table.values[:, column]
        if (
            column >= line.table.width
            or not behaviour.advances(values)
            or behaviour.counts_rows(values)
        ):
            continue
        if behaviour.falls(values) > restarts + 1:
            continue  # the fraction of a second, say
        step = median_step(values)
        unit = nearest_unit(step, dt)
        if agrees(step * (other.scale or TIME_UNITS[unit]), dt):
            option = f" and pass --time-unit {unit}" * (not other.scale and unit != "s")
            return (
                f"if {line.table.label(column)} is the time, put time = {column + 1} under "
                f"[columns]{option}"
            )
    return ""


def is_too_many(dropped: int, total: int) -> bool:
    return dropped > max(5, _MAX_SHARE_DROPPED * total)


def torn(table: Table) -> str | None:
    """Why too many of the file's lines would be passed over, if they would."""
    counts, rows = table.passed_over.counts, len(table.values)
    lines = counts[TORN] + max(counts[TEXT] - min(len(table.preamble), _FREE_TEXT_LINES), 0)
    if not is_too_many(lines, rows + lines):
        return None
    return (
        f"too much would be passed over, beside {rows} rows: {table.passed_over.describe()}. "
        "Give every line the same columns, or split the file"
    )


def refusal(line: Timeline, timing: Timing | None, dt: float | None = None) -> str | None:
    """Why the time cannot be read, or too much of the file would be dropped, if so."""
    table, time, rows = line.table, line.time, len(line.table.values)
    if reason := torn(table):
        return reason
    if time and time.column in table.text:
        return (
            f"the time column holds text such as {table.text[time.column]!r:.60}. Save it as "
            "seconds or ISO stamps. If the rows are known to be dt apart, pass --time-unit none"
        )
    if time is None or timing is None:
        return None
    faults = [untimed_rows(table, timing), timing.duplicates, timing.out_of_order, timing.restarts]
    lost = np.sort(np.concatenate(faults))
    if not is_too_many(len(lost), rows):
        return None
    remedy = (dt and _other_clock(line, dt)) or _poor_clock(line, time, dt)
    return (
        f"{len(lost)} of {rows} rows have a time that is absent, repeated or backwards "
        f"({table.where(lost)}). {remedy[0].upper()}{remedy[1:]}"
    )


def _poor_clock(line: Timeline, time: Clock, dt: float | None) -> str:
    """The remedy for a clock that is coarse, sparse or out of order, by its mean pace."""
    values = line.table.values[:, time.column]
    rows = np.flatnonzero(np.abs(values) < 1e30)
    steps = np.diff(values[rows])
    if np.count_nonzero(steps < 0) > 0.05 * len(steps):
        return "Sort the rows by time; or if that column is not the time, rename it"
    ticks = rows[1:][steps != 0]
    if len(ticks) < 2:
        return "Log a finer clock. If the rows are known to be dt apart, pass --time-unit none"
    tick, per_tick = median_step(values[ticks]), np.diff(ticks)
    step = float(values[ticks[-1]] - values[ticks[0]]) / (ticks[-1] - ticks[0])
    drift = values[ticks] - step * ticks
    copies = (line.table.values[1:] == line.table.values[:-1]).all(axis=1).mean()
    if copies > 0.9 * (1 - 1 / per_tick.mean()) > 0.1:
        return "Remove the rows that repeat the one before"
    if step <= 0 or np.ptp(drift) > max(3 * step, tick / 2) or line.late is not None:
        return "Nor are the rows evenly spaced. Log a finer clock, or split the file at its gaps"
    own = step * (time.scale or (TIME_UNITS[nearest_unit(step, dt)] if dt else 1.0))
    if dt and abs(own / dt - 1) <= DT_TOLERANCE + 1 / per_tick.sum():
        return "They keep the model's pace on average, so pass --time-unit none"
    return (
        f"They are {own:.4g} s apart on average. If each is a whole sample, set dt = {own:.4g} in "
        "the plant file and pass --time-unit none"
    )
