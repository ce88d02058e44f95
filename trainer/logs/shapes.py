"""Giving each signal a column of its own, in tables that are laid out otherwise."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qnnobs.runtime.arrays import Array, Mask
from qnnobs.runtime.columns import fitting, folded
from qnnobs.trainer.logs import clock
from qnnobs.trainer.logs.table import TEXT, Table, check_size

_VALUE_NAMES = ("value", "val", "reading", "data")


def by_key(table: Table, codes: Array, keys: list[str]) -> Table | None:
    """Spread rows of "time, name, value" out, if that is what they are. `codes` index `keys`.

    A status that changes often is not a key: its rows are evenly spaced as they stand.
    """
    commonest = _commonest(codes)
    time = clock.find(table.rearranged(np.flatnonzero(commonest)))
    filled = [i for i in np.flatnonzero(table.filled().any(axis=0)) if not time or i != time.column]
    if len(filled) == 1 and folded(table.names[filled[0]]) in _VALUE_NAMES:
        return _spread(table, codes, keys, None if time is None else time.column)
    if time is None:
        return None
    times = table.values[:, time.column]
    if clock.is_steady(times) or not clock.is_steady(times[commonest]):
        return None
    return _spread(table, codes, keys, time.column)


def by_tag(table: Table, codes: Array, tags: list[str]) -> Table | None:
    """Keep apart the lines that a logger tagged differently, if they fill the same columns."""
    named = clock.find(table.rearranged(np.flatnonzero(_commonest(codes))))
    time = None if named is None else named.column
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
        for field in ("text", "stamps", "unreadable", "other_names"):
            getattr(table, field).update({left + i: x for i, x in getattr(part, field).items()})
        table.values, table.lines = values, np.append(table.lines, part.lines[len(table.lines) :])
        table.passed_over.counts += part.passed_over.counts
        table.passed_over.places = part.passed_over.places | table.passed_over.places
    return table
