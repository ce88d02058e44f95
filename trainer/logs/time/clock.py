"""Which column is the time, by its name, its unit and how it behaves; and reading it."""

import math
import re
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.columns import find_time, is_unit, seconds_per, stated_time_scale
from qnnobs.runtime.common.errors import InputError
from qnnobs.trainer.logs.table import Table
from qnnobs.trainer.logs.time import coarse, column_checks
from qnnobs.trainer.logs.time.column_checks import LEADING_ROWS
from qnnobs.trainer.logs.time.timing import Timing, analyse

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
IGNORE_TIME = "none"
_FASTEST = 9e-5  # s; a column in microseconds that rises by less is a setting being swept
_TIME_WORDS = r"time|stamp|elapsed|clock|millis|micros|zeit|temps|tiempo|tijd"
_HINTS = r"^(?:ticks?|ts)$"  # which an encoder or a temperature may be called too
_OTHER_WORDS = (
    r"dist|pos|angle|theta|odo|enc|count|index|frame|packet|sample|seq|step|ramp|freq|setp|temp"
    r"|^(?:id|ref|revs?)$"
)


class Clock(NamedTuple):
    column: int
    scale: float | None  # seconds to a count, if the file or the user says
    named: bool = True  # False if only a part of its name, or its behaviour, suggests it


def unit_scale(time_unit: str | None) -> float | None:
    """Seconds to a count, if --time-unit gives them. Raises InputError if it is not a unit."""
    if time_unit is None or time_unit == IGNORE_TIME:
        return None
    with suppress(ValueError, TypeError):
        if 1e-15 <= (scale := TIME_UNITS.get(time_unit) or float(time_unit)) <= 1e9:
            return scale
    raise InputError(
        f"unknown time unit {time_unit!r}. Use s, ms, us, ns, none or the seconds in one count"
    )


def _words(name: str) -> list[str]:
    return re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[^\W\d_]+", name[:300])


def _has(pattern: str, name: str) -> bool:
    return any(re.search(pattern, word.casefold()) for word in _words(name))


def _stated_scale(name: str, unit: str) -> float | None:
    return stated_time_scale("" if name == "h" else name, unit)  # a height, not hours


def names_a_time(name: str, unit: str) -> bool:
    """Whether a header has the name of a time, its unit, or a word such as "stamp" in it."""
    hinted = _has(f"{_TIME_WORDS}|{_HINTS}", name) or ("t" in _words(name) and not is_unit(unit))
    return hinted or bool(_stated_scale(name, unit)) or find_time([name], [unit]) is not None


def _scale(table: Table, column: int) -> float | None:
    name, unit = table.names[column], table.units[column]
    if column in table.stamps:
        return 1.0
    if stated := _stated_scale(name, unit):
        return stated
    *rest, last = _words(name) or [""]  # as in sysTimeMs
    timed = rest and _has(f"{_TIME_WORDS}|{_HINTS}", name) and not is_unit(unit)
    return seconds_per(last) if timed and len(last) > 1 else None


def _leading_rows(table: Table) -> tuple[Array, Array]:
    """The first rows; and of them, those of one signal, in case each has rows of its own."""
    first = table.values[:LEADING_ROWS]
    filled = ~np.isnan(first)
    counts = filled.sum(axis=0)
    sparse = np.where(counts < 0.8 * len(first), counts, 0)
    return first, first[filled[:, sparse.argmax()]] if sparse.any() else first[:0]


def candidates(table: Table, taken: Collection[int] = ()) -> list[Clock]:
    """The columns that rise and whose name, unit or stamps say that they hold a time."""
    found, probes = [], _leading_rows(table)
    for i, (name, unit) in enumerate(zip(table.names, table.units, strict=True)):
        scale, named = _scale(table, i), find_time([name], [unit]) is not None
        if i in taken or not (scale or names_a_time(name, unit)):
            continue
        counter = not (scale or named) and column_checks.counts_rows(probes[0][:, i])
        if any(column_checks.advances(probe[:, i]) for probe in probes) and not counter:
            found.append(Clock(i, scale, bool(named or scale)))
    return found


def steadily_rising_columns(table: Table, taken: Collection[int] = ()) -> list[int]:
    """The columns that rise steadily, and have no unit of anything else."""
    probes = _leading_rows(table)
    return [
        i
        for i, unit in enumerate(table.units)
        if i not in taken and (_scale(table, i) or not is_unit(unit))
        if any(column_checks.is_steady(probe[:, i]) for probe in probes)
    ]


def of(table: Table, column: int) -> Clock:
    return Clock(column, _scale(table, column))


def in_unit(table: Table, time: Clock, time_unit: str | None) -> Clock:
    """The clock with the unit that the user gave, which stamps do not need."""
    scale = None if time.column in table.stamps else unit_scale(time_unit)
    return time._replace(scale=scale or time.scale)


def find(
    table: Table,
    taken: Collection[int] = (),
    named: int | None = None,
    *,
    dt: float | None = None,
    time_unit: str | None = None,
) -> Clock | None:
    """The time: a plain name, then a unit, stamps or a telling word, and last behaviour alone.

    `taken` are the columns of signals. Of them, only `named` can be the time as well. A column
    that could be something else must also have a clock's pace, unless the user gave a `time_unit`.
    """
    if named is None:
        named = find_time(table.names, table.units, taken)
    if named is not None and table.partial and _is_occasional(table, named):
        taken, named = {*taken, named}, None
    first = table.values[:LEADING_ROWS]
    opening = 0 if 0 in table.stamps else table.lead
    if (
        not any(table.names)
        and opening not in taken
        and column_checks.may_be_time(first[:, opening])
    ):
        named = opening

    def is_plausible(time: Clock) -> bool:
        return bool(time_unit) or _is_plausible_time(table, time, dt)

    labelled = list(filter(is_plausible, candidates(table, set(taken) - {named})))
    if named is not None:
        rises = any(column_checks.advances(probe[:, named]) for probe in _leading_rows(table))
        absent = named not in table.text and np.isnan(table.values[:, named]).all()
        if rises or not (labelled or absent):
            return of(table, named)
    if labelled:
        return min(labelled, key=lambda c: (c.column >= table.width, c.scale is None, c.column))
    for i, period in table.stamps.items():  # too coarse or too few to be seen to rise
        if (period or i >= table.width) and i not in taken and len(np.unique(first[:, i])) > 1:
            return of(table, i)
    # Loggers write the time first, or after a count of the rows or some settings.
    for i, values in enumerate(first.T):
        if np.isnan(values).mean() > 0.5 or column_checks.counts_rows(values):
            continue
        fits = i in steadily_rising_columns(table, taken) and not _has(_OTHER_WORDS, table.names[i])
        time = Clock(i, None, not any(table.names))
        return time if fits and is_plausible(time) else None
    return None


def find_coarse(table: Table, taken: Collection[int] = ()) -> Clock | None:
    """Where `find` sees no time: a column with a telling word, which stands still for some rows."""
    for i, name in enumerate(table.names):
        values = table.values[:, i]
        # Among the signals, "dwell_time" is more likely a setting that is being swept.
        told = _has(_TIME_WORDS, name if i == 0 else "".join(_words(name)[:1]))
        if i in taken or table.dt or table.partial or not (told or (i == 0 and _scale(table, 0))):
            continue
        full = np.isnan(values).mean() < 0.2
        if full and not column_checks.advances(values) and coarse.ticks_steadily(values):
            return Clock(i, scale := _scale(table, i), bool(scale))
    return None


def _is_plausible_time(table: Table, time: Clock, dt: float | None) -> bool:
    """Whether a rising column is the time, and not an encoder's count or a swept pulse width."""
    name, unit = table.names[time.column], table.units[time.column]
    if table.stamps.get(time.column) or time.column >= table.width:
        return True
    if find_time([name], [unit]) is not None:
        return True
    probes = [probe[:, time.column] for probe in _leading_rows(table)]
    steps = [
        column_checks.mean_step(x)
        for x in probes
        if column_checks.advances(x) and column_checks.falls(x) < 2 + 0.06 * len(x)
    ]
    if not steps or (time.column > 0 and _is_occasional(table, time.column)):
        return False
    if table.dt and not time.scale:  # what the file states counts for more than a guess
        return any(_is_near(step, table.dt, 1.02) for step in steps)
    if _has(_TIME_WORDS, name) or (time.scale and time.column == 0):
        return True
    if time.scale:
        return max(steps) * time.scale > min(_FASTEST, (dt or math.inf) / 2)
    return any(column_checks.is_round(step) or (dt and _is_near(step, dt, 1.1)) for step in steps)


def _is_occasional(table: Table, column: int) -> bool:
    """Whether few samples have the column, as with a status line's time, or a GPS fix's."""
    filled = ~np.isnan(table.values[:LEADING_ROWS, : table.width])
    counts = filled[: len(filled) - filled[::-1, column].argmax()].sum(axis=0)
    return bool(counts[column] * 4 < counts.max())


def nearest_unit(step: float, dt: float) -> str:
    """The unit in which a step of so many counts comes nearest to dt."""
    return min(TIME_UNITS, key=lambda unit: abs(math.log(step) + math.log(TIME_UNITS[unit] / dt)))


def _is_near(step: float, dt: float, factor: float) -> bool:
    return 1 / factor <= step * TIME_UNITS[nearest_unit(step, dt)] / dt <= factor


def timing_of(table: Table, time: Clock, dt: float | None = None) -> Timing:
    """Study the times. Stamps count from the first. Raises InputError if there are none."""
    raw = table.values[:, time.column]
    rows = np.flatnonzero(np.abs(raw) < 1e30)
    if not len(rows):
        raise InputError("no time is below 1e30. Check the time column")
    raw = raw[rows]
    if time.column in table.stamps:
        return analyse(np.round(raw - raw[0], 7), rows, 1.0, period_of(table, time), dt)
    return analyse(raw, rows, time.scale or 1.0, math.inf, dt)


def period_of(table: Table, time: Clock) -> float:
    return table.stamps.get(time.column) or math.inf
