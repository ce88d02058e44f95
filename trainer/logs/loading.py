"""From a file or arrays to Samples that match a model."""

import os
from collections.abc import Iterable
from typing import Literal

import numpy as np

from qnnobs.runtime.common import columns
from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError, located, warn
from qnnobs.runtime.common.files import FilePath
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.sources import Source
from qnnobs.trainer.logs import matching
from qnnobs.trainer.logs.log import Log, Samples, completed, from_arrays
from qnnobs.trainer.logs.streams import placing
from qnnobs.trainer.logs.streams.reading import read_log
from qnnobs.trainer.logs.table import Table
from qnnobs.trainer.logs.time import clock, gridding, sample_time, timeline
from qnnobs.trainer.logs.time.timeline import Timeline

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
    truths = {s: str(column) for s, column in model.references.items() if references != "unused"}
    names = (*model.inputs, *model.outputs, *truths.values())
    log = read_log(path, [column for name in names for column in placing.columns_of(model, name)])
    if not isinstance(log, Table):
        return placing.placed(str(path), log, model, truths)
    found = matching.match(log, model, time_unit, references != "unused")
    signals, referenced, read = found.signals, found.references, found.read()
    line = _on_one_clock(found, model.dt, time_unit)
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

    line, timing = sample_time.measured(line, model.dt, notes)
    if reason := sample_time.refusal(line, timing, model.dt):
        raise InputError(reason)
    notes += timeline.remarks(table, timing)
    timing = timing or sample_time.assumed(table, model.dt, time_unit, notes)
    sample_time.check(line, timing, model.dt, resample)

    values = values[timing.rows] if len(timing.rows) < len(values) else values
    values[:, :m], values[:, m : m + p], gaps = completed(
        model, values[:, :m], values[:, m : m + p]
    )
    notes += gaps

    periods = np.r_[model.output_periods, [_period(model, state) for state in referenced]]
    places = [source.places[0] if source.places else 0 for _, source in read]
    late = None if line.late is None else line.late[:, places][timing.rows]
    grid = (
        gridding.resampled(timing, values, model, periods, late)
        if resample
        else gridding.filled(timing, values, model)
    )
    if resample and (lone := gridding.count_isolated(timing, values[:, m:], model.dt)):
        notes.append(
            f"{lone} value(s) with no neighbour to interpolate: each goes to the nearest row"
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


def _on_one_clock(found: matching.Match, dt: float, time_unit: str | None) -> Timeline:
    time = found.time.column if found.time else None
    pacing = [i for source in found.signals.values() for i in source.places if i != time]
    wanted = [i for _, source in found.read() for i in source.places if i != time]
    return timeline.arrange(
        found.table,
        found.time,
        pacing,
        wanted,
        time_unit,
        dt=dt,
        taken=found.taken,
        sole=found.sole,
    )


def _period(model: Model, state: str) -> float:
    """A reference wraps as its state does, or as the output that it is."""
    outputs = dict(zip(model.outputs, model.output_periods, strict=True))
    own = model.state_periods[model.states.index(state)]
    return float(own or outputs.get(str(model.references[state]), 0))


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
        if sample_time.is_too_many(len(rows), len(values)):
            raise InputError(f"{found}. Write numbers one way, and leave missing ones empty")
        values[rows] = np.nan
        notes.append(f"{found}: taken as missing")
    return values
