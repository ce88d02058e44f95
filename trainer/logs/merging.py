"""Putting logs from separate loggers on one grid of times."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qnnobs.runtime.common import columns
from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError, located, warn
from qnnobs.runtime.common.files import FilePath
from qnnobs.runtime.common.limits import MAX_COLUMNS
from qnnobs.trainer.logs.streams import recording
from qnnobs.trainer.logs.streams.reading import read_log
from qnnobs.trainer.logs.table import Indices, Table, check_size
from qnnobs.trainer.logs.time import clock, column_checks, sample_time, stamps, timeline
from qnnobs.trainer.logs.time.alignment import Alignment, align
from qnnobs.trainer.logs.time.clock import Clock
from qnnobs.trainer.logs.time.gridding import interpolated, on_nearest_rows
from qnnobs.trainer.logs.time.timing import Timing, median_step, nearest

_MUCH_SLOWER = 2.5  # times dt
_DATED = 1e9  # s; a stream's time that is later counts from 1970


class Signal(NamedTuple):
    name: str
    time: Array  # (N,), rising, in seconds
    values: Array  # (N,), finite
    reach: float  # the longest step that is no gap; infinite if only changes are logged


@dataclass
class Source:
    """One log. `offset` is the seconds that put its times on the first log's clock."""

    path: FilePath
    signals: list[Signal]
    period: float | None  # of its stamps, if its times are that
    offset: float = 0.0
    match: tuple[str, str, Alignment] | None = None  # the columns that gave the offset, and how

    def span(self) -> tuple[float, float]:
        starts, ends = zip(*(signal.time[[0, -1]] for signal in self.signals), strict=True)
        return min(starts) + self.offset, max(ends) + self.offset

    def as_dict(self) -> dict[str, Any]:
        *names, found = self.match or (None,)
        sureness = {key: getattr(found, key, None) for key in ("error", "correlation", "margin")}
        rate = None if found is None or found.rate is None else names[found.rate]
        facts = {"log": str(self.path), "offset": self.offset, "columns": names, "rate": rate}
        return facts | sureness


class Merged(NamedTuple):
    names: list[str]
    time: Array  # (N,), by the first log's clock, or from its start if that is a date
    values: Array  # (N, columns), NaN in a gap
    sources: list[Source]


def merge(
    paths: Sequence[FilePath],
    dt: float,
    pairs: Sequence[str] = (),
    offsets: Sequence[float] = (),
    time_units: Sequence[str] = (),
    sparse: Sequence[str] = (),
    only: Sequence[str] = (),
) -> Merged:
    """Every numeric column, at times dt apart over the span that all the logs cover.

    `pairs` are "COLUMN=COLUMN" for `align`. `offsets` has one for each log after the first.
    `time_units` has one for each log, or one for all that state none. `sparse` names columns of
    the result that are not interpolated, and `only` those to keep. Raises InputError.
    """
    if not 0 < dt < math.inf:
        raise InputError(f"--dt is {dt}. Give the sample time in seconds, above zero")
    if len(time_units) not in (0, 1, len(paths)):
        raise InputError(f"give --time-unit once, or once for each of the {len(paths)} logs")
    if len(offsets) not in (0, len(paths) - 1) or not all(map(math.isfinite, offsets)):
        raise InputError("give --offset in seconds, once for each log after the first")
    sources, each = [], len(time_units) == len(paths)
    asked = [*only, *(name for pair in pairs for name in pair.split("="))] if only else None
    for i, path in enumerate(paths):
        with located(path):
            time_unit = time_units[i * each] if time_units else None
            clock.unit_scale(time_unit)
            if isinstance(log := read_log(path, asked), Table):
                sources.append(_of_table(path, log, dt, time_unit, each))
            else:
                sources.append(_of_streams(path, log, dt))
    first = sources[0]
    for source, offset in zip(sources[1:], offsets or [0.0] * len(sources), strict=False):
        # A time of day has no date, so it is taken from the day that the other log is in.
        period = min(first.period or math.inf, source.period or math.inf)
        apart = first.span()[0] - source.span()[0]
        dated = first.period and source.period and period < math.inf
        source.offset = offset + (period * round(apart / period) if dated else 0)
    placed = [first]
    for pair in pairs:
        with located(f"--align {pair}"):
            placed.append(_aligned(pair, sources, placed, dt))
    if only:
        _keep(only, sources)

    time = _grid(sources, dt)
    check_size(len(time), sum(len(source.signals) for source in sources))
    blocks = [
        np.column_stack([_sampled(signal, time - source.offset, dt) for signal in source.signals])
        for source in sources
    ]
    for source, block in zip(sources, blocks, strict=True):
        if gaps := np.count_nonzero(np.isnan(block).all(axis=1)):
            outcome = "left out" if source is first else "left empty in its columns"
            warn(f"{source.path}: {gaps} row(s) fall in its gaps, and are {outcome}")
    # Empty inputs would be held across a gap, where absent rows start a new run.
    kept = ~np.isnan(blocks[0]).all(axis=1)
    names, values = _names(sources), np.hstack(blocks)
    as_they_came = {_sparse_column(name, names[1:]) for name in sparse}
    for i, (source, signal) in enumerate((s, signal) for s in sources for signal in s.signals):
        if i in as_they_came:
            values[:, i] = on_nearest_rows(signal.time, signal.values, time - source.offset, dt)
        elif 0 < signal.reach < math.inf and (step := median_step(signal.time)) > _MUCH_SLOWER * dt:
            warn(
                f"{source.path}: {names[i + 1]!r:.60} has a reading only every {step:.3g} s, and "
                "is interpolated. Training would believe every row, and see ahead. If it is an "
                f"output, pass --sparse {names[i + 1]!r:.60}"
            )
    time = time - (first.span()[0] if first.period else 0)
    return Merged(names, time[kept], values[kept], sources)


def _keep(names: Sequence[str], sources: list[Source]) -> None:
    """Leave each log only the columns named."""
    every, kept = [signal.name for source in sources for signal in source.signals], set[str]()
    for name in names:
        alike = [other for other in every if recording.key(other) == recording.key(name)]
        if not (fits := alike or [every[i] for i in columns.fitting(name, every)]):
            raise InputError(f"--column {name!r:.200} is in no log. `qnnobs inspect` lists them")
        kept.update(fits)
    for source in sources:
        source.signals = [signal for signal in source.signals if signal.name in kept]
        if not source.signals:
            raise InputError(f"no --column is in {source.path}. Name one, or leave that log out")


def _of_streams(path: FilePath, log: recording.Recording, dt: float) -> Source:
    if len(log.columns) > MAX_COLUMNS:
        raise InputError(f"it has {len(log.columns):,} columns. Choose some with --column")
    for note in log.remarks():
        warn(f"{path}: {note}")
    signals = [
        Signal(name, time, values, math.inf if log.on_change else 1.75 * max(median_step(time), dt))
        for name, (time, values) in log.columns.items()
    ]
    return Source(path, signals, math.inf if signals[0].time[0] > _DATED else None)


def _of_table(
    path: FilePath, table: Table, dt: float, time_unit: str | None, overrides: bool
) -> Source:
    if reason := sample_time.too_many_bad_lines(table):
        raise InputError(reason)
    found = clock.find(table, time_unit=time_unit)
    table = timeline.in_whole_samples(table, found, time_unit == clock.IGNORE_TIME)
    if found is None or time_unit == clock.IGNORE_TIME:
        step = dt if time_unit == clock.IGNORE_TIME else table.dt
        if overrides and time_unit not in (clock.IGNORE_TIME, *clock.TIME_UNITS):
            step = clock.unit_scale(time_unit)
        if not step:
            raise InputError(
                "there is no time column. Add one; or pass --time-unit once for each log, with "
                "the seconds between its rows for this one"
            )
        found = Clock(len(table.names), 1.0)
        times = table.start + step * np.arange(len(table.values))
        table.values = np.column_stack([table.values, times])
        table.names, table.units, table.clocks = [*table.names, "time"], [*table.units, "s"], {}
        owners, time_unit = dict.fromkeys(range(len(table.names)), found), None
    else:
        owners = timeline.clocks_of(table, found)

    signals, notes, timings = [], list[str](), dict[tuple[Clock, bytes], Timing]()
    clocks, filled = {own.column for own in owners.values()} | table.stamps.keys(), table.filled()
    for column, own in owners.items():
        if column in table.text:
            notes.append(f"{table.label(column)} is text, and is left out")
        if column in clocks or not filled[:, column].any():
            continue
        own = clock.in_unit(table, own, time_unit if overrides or not own.scale else None)
        rows = np.flatnonzero(filled[:, column])
        if (key := (own, filled[:, column].tobytes())) not in timings:
            timings[key] = _timing(table.rearranged(rows), own, dt, notes)
        signals.append(_signal(table, column, own, rows, timings[key], dt))
    if not found.named:
        notes.append(f"{table.label(found.column)} is taken to be the time")
    if not signals:
        raise InputError("it has no column of numbers beside the time. Leave it out")
    for note in dict.fromkeys([*timeline.remarks(table, None), *notes]):
        warn(f"{path}: {note}")
    return Source(path, signals, table.stamps.get(found.column) or None)


def _timing(table: Table, time: Clock, dt: float, notes: list[str]) -> Timing:
    """The times of a signal's own rows. Raises InputError unless they are sure, and one run."""
    unusable = time.column in table.text or np.isnan(table.values[:, time.column]).all()
    timing = None if unusable else clock.timing_of(table, time)
    if timing is None or sample_time.is_too_many(
        len(table.values) - len(timing.rows), len(table.values)
    ):
        raise InputError(
            f"{table.label(time.column)} does not give each row its own time. Log a finer clock"
        )
    if len(timing.restarts):
        raise InputError(f"the time goes back at {table.where(timing.restarts)}. Split it there")
    step = timing.dt or dt
    unit = "s" if time.scale else clock.nearest_unit(step, dt)
    if unit != "s" and (step > 100 * dt or not (timing.time % 1).any()):
        raise InputError(
            f"{table.label(time.column)} has no unit, and steps of {step:.4g}. Pass "
            f"--time-unit {unit} if it is in {unit}, or --time-unit s"
        )
    if dropped := len(table.values) - len(timing.rows):
        notes.append(f"{dropped} row(s) with a time absent, repeated or out of order: passed over")
    return timing


def _signal(
    table: Table, column: int, time: Clock, rows: Indices, timing: Timing, dt: float
) -> Signal:
    name, unit = table.names[column] or f"column {column + 1}", table.units[column]
    name += f" ({unit})" * (unit not in name)
    seconds = timing.time
    if time.column in table.stamps:  # which were counted from the first; a date becomes Unix time
        start = next(t for t in table.values[rows, time.column] if t == t)
        dated = table.stamps[time.column] == math.inf
        seconds = seconds + start + dated * stamps.EPOCH.timestamp()
    # As events are, which mean nothing in between.
    occasional = len(rows) * 10 < len(table.values) and not column_checks.is_steady(seconds)
    step = max(median_step(seconds), timing.dt or 0, dt)  # as --resample has it
    return Signal(
        name, seconds, table.values[rows[timing.rows], column], 1.75 * step * (not occasional)
    )


def _aligned(pair: str, sources: list[Source], placed: list[Source], dt: float) -> Source:
    """Set the offset of the log that has one of the columns, from a placed one with the other."""
    splits = [(pair[:i].strip(), pair[i + 1 :].strip()) for i, c in enumerate(pair) if c == "="]
    if not splits:
        raise InputError("give two columns, one from each log, as in --align gyro=angle")
    waiting = [source for source in sources if not any(source is other for other in placed)]
    for left, right in (*splits, *(names[::-1] for names in splits)):
        if (known := _find(left, placed)) and (new := _find(right, waiting)):
            break
    else:
        listed = (f"{s.path} has {columns.listing([x.name for x in s.signals])}" for s in sources)
        raise InputError(
            "name a column of the first log, or of one aligned already, and one of another. "
            + "; ".join(listed)
        )
    (anchor, a), (source, b) = known, new
    found = align((a.time + anchor.offset, a.values), (b.time, b.values))
    source.offset, source.match = found.offset, (a.name, b.name, found)
    if abs(found.drift) > max(dt / 2, 3 * found.error):
        warn(
            f"{source.path}: its clock seems to drift, by {found.drift:.2g} s from the first half "
            "to the second. Merge shorter stretches"
        )
    elif found.error > dt / 2:
        warn(
            f"{source.path}: the offset is sure only to {found.error:.2g} s. Use a quicker movement"
        )
    return source


def _find(name: str, sources: list[Source]) -> tuple[Source, Signal] | None:
    for source in sources:
        names = [signal.name for signal in source.signals]
        fits = columns.fitting(name, names)
        fits = [i for i in fits if names[i] == name] or fits
        if len(fits) > 1:
            raise InputError(
                f"several columns fit: {columns.listing(names, fits)}. Spell one exactly"
            )
        if fits:
            return source, source.signals[fits[0]]
    return None


def _grid(sources: list[Source], dt: float) -> Array:
    """Times dt apart within every log's span, in step with the first log's first row."""
    starts, ends = zip(*(source.span() for source in sources), strict=True)
    first = math.ceil((max(starts) - starts[0]) / dt - 1e-3)
    last = math.floor((min(ends) - starts[0]) / dt + 1e-3)
    if last <= first:
        spans = (
            f"{s.path} covers {a:.3f} to {b:.3f} s"
            for s, a, b in zip(sources, starts, ends, strict=True)
        )
        raise InputError(
            f"the logs share less than --dt of time: {', '.join(spans)}. If their clocks differ, "
            "pass --align COLUMN=COLUMN or --offset"
        )
    check_size(last - first, 1)
    for source, start, end in zip(sources, starts, ends, strict=True):
        if (lost := end - start - (last - first) * dt) > max(0.1 * (end - start), 2 * dt):
            warn(f"{source.path}: {lost:.3g} s of it lie outside the other logs, and are left out")
    return np.asarray(starts[0] + dt * np.arange(first, last + 1), np.float64)


def _sampled(signal: Signal, at: Array, dt: float) -> Array:
    """Interpolate, but never across a gap, nor across a jump such as a wrap or a switch."""
    time, at = signal.time - signal.time[0], at - signal.time[0]
    if signal.reach == math.inf:
        changes = np.searchsorted(time, at + 1e-3 * dt)
        return np.where(changes, signal.values[changes - 1], np.nan)
    closest = nearest(time, at)
    values = interpolated(time, signal.values, at, dt, signal.reach)
    jumps = np.r_[False, np.abs(np.diff(signal.values)) > np.ptp(signal.values) / 2, False]
    across = jumps[np.searchsorted(time, at)] & (np.abs(time[closest] - at) <= signal.reach / 2)
    exact = np.abs(time[closest] - at) < 1e-3 * dt
    return np.where(exact | (across & ~np.isnan(values)), signal.values[closest], values)


def _sparse_column(name: str, names: list[str]) -> int:
    fits = [names.index(name)] if name in names else columns.fitting(name, names)
    if len(fits) != 1:
        raise InputError(f"--sparse {name!r:.60}: name exactly one of {columns.listing(names)}")
    return fits[0]


def _names(sources: list[Source]) -> list[str]:
    """Each column's own name; or if an earlier one or the time has it, its file's as well."""
    names, seen = ["time (s)"], {"time"}
    for source in sources:
        keys = [columns.folded(columns.split_unit(signal.name)[0]) for signal in source.signals]
        for signal, key in zip(source.signals, keys, strict=True):
            name = signal.name
            if key in seen or name in names:
                stem = Path(source.path).stem
                labels = (f"{stem}{f' {n}' * (n > 1)} {name}" for n in count(1))
                name = next(label for label in labels if label not in names)
                warn(f"{source.path}: {signal.name!r:.60} is taken, so it becomes {name!r:.120}")
            names.append(name)
        seen.update(keys)
    return names
