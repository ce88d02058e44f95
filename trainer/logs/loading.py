"""From a file or arrays to Samples that match a model."""

import os
import re
from collections.abc import Iterable
from typing import Literal

import numpy as np

from qnnobs.runtime import columns, sources
from qnnobs.runtime.arrays import Array
from qnnobs.runtime.errors import InputError, located, warn
from qnnobs.runtime.files import FilePath
from qnnobs.runtime.limits import DT_TOLERANCE
from qnnobs.runtime.model import Model
from qnnobs.runtime.sources import Source
from qnnobs.trainer.logs import clock, gridding
from qnnobs.trainer.logs.formats import read_table
from qnnobs.trainer.logs.log import Log, Samples, from_arrays, hold_inputs
from qnnobs.trainer.logs.table import Table
from qnnobs.trainer.logs.timing import Timing, analyse

Logs = FilePath | Log | Iterable[FilePath | Log]
References = Literal["required", "optional", "unused"]


def load_all(
    logs: Logs,
    model: Model,
    *,
    time_unit: str | None = None,
    resample: bool = False,
    references: References = "unused",
) -> list[Samples]:
    """Read each log, and warn of what was passed over. Raises InputError, naming the log."""
    clock.check_time_unit(time_unit)
    many = isinstance(logs, Iterable) and not isinstance(logs, str)
    loaded = []
    for i, log in enumerate(logs if many else [logs], 1):  # type: ignore[arg-type]
        if isinstance(log, Log):
            with located(f"log {i}"):
                loaded.append(from_arrays(log, model, f"log {i}"))
        elif isinstance(log, str | os.PathLike):
            with located(log):
                loaded.append(_from_file(log, model, time_unit, resample, references))
        else:
            raise InputError(f"log {i} is a {type(log).__name__}. Pass a path or qnnobs.Log(u, y)")
    if not loaded:
        raise InputError("there are no logs. Give at least one")
    for state in model.references if references == "required" else []:
        if not any(np.isfinite(log.references.get(state, np.nan)).any() for log in loaded):
            column = model.references[state]
            needs, table = f"column {column!r}", "[references]"
            if isinstance(column, str) and column in model.signals:
                needs, table = f"{column} = {model.signals[column]!r:.80}", "[signals]"
            raise InputError(
                f"no log has values for the reference {state!r} ({needs}). "
                f"{loaded[0].name} has: {loaded[0].contents}. Correct it under {table}, "
                "or remove it"
            )
    return loaded


def _from_file(
    path: FilePath, model: Model, time_unit: str | None, resample: bool, references: References
) -> Samples:
    table = read_table(path)
    time, signals = sources.locate(model, table.names, table.units)
    wanted = references != "unused"
    referenced = sources.locate_references(model, table.names, signals) if wanted else {}
    read = [*signals.items(), *referenced.items()]
    used = [column for _, source in read for column in source.places]
    notes = [] if any(table.names) else _check_positions(table, model, time, used)
    values = _values(table, read, notes)

    time = clock.usable(table, time, time_unit)
    timing = None if time is None else _measured_timing(table, time, time_unit, model.dt)
    if reason := clock.heavy_loss(table, timing):
        raise InputError(reason)
    notes += clock.remarks(table, timing)
    timing = timing or _assumed_timing(table, model, time_unit, notes)
    if not (resample or _agrees(timing.dt, model.dt)):
        raise InputError(_disagreement(timing.dt or 0, model.dt, time is not None))

    values = values[timing.rows] if len(timing.rows) < len(values) else values
    m, p = model.m, model.p
    if np.isnan(values[:, m : m + p]).all():
        name = model.outputs[0]
        raise InputError(
            f"[signals] {name} is missing or undefined on every row. Check it against its columns"
            if signals[name].formula
            else f"the column for {name!r} is empty. Check [columns], or log it"
        )
    if missing := np.count_nonzero(np.isnan(values[:, :m])):
        values[:, :m] = hold_inputs(values[:, :m], model.inputs)
        notes.append(f"{missing} missing input value(s) held at the value before")
    for name, missing in zip(
        model.outputs, np.isnan(values[:, m : m + p]).sum(axis=0), strict=True
    ):
        notes += [f"{missing} missing value(s) of {name!r}"] * bool(missing)

    periods = np.r_[model.output_periods, [_period(model, state) for state in referenced]]
    grid = (
        gridding.resampled(timing, values, model, periods)
        if resample
        else gridding.filled(timing, values, model)
    )
    for note in notes:
        warn(f"{path}: {note}")
    u, y, measured = np.hsplit(grid.values, [m, m + p])
    return Samples(
        str(path),
        grid.time,
        u,
        y,
        dict(zip(referenced, measured.T, strict=True)),
        grid.recorded,
        grid.starts,
        columns.listing(table.names),
        np.where(grid.recorded, table.lines[timing.rows[grid.origins]], 0),
        f"near {table.place}" if resample else table.place,
    )


def _period(model: Model, state: str) -> float:
    """A reference wraps as its state does, or as the output that it is."""
    outputs = dict(zip(model.outputs, model.output_periods, strict=True))
    own = model.state_periods[model.states.index(state)]
    return float(own or outputs.get(str(model.references[state]), 0))


def _check_positions(table: Table, model: Model, time: int | None, used: list[int]) -> list[str]:
    """Refuse to read columns by position where that is likely to be wrong."""
    signals = (*model.inputs, *model.outputs)
    if all(name in model.formulas or isinstance(model.columns.get(name), int) for name in signals):
        return []
    wanted = {columns.folded(name) for name in ("time", *signals)}
    for number, line in table.preamble:
        if len(wanted & {columns.folded(word) for word in re.findall(r"\w+", line)}) > 1:
            raise InputError(
                f"line {number} looks like a header, but does not give one name to each of the "
                f"{len(table.names)} columns. Mend it, or give positions under [columns]"
            )
    if time is None and clock.looks_like_time(table.values[:, 0]):
        raise InputError(
            f"column 1 looks like the time, which leaves too few for {', '.join(signals)}. "
            "Add a header, or give positions under [columns]"
        )
    if unused := len(table.names) - len({*used, time} - {None}):
        return [f"no header, so read as time, {', '.join(signals)}, with {unused} column(s) unused"]
    return []


def _values(table: Table, read: list[tuple[str, Source]], notes: list[str]) -> Array:
    used = {column: name for name, source in read for column in source.places}
    for column, name in used.items():
        if column in table.text or column in table.stamps:
            example = table.text.get(column, "a time of day")
            raise InputError(
                f"column {column + 1}, for {name!r}, holds text such as {example!r:.60}. "
                "Save it as plain numbers, or choose another under [columns]"
            )
    values = np.empty((len(table.values), len(read)), order="F")
    for i, (_, source) in enumerate(read):
        values[:, i] = source.of(table.values[:, source.places])
    # The other cells of a line with an unreadable one may be torn too.
    rows = np.array(
        sorted({row for column in used for row in table.unreadable.get(column, [])}), np.intp
    )
    if len(rows):
        found = f"{len(rows)} row(s) with text in place of a number, at {clock.where(table, rows)}"
        if clock.is_too_many(len(rows), len(values)):
            raise InputError(f"{found}. Write numbers one way, and leave missing ones empty")
        values[rows] = np.nan
        notes.append(f"{found}: taken as missing")
    return values


def _measured_timing(table: Table, column: int, time_unit: str | None, dt: float) -> Timing:
    timing = clock.timing_of(table, column, time_unit)
    if _agrees(timing.dt, dt):
        return timing
    # A coarse or uneven clock hides the pace from the commonest step, but not from the mean one.
    steady = clock.timing_of(table, column, time_unit, dt)
    unbroken = len(steady.starts) <= len(timing.starts) and steady.steps.mean() < 1 + DT_TOLERANCE
    return steady if unbroken and _agrees(steady.dt, dt) else timing


def _assumed_timing(table: Table, model: Model, time_unit: str | None, notes: list[str]) -> Timing:
    dt = model.dt
    if time_unit != clock.IGNORE_TIME:
        if table.dt:
            dt = table.dt
        elif table.arrival_dt and abs(table.arrival_dt / dt - 1) > 0.2:
            dt = table.arrival_dt
        else:
            notes.append(
                f"no time column, so the rows are taken to be {dt:g} s apart, with none lost"
            )
    rows = np.arange(len(table.values))
    return analyse(rows.astype(np.float64), rows, dt)


def _agrees(measured: float | None, dt: float) -> bool:
    return measured is None or abs(measured / dt - 1) <= DT_TOLERANCE


def _disagreement(measured: float, dt: float, timed: bool) -> str:
    remedy = f"Set dt = {measured:.4g} in the plant file, or pass --resample"
    for unit, scale in clock.TIME_UNITS.items():
        if timed and _agrees(measured * scale, dt):
            remedy = f"If its times are in {unit}, pass --time-unit {unit}; otherwise correct dt"
    if timed and _agrees(measured, 1) and "--time-unit" not in remedy:
        remedy += ". If the column only counts rows, pass --time-unit none"
    return f"the log's sample time is {measured:.4g} s, but the model's is {dt:.4g} s. {remedy}"
