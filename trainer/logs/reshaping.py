"""Giving each signal a column of its own, in tables that are laid out otherwise."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.columns import fitting, folded
from qnnobs.trainer.logs.table import TEXT, Table, check_size
from qnnobs.trainer.logs.time import clock, column_checks
from qnnobs.trainer.logs.time.stamps import stamp

T = TypeVar("T")
_VALUE_NAMES = ("value", "val", "reading", "data")
_MAX_KEYS = 100
_KEY_NAMES = r"(?i)(?:^|[ _])(?:id|channel|sensor)$"


def by_key(table: Table, codes: Array, keys: list[str]) -> Table | None:
    """Spread rows of "time, name, value" out, if that is what they are. `codes` index `keys`."""
    time = _time_of_commonest(table, codes)
    filled = [i for i in np.flatnonzero(table.filled().any(axis=0)) if i != time]
    lone_value = len(filled) == 1 and folded(table.names[filled[0]]) in _VALUE_NAMES
    if lone_value or _are_interleaved(table, codes, time):
        return _spread(table, codes, keys, time)
    return None


def by_number(table: Table) -> Table | None:
    """As `by_key`, where a column such as "CAN ID" gives a number to each row's signal."""
    for i, name in enumerate(table.names):
        if not re.search(_KEY_NAMES, name):
            continue
        keys, places = np.unique(table.values[:, i], return_inverse=True)
        codes = places.astype(np.float64)
        if not 1 < len(keys) < min(len(codes) / 4, _MAX_KEYS):
            continue
        rest = replace(table, values=table.values.copy())
        rest.values[:, i] = np.nan
        time = _time_of_commonest(rest, codes)
        if np.mean(np.diff(codes) != 0) > 0.1 and _are_interleaved(rest, codes, time):
            return _spread(rest, codes, [f"{name} {key:.12g}" for key in keys], time)
    return None


def _time_of_commonest(table: Table, codes: Array) -> int | None:
    time = clock.find(table.rearranged(np.flatnonzero(_commonest(codes))))
    return None if time is None else time.column


def _are_interleaved(table: Table, codes: Array, time: int | None) -> bool:
    """Whether one key's rows are evenly spaced, and all rows are not, as they are with a status."""
    if time is None:
        return False
    times = table.values[:, time]
    return not column_checks.is_steady(times) and column_checks.is_steady(times[_commonest(codes)])


def with_whole_seconds(table: Table) -> Table:
    """Add a column of nanoseconds or microseconds to the whole seconds before it, as ROS has."""
    for i, (whole, part) in enumerate(pairwise(map(folded, table.names))):
        found = re.fullmatch(r"(.*)(n|nano|u|micro)(secs?)", part)
        if found and whole == found[1] + found[3] and not (table.values[:, i] % 1 > 0).any():
            table.values[:, i] += table.values[:, i + 1] * (1e-9 if found[2][0] == "n" else 1e-6)
            table.units[i] = "s"
    return table


def by_tag(table: Table, codes: Array, tags: list[str]) -> Table | None:
    """Keep apart the lines that a logger tagged differently, if they fill the same columns."""
    time = _time_of_commonest(table, codes)
    filled = table.filled()
    filled[:, table.width :] = False
    filled[:, [] if time is None else [time]] = False
    shared = [len(np.unique(codes[rows])) > 1 for rows in filled.T]
    rows = np.asarray(filled[:, shared].any(axis=1))
    if not rows.any():
        return None
    others = rows.copy()
    others[rows] = ~_commonest(codes[rows])
    if others.sum() > 0.05 * rows.sum():
        return _spread(table, codes, tags, time)
    for line in table.lines[others]:
        table.passed_over.add(TEXT, f"line {line}")
    return table.rearranged(np.flatnonzero(~others))


def after_prefix(table: Table, cells: list[str], names: list[str]) -> Table:
    """The table behind a column for each of the `cells` of a logger's prefix."""
    lead = len(cells)
    table = replace(
        table,
        names=names + table.names,
        units=[""] * lead + table.units,
        values=np.pad(table.values, ((0, 0), (lead, 0)), constant_values=np.nan),
        text=dict(enumerate(cells)) | _shifted(table.text, lead),
        stamps=_shifted(table.stamps, lead),
        unreadable=_shifted(table.unreadable, lead),
        other_names=_shifted(table.other_names, lead),
        lead=lead,
    )
    if table.prefixed and stamp(cells[0]):  # a clock in a cell of its own is a column like any
        table.values[:, 0], table.values = table.values[:, -1], table.values[:, :-1]
        table.stamps[0], table.prefixed = table.stamps.pop(table.width), False
        del table.text[0], table.names[-1], table.units[-1]
    return table


def _shifted(by_column: dict[int, T], count: int) -> dict[int, T]:
    return {column + count: entry for column, entry in by_column.items()}


def _commonest(codes: Array) -> Mask:
    return np.asarray(codes == np.bincount(codes.astype(np.intp)).argmax(), bool)


def _spread(table: Table, codes: Array, keys: list[str], time: int | None) -> Table:
    """The time, and then a column for each pair of a key and a column that has values."""
    filled = table.filled()
    sources = [i for i in range(table.width) if i != time and filled[:, i].any()]
    present = [int(code) for code in np.unique(codes)]
    check_size(len(codes), len(present) * len(sources))
    pairs = [(code, i) for code in present for i in sources if filled[codes == code, i].any()]
    lead = [] if time is None else [time]
    kept = [*lead, *(i for _, i in pairs)]
    values = table.values[:, kept]
    names, others = [table.names[i] or "time" for i in lead], dict[int, list[str]]()
    for place, (code, i) in enumerate(pairs, len(lead)):
        values[codes != code, place] = np.nan
        name = keys[code] if len(sources) == 1 else f"{keys[code]} {table.names[i] or i + 1}"
        names.append(name.strip())
        others[place] = [table.names[i]]
    return replace(
        table,
        names=names,
        units=[table.units[i] for i in kept],
        values=values,
        text={},
        stamps={place: table.stamps[i] for place, i in enumerate(kept) if i in table.stamps},
        unreadable={},
        other_names=others,
        prefixed=False,
        partial=True,
    )


def side_by_side(parts: Mapping[str, Table], what: str) -> Table:
    """One table from the sheets or groups of a file, of which the first is the main one.

    Each keeps its own time. Without one, a part cannot be placed and is passed over.
    """
    (title, table), *rest = parts.items()
    time = clock.find(table)
    for name, part in rest:
        own = clock.find(part)
        if time is None or own is None or not (any(table.names) and any(part.names)):
            table.passed_over.add(what, repr(name))
            continue
        left, rows = len(table.names), max(len(table.values), len(part.values))
        check_size(rows, left + len(part.names))
        values = np.full((rows, left + len(part.names)), np.nan)
        values[: len(table.values), :left] = table.values
        values[: len(part.values), left:] = part.values
        table.clocks = table.clocks or dict.fromkeys(range(left), time.column)
        table.clocks |= dict.fromkeys(range(left, values.shape[1]), left + own.column)
        taken = [i for i, own_name in enumerate(part.names) if fitting(own_name, table.names)]
        if repeated := [i for i in taken if i != own.column]:
            example = part.names[repeated[0]]
            table.notes.append(
                f"{example!r:.60} is read from {title!r:.60}. For the other, name it "
                f"{f'{name} {example}'!r:.120} under [columns]"
            )
        table.names += [f"{name} {n}" if i in taken else n for i, n in enumerate(part.names)]
        table.units += part.units
        table.text |= _shifted(part.text, left)
        table.stamps |= _shifted(part.stamps, left)
        table.unreadable |= _shifted(part.unreadable, left)
        table.other_names |= _shifted(part.other_names, left)
        table.values, table.lines = values, np.append(table.lines, part.lines[len(table.lines) :])
        table.passed_over.counts += part.passed_over.counts
        table.passed_over.places = part.passed_over.places | table.passed_over.places
    return table
