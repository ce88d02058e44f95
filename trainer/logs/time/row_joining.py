"""Bringing together the parts of a sample that a file holds on separate rows."""

import math
from collections.abc import Sequence

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.trainer.logs.table import Indices, Table
from qnnobs.trainer.logs.time.column_checks import is_steady
from qnnobs.trainer.logs.time.timing import median_step, nearest, unwrapped


def by_order(table: Table, time: int | None) -> Table:
    """A row for each round of lines, where the lines have no time each."""
    filled = table.filled()
    filled[:, table.width :] = False
    table = table.rearranged(np.flatnonzero(filled.any(axis=1)))
    kinds = filled[filled.any(axis=1)].argmax(axis=1)  # a line is known by its first column
    counts = np.bincount(kinds)
    regular = counts > 0.8 * counts.max()  # the lines that every sample has
    cycle = kinds[regular[kinds]]
    opener = int(cycle[0])
    # A capture that does not end where it began was cut in mid-sample, perhaps at its start.
    whole = cycle[regular.sum() - 1] == cycle[-1]
    if time is not None and not whole and filled[:, time].any():
        opener = int(filled[filled[:, time].argmax()].argmax())

    firsts, seen = [0], set[int]()
    for row, kind in enumerate(kinds.tolist()):
        if regular[kind]:
            if seen and (kind == opener or kind in seen):
                firsts.append(row)
                seen.clear()
            seen.add(kind)
    starts = np.array(firsts)
    sample = np.searchsorted(starts, np.arange(len(kinds)), "right") - 1
    values = np.full((len(starts), len(table.names)), np.nan)
    for column, cells in enumerate(table.values.T):
        rows = np.flatnonzero(~np.isnan(cells))[::-1]
        values[sample[rows], column] = cells[rows]
    folded = table.rearranged(starts, values)
    if folded.arrival_dt:
        folded.arrival_dt *= len(kinds) / len(starts)
    folded.notes.append(
        f"each sample takes several lines, and is taken to begin with {table.names[opener]!r:.60}"
    )
    return folded


def by_time(
    table: Table,
    time: int,
    pacing: Sequence[int],
    wanted: Sequence[int],
    scale: float,
    dt: float | None,
) -> tuple[Table, Array | None]:
    """A row for each value of the fullest `pacing` column, joined by the nearest other `wanted`.

    Columns that seldom share a row with that one are another stream, or events. Also returns how
    much later than its row each value was taken, in seconds; or None if no row had to move.
    """
    if not any(np.isnan(table.values[:, column]).any() for column in wanted):
        return table, None
    filled = table.filled()
    timed = np.abs(table.values[:, time]) < 1e30
    counts = filled[timed].sum(axis=0)
    most = counts[list(pacing)].max()
    lead = min((c for c in pacing if counts[c] >= 0.98 * most), key=lambda c: filled[:, c].argmax())
    if counts[lead] < 3:
        return table, None
    apart = filled[timed & filled[:, lead]].sum(axis=0) * 2 < np.minimum(counts, counts[lead])
    kin = ~apart & (counts < timed.sum())  # what is on every row says nothing of any
    kin[[c for c in wanted if not apart[c]]] = True

    rows = np.flatnonzero(timed)
    leading, own = filled[rows, lead], np.asarray(filled[rows][:, kin].any(axis=1))
    clock, period = table.values[rows, time], table.stamps.get(time) or math.inf
    wraps = unwrapped(clock[leading], period)[-1] != clock[leading][-1]
    clock = (unwrapped(clock, period) if wraps else clock) * scale
    foreign = ~own & filled[rows][:, apart].any(axis=1)
    step = median_step(clock[leading])
    streams = [c for c in wanted if apart[c]]
    along = _across_restarts(clock, leading, filled[rows][:, streams], step)
    strays = foreign | _surplus_empty_rows(along, own, np.asarray(~own & ~foreign))
    if not strays.any() or any(_are_samples(along, strays, pace) for pace in {dt or step, step}):
        return table, None

    anchors, at = np.flatnonzero(~strays), along[~strays]
    skews = {}
    for column in streams:
        has = np.flatnonzero(filled[rows, column])
        anchors, at = anchors[order := np.argsort(at, kind="stable")], at[order]
        skews[column] = _skew((along[has] - at[nearest(at, along[has])]) / step) * step
        due = along[has] - skews[column]
        if 0.5 <= counts[column] / counts[lead] < 1.05:  # it stands in where the lead is lost
            alone = np.abs(due - at[nearest(at, due)]) > 0.75 * step
            anchors, at = np.append(anchors, has[alone]), np.append(at, due[alone])
    anchors, at = anchors[order := np.argsort(at, kind="stable")], at[order]

    values = table.values[rows[anchors]]
    values[:, time] += (at - along[anchors]) / scale
    late, used = np.zeros(values.shape), ~strays
    for column in streams:
        has = np.flatnonzero(filled[rows, column])
        places = nearest(at, along[has] - skews[column])
        distance = np.abs(along[has] - skews[column] - at[places])
        best = np.lexsort((distance, places))
        best = best[np.unique(places[best], return_index=True)[1]]
        best = best[distance[best] <= 0.75 * step]
        values[:, column] = np.nan
        values[places[best], column] = table.values[rows[has[best]], column]
        late[places[best], column] = along[has[best]] - at[places[best]]
        used[has[best]] = True

    untimed = np.flatnonzero(~timed & filled[:, list(wanted)].any(axis=1))  # reported later
    gathered = table.rearranged(
        np.append(rows[anchors], untimed), np.vstack([values, table.values[untimed]])
    )
    if moved := np.count_nonzero(used & strays):
        gathered.notes.append(
            f"{moved} row(s) with other signals were joined to the nearest of {table.label(lead)}"
            + f", at most {np.abs(late).max():.2g} s away" * bool(late.any())
        )
    if not used.all():
        gathered.notes.append(
            f"{np.count_nonzero(~used)} row(s) between samples, at {table.where(rows[~used])}: "
            "passed over"
        )
    return gathered, late


def _surplus_empty_rows(clock: Array, own: Mask, empty: Mask) -> Mask:
    """The empty rows that lie where no sample is missing, and so are not samples."""
    if empty.sum() * 2 > own.sum() and is_steady(clock):
        return np.zeros_like(empty)
    edges = np.r_[-np.inf, np.sort(clock[own]), np.inf]
    step, after = np.sort(np.diff(edges))[len(edges) // 4], np.searchsorted(edges, clock)
    sides = np.array([clock - edges[after - 1], edges[after] - clock])
    return np.asarray(empty & ((sides.sum(0) < 1.5 * step) | (sides.min(0) < step / 4)), bool)


def _are_samples(clock: Array, rows: Mask, dt: float) -> bool:
    """Whether these rows are dt from their neighbours, as when two sensors take turns."""
    order = np.argsort(clock)
    clock, steps = clock[order], np.diff(clock[order])
    room = np.minimum(np.append(steps, np.inf), np.append(np.inf, steps))[rows[order]]
    usual = steps[steps < 1.75 * dt]
    return bool(np.mean(room > dt / 2) > 0.9 and len(usual) and abs(usual.mean() / dt - 1) < 0.25)


def _across_restarts(clock: Array, leading: Mask, streams: Mask, step: float) -> Array:
    """The times from the first, with each run put after the one before."""
    leads: Indices = np.flatnonzero(leading)
    run = np.zeros(len(clock))
    for i in np.flatnonzero(np.diff(clock[leads]) < -2 * step):
        run[leads[i] + 1 + np.diff(clock[leads[i] : leads[i + 1] + 1]).argmin()] = 1
    run = np.cumsum(run)
    for rows in streams.T:  # one that restarts as often has the same runs, wherever its rows are
        own = np.cumsum(np.diff(clock[rows], prepend=-np.inf) < -2 * step)
        run[rows] = own if own[-1] == run[-1] else run[rows]
    return np.asarray(clock - clock[0] + run * (np.ptp(clock) + 10 * step), np.float64)


def _skew(phases: Array) -> float:
    """The part of a step by which a stream always lags, so that jitter cannot change its rows."""
    mean = np.exp(2j * np.pi * phases).mean()
    return float(np.angle(mean * np.exp(-1e-6j)) / (2 * np.pi)) if abs(mean) > 0.5 else 0.0
