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
from qnnobs.runtime.model import Model
from qnnobs.runtime.sources import Source
from qnnobs.trainer.logs import clock, gridding, pace, timeline
from qnnobs.trainer.logs.clock import Clock
from qnnobs.trainer.logs.formats import read_table
from qnnobs.trainer.logs.log import Log, Samples, from_arrays, hold_inputs
from qnnobs.trainer.logs.table import Table
from qnnobs.trainer.logs.timeline import Timeline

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
    clock.unit_scale(time_unit)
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
    headers = _headers(table, model)
    named, signals = sources.locate(model, headers, table.units[: table.width])
    wanted = references != "unused"
    referenced = sources.locate_references(model, headers, signals) if wanted else {}
    read = [*signals.items(), *referenced.items()]
    _check_numeric(table, read)
    line = _on_one_clock(table, model, named, list(signals.values()), read, time_unit)
    table, notes = line.table, list[str]()
    values = _values(table, read, notes)
    m, p = model.m, model.p
    if np.isnan(values[:, m : m + p]).all():
        name = model.outputs[0]
        raise InputError(
            f"[signals] {name} is missing or undefined on every row. Check it against its columns"
            if signals[name].formula
            else f"the column for {name!r} is empty. Check [columns], or log it"
        )

    line, timing = pace.measured(line, model.dt, notes)
    if reason := pace.refusal(line, timing, model.dt):
        raise InputError(reason)
    notes += timeline.remarks(table, timing)
    timing = timing or pace.assumed(table, model.dt, time_unit, notes)
    pace.check(line, timing, model.dt, resample)

    values = values[timing.rows] if len(timing.rows) < len(values) else values
    if missing := np.count_nonzero(np.isnan(values[:, :m])):
        values[:, :m] = hold_inputs(values[:, :m], model.inputs)
        notes.append(f"{missing} missing input value(s) held at the value before")
    for name, missing in zip(
        model.outputs, np.isnan(values[:, m : m + p]).sum(axis=0), strict=True
    ):
        notes += [f"{missing} missing value(s) of {name!r}"] * bool(missing)

    periods = np.r_[model.output_periods, [_period(model, state) for state in referenced]]
    places = [source.places[0] if source.places else 0 for _, source in read]
    late = None if line.late is None else line.late[:, places][timing.rows]
    grid = (
        gridding.resampled(timing, values, model, periods, late)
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
        columns.listing(table.names[: table.width]),
        np.where(grid.recorded, table.lines[timing.rows[grid.origins]], 0),
        f"near {table.place}" if resample else table.place,
    )


def _period(model: Model, state: str) -> float:
    """A reference wraps as its state does, or as the output that it is."""
    outputs = dict(zip(model.outputs, model.output_periods, strict=True))
    own = model.state_periods[model.states.index(state)]
    return float(own or outputs.get(str(model.references[state]), 0))


def _headers(table: Table, model: Model) -> list[str]:
    """The columns' names, with a shorter one wherever only that fits what the model asks for."""
    headers = table.names[: table.width]
    read = (word for formula in model.formulas.values() for word in formula.sources)
    words = (*model.inputs, *model.outputs, *read, *model.references.values(), "time")
    for word in (model.columns.get(word, word) for word in map(str, words)):
        if isinstance(word, str) and not columns.fitting(word, table.names):
            for i, others in table.other_names.items():
                if i < len(headers) and (fits := columns.fitting(word, others)):
                    headers[i] = others[fits[0]]
    return headers


def _on_one_clock(
    table: Table,
    model: Model,
    named: int | None,
    signals: list[Source],
    read: list[tuple[str, Source]],
    time_unit: str | None,
) -> Timeline:
    """`named` is the column that the plant file, a plain name or its position gives as the time."""
    headed, column = any(table.names), model.columns.get("time")
    chosen = named is not None and (isinstance(column, int) or (headed and bool(column)))
    wanted = [i for _, source in read for i in source.places]
    known = (*model.states, *map(str, model.references.values()))
    taken = {*wanted, *(i for name in known for i in columns.fitting(name, table.names))}
    if chosen and named is not None:
        time: Clock | None = clock.of(table, named)
    else:
        time = clock.find(table, taken, named if headed else None)
    if not headed:
        table.notes += _check_positions(table, model, named, time, wanted, time_unit)
    column = time.column if time else None
    pacing = [i for source in signals for i in source.places if i != column]
    wanted = [i for i in wanted if i != column]
    return timeline.arrange(
        table, time, pacing, wanted, time_unit, dt=model.dt, taken=taken, sole=chosen
    )


def _check_positions(
    table: Table,
    model: Model,
    first: int | None,
    time: Clock | None,
    used: list[int],
    time_unit: str | None,
) -> list[str]:
    """Refuse to read columns by position where that is likely to be wrong."""
    signals = (*model.inputs, *model.outputs)
    if all(name in model.formulas or isinstance(model.columns.get(name), int) for name in signals):
        return []
    wanted = {columns.folded(name) for name in ("time", *signals)}
    for number, line in table.preamble:
        if len(wanted & {columns.folded(word) for word in re.findall(r"\w+", line)}) > 1:
            raise InputError(
                f"line {number} looks like a header, but does not give one name to each of the "
                f"{table.width} columns. Mend it, or give positions under [columns]"
            )
    remedy, listed = "Add a header, or give positions under [columns]", ", ".join(signals)
    if first is None and clock.is_steady(table.values[:, 0]):
        raise InputError(
            f"column 1 looks like the time, which leaves too few for {listed}. {remedy}"
        )
    blank = first is None or (first not in table.text and np.isnan(table.values[:, first]).all())
    if not blank and (time is None or time.column != first) and time_unit != clock.IGNORE_TIME:
        raise InputError(
            f"there is no header and column 1 is no clock, so it is unclear which of the "
            f"{table.width} columns are {listed}. {remedy}"
        )
    if unused := table.width - len({*used, first} - {None}):
        return [f"no header, so read as time, {listed}, with {unused} column(s) unused"]
    return []


def _check_numeric(table: Table, read: list[tuple[str, Source]]) -> None:
    for column, name in ((i, name) for name, source in read for i in source.places):
        if column in table.text or column in table.stamps:
            example = table.text.get(column, "a time of day")
            raise InputError(
                f"column {column + 1}, for {name!r}, holds text such as {example!r:.60}. "
                "Save it as plain numbers, or choose another under [columns]"
            )


def _values(table: Table, read: list[tuple[str, Source]], notes: list[str]) -> Array:
    used = {column for _, source in read for column in source.places}
    values = np.empty((len(table.values), len(read)), order="F")
    for i, (_, source) in enumerate(read):
        values[:, i] = source.of(table.values[:, source.places])
    # The other cells of a line with an unreadable one may be torn too.
    rows = np.array(
        sorted({row for column in used for row in table.unreadable.get(column, [])}), np.intp
    )
    if len(rows):
        found = f"{len(rows)} row(s) with text in place of a number, at {table.where(rows)}"
        if pace.is_too_many(len(rows), len(values)):
            raise InputError(f"{found}. Write numbers one way, and leave missing ones empty")
        values[rows] = np.nan
        notes.append(f"{found}: taken as missing")
    return values
