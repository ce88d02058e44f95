"""Which of a table's columns are a model's signals, its references and the time."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common import columns
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.model import sources
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.sources import Source
from qnnobs.trainer.logs.table import Table
from qnnobs.trainer.logs.time import clock, column_checks, sample_time
from qnnobs.trainer.logs.time.clock import Clock
from qnnobs.trainer.logs.time.timeline import Timeline


class Match(NamedTuple):
    table: Table
    signals: dict[str, Source]  # the inputs, then the outputs
    references: dict[str, Source]  # by state
    time: Clock | None
    taken: set[int]  # columns that hold a signal or a state, and are no clocks however they rise
    sole: bool  # the plant file chose the time, so there is no other

    def read(self) -> list[tuple[str, Source]]:
        return [*self.signals.items(), *self.references.items()]


def match(table: Table, model: Model, time_unit: str | None, references: bool) -> Match:
    """Find the columns. Raises InputError if a signal is absent, ambiguous or not numeric."""
    if table.unspread and _rows_are_samples(table.unspread, model, time_unit):
        table = table.unspread
    headers, headed = _headers(table, model), any(table.names)
    named, signals = _locate(table, model, headers)
    referenced = sources.locate_references(model, headers, signals) if references else {}
    read = [*signals.items(), *referenced.items()]
    _check_numeric(table, read)

    used = [i for _, source in read for i in source.places]
    known = (*model.states, *map(str, model.references.values()))
    taken = {*used, *(i for name in known for i in columns.fitting(name, table.names))}
    chosen = model.columns.get("time")
    sole = isinstance(chosen, int) or (headed and bool(chosen))
    time: Clock | None
    if sole and named is not None:  # any cell of a prefix stands for the clock in it
        time = clock.of(table, table.width if table.prefixed and named < table.lead else named)
    else:
        time = clock.find(table, taken, named if headed else None, dt=model.dt, time_unit=time_unit)
        time = time or clock.find_coarse(table, taken)
    if not headed:
        table.notes += _check_positions(table, model, named, time, used, time_unit)
    return Match(table, signals, referenced, time, taken, sole)


def _rows_are_samples(table: Table, model: Model, time_unit: str | None) -> bool:
    """Whether the rows suit the model as they stand, so that a column of words is only a status."""
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        time = match(replace(table, notes=[]), model, time_unit, references=False).time
        if time is None or time_unit == clock.IGNORE_TIME:
            return time_unit == clock.IGNORE_TIME
        line = Timeline(table, clock.in_unit(table, time, time_unit))
        line, timing = sample_time.measured(line, model.dt, [])
        return bool(
            timing
            and sample_time.agrees(timing.dt, model.dt)
            and not sample_time.refusal(line, timing)
        )
    return False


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


def _locate(table: Table, model: Model, headers: list[str]) -> tuple[int | None, dict[str, Source]]:
    """As `sources.locate`, but with no header the usual order begins after a logger's prefix."""
    units, signals = table.units[: table.width], (*model.inputs, *model.outputs)
    if any(headers) or not table.lead or model.formulas.keys() & signals:
        return sources.locate(model, headers, units)
    timed = table.width - table.lead > len(signals)
    usual = {name: table.lead + timed + place for place, name in enumerate(signals, 1)}
    given = {name: at for name, at in model.columns.items() if isinstance(at, int)}
    time, found = sources.locate(model.replace(columns=usual | given), headers, units)
    return time if "time" in given else table.lead if timed else None, found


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
    opening = table.label(table.lead)
    if first is None and column_checks.is_steady(table.values[:, table.lead]):
        raise InputError(
            f"{opening} looks like the time, which leaves too few for {listed}. {remedy}"
        )
    blank = first is None or (first not in table.text and np.isnan(table.values[:, first]).all())
    timed = time and (
        time.column == first or column_checks.may_be_time(table.values[:, table.lead])
    )
    if not (blank or timed or time_unit == clock.IGNORE_TIME):
        raise InputError(
            f"there is no header and {opening} is no clock, so it is unclear which of the "
            f"{table.width} columns are {listed}. {remedy}"
        )
    if unused := table.width - len({*used, first, *range(table.lead)} - {None}):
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
