"""Holding a log's pace against the model's, and saying what will mend a log that is refused.

A remedy is offered only where the times themselves show that it gives the right result.
"""

import numpy as np

from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import DT_TOLERANCE
from qnnobs.trainer.logs.table import TEXT, TORN, Table
from qnnobs.trainer.logs.time import clock, coarse, column_checks
from qnnobs.trainer.logs.time.clock import TIME_UNITS, Clock, nearest_unit
from qnnobs.trainer.logs.time.gridding import can_resample
from qnnobs.trainer.logs.time.timeline import Timeline, about_rate, untimed_rows
from qnnobs.trainer.logs.time.timing import Timing, analyse, median_step, unwrapped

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
    if (even := by_mean_pace(line, timing, dt, notes)) is not timing:
        return line, even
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


def by_mean_pace(line: Timeline, timing: Timing, dt: float | None, notes: list[str]) -> Timing:
    """Even times in place of `timing`, if the clock is too coarse and its mean pace fits any dt."""
    table, time, repeats = line.table, line.time, timing.duplicates
    # A time that a few rows repeat once is a fault of those rows, and not of the clock.
    rounded = np.count_nonzero(np.diff(repeats) == 1) > max(5, len(repeats) / 2)
    if not (time and (rounded or is_too_many(len(repeats), len(table.values)))):
        return timing
    found = _mean_pace(line, time)
    if not (found and found.even) or (not dt and _repeats_rows(table, time)):
        return timing
    unit = nearest_unit(found.step, dt) if dt and not time.named else "s"
    scale = time.scale or TIME_UNITS[unit]
    if dt and not _keeps_pace(found, scale, dt):
        return timing
    step = found.step * scale
    notes.append(
        f"{table.label(time.column)} is too coarse to time each row, so the rows are taken to be "
        f"evenly spaced at its mean pace of {step:.4g} s, which it keeps to "
        f"{max(found.wander * scale, step):.2g} s"
    )
    rows = np.arange(len(table.values))
    start = 0.0 if time.column in table.stamps else found.start * scale
    return analyse(start + rows * (step if agrees(step, dt or step) else dt or step), rows, 1.0)


def _mean_pace(line: Timeline, time: Clock) -> coarse.MeanPace | None:
    values = line.table.values[:, time.column].copy()
    known = np.abs(values) < 1e30
    values[known] = unwrapped(values[known], clock.period_of(line.table, time))
    found = coarse.mean_pace(values)
    return found and found._replace(even=found.even and line.late is None)


def _keeps_pace(found: coarse.MeanPace, scale: float, dt: float) -> bool:
    return abs(found.step * scale / dt - 1) <= DT_TOLERANCE + 1 / found.rows


def _repeats_rows(table: Table, time: Clock) -> bool:
    """Whether nearly every row that repeats a time repeats all the rest too."""
    same = table.values[1:] == table.values[:-1]
    return bool(same.all(axis=1).mean() > 0.9 * same[:, time.column].mean() > 0.1)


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
    if timing.changes_rate and not resample:
        raise InputError(
            f"{about_rate(line.table, timing)}. Pass --resample, or split the file where it changes"
        )
    if own is None or agrees(own, dt):
        return
    doubtful = time and not time.scale and (nearest_unit(own, dt) != "s" or not time.named)
    if resample and not doubtful and can_resample(own, dt):
        return
    if time is None:
        known = f"if the rows are known to be {dt:g} s apart, pass --time-unit none"
        remedies = [_other_clock_remedy(line, dt), _sample_time_remedy(own, dt), known]
    else:
        counter = column_checks.counts_rows(line.table.values[:, time.column])
        fits = not counter and agrees(own * TIME_UNITS[nearest_unit(own, dt)], dt)
        remedies = [
            "" if fits else _other_clock_remedy(line, dt),
            *_unit_remedies(line, time, timing, dt),
        ]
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


def _sample_time_remedy(own: float, dt: float, option: str = "") -> str:
    """What to do about a true sample time of `own`, which it takes `option` to read."""
    if agrees(own, dt):
        return f"pass {option}"
    change = f"set dt = {own:.4g} in the plant file{f' and pass {option}' * bool(option)}"
    both = f"pass {option} --resample".replace("  ", " ")
    return f"{both}, or {change}" if can_resample(own, dt) else change


def _unit_remedies(line: Timeline, time: Clock, timing: Timing, dt: float) -> list[str]:
    """A remedy for each thing that the clock might count, likeliest first."""
    own = timing.dt or dt
    step = own / (time.scale or 1.0)
    unit = nearest_unit(step, dt)
    scaled = step * TIME_UNITS[unit]
    other = f"if its times are in {unit}, {_sample_time_remedy(scaled, dt, f'--time-unit {unit}')}"
    if time.scale:
        mislabelled = agrees(scaled, dt) and time.column not in line.table.stamps
        return [other if mislabelled else _sample_time_remedy(own, dt)]

    remedies = []
    if column_checks.counts_rows(line.table.values[:, time.column]):
        whole = timing.steps.max() == 1 and len(timing.starts) == 1 and line.late is None
        whole = whole and not len(timing.duplicates)
        option = "none" if whole else f"{dt:g}"
        remedies.append(f"if it only counts samples that are dt apart, pass --time-unit {option}")
    if unit != "s":
        remedies.append(other)
    if unit == "s" or (can_resample(own, dt) and not agrees(scaled, dt)):
        whole = not (timing.time % 1).any()
        if unit == "s" and whole:
            remedies.append(
                f"if its times are in ms, {_sample_time_remedy(step / 1e3, dt, '--time-unit ms')}"
            )
        seconds = _sample_time_remedy(own, dt, "--time-unit s" * (unit != "s" or not time.named))
        remedies.append(f"if they are in seconds, {seconds}" if remedies else seconds)
    if not time.named:
        remedies.append(
            f"if it counts other ticks, pass the seconds in one, as in --time-unit {dt / step:.4g}"
        )
        remedies.append("if it is no clock, and the rows are dt apart, pass --time-unit none")
    return remedies


def _other_clock_remedy(line: Timeline, dt: float) -> str:
    """The remedy, if another column keeps the model's pace."""
    restarts = column_checks.falls(line.table.values[:, line.time.column]) if line.time else 0
    for column in line.spare:
        other, values = clock.of(line.table, column), line.table.values[:, column]
        if (
            column >= line.table.width
            or not column_checks.advances(values)
            or column_checks.counts_rows(values)
        ):
            continue
        if column_checks.falls(values) > restarts + 1:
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


def too_many_bad_lines(table: Table) -> str | None:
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
    if reason := too_many_bad_lines(table):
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
    remedy = (dt and _other_clock_remedy(line, dt)) or _bad_clock_remedy(line, time, dt)
    return (
        f"{len(lost)} of {rows} rows have a time that is absent, repeated or backwards "
        f"({table.where(lost)}). {remedy[0].upper()}{remedy[1:]}"
    )


def _bad_clock_remedy(line: Timeline, time: Clock, dt: float | None) -> str:
    """The remedy for a clock that is coarse, sparse or out of order, by its mean pace."""
    values = line.table.values[:, time.column]
    steps = np.diff(values[np.abs(values) < 1e30])
    if np.count_nonzero(steps < 0) > 0.05 * len(steps):
        return "Sort the rows by time; or if that column is not the time, rename it"
    if not (found := _mean_pace(line, time)):
        return "Log a finer clock. If the rows are known to be dt apart, pass --time-unit none"
    if _repeats_rows(line.table, time):
        return "Remove the rows that repeat the one before"
    if not found.even:
        return "Nor are the rows evenly spaced. Log a finer clock, or split the file at its gaps"
    scale = time.scale or (TIME_UNITS[nearest_unit(found.step, dt)] if dt else 1.0)
    own = found.step * scale
    if dt and _keeps_pace(found, scale, dt):
        return "They keep the model's pace on average, so pass --time-unit none"
    return (
        f"They are {own:.4g} s apart on average. If each is a whole sample, set dt = {own:.4g} in "
        "the plant file and pass --time-unit none"
    )
