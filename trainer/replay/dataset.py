"""Logs made ready for replay: which rows count, and which of those are held out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.replay.kernels import Rows
from qnnobs.trainer.replay.replay import Signals

T = TypeVar("T")
WARM_UP = 100  # rows left out at the start of a run; or ten readings; or a tenth of a short run
_BLOCKS = 40
_EXCERPT = 2500  # rows in each piece of a log that is too long to fit to whole


@dataclass(frozen=True, eq=False)
class Dataset:
    signals: Signals
    references: Array  # (N, n), NaN where there is none
    state_periods: Array  # (n,), zero for a state that does not wrap
    pieces: Sequence[tuple[Samples, slice]]  # for each run, its log and its rows there
    initial_covariance: Array  # (n, n), the covariance of the error of a first estimate
    memory: int = 0  # the rows for which a filter's errors last, where that is known

    @cached_property
    def warm_up(self) -> Rows:
        """(runs,), the rows to leave out at the start of each."""
        readings = 10 * spacing(np.asarray(np.isfinite(self.signals.y).any(axis=1)))
        return np.asarray(np.clip(np.diff(self.signals.bounds) // 10, 5, max(WARM_UP, readings)))

    @cached_property
    def scored(self) -> Mask:
        """(N,), the rows past the start of a run and the recovery from a gap."""
        return _scored(self.signals, self.warm_up)

    @cached_property
    def held_out(self) -> Mask:
        """One block in every four. Its place varies, or like runs would all lose the same part."""
        # Short blocks sample every part of the log, but each should outlast the filter's memory.
        length = min(max(int(self.scored.sum()) // _BLOCKS, 1), WARM_UP)
        length = max(length, min(self.memory, int(self.scored.sum()) // 8))
        block = (np.cumsum(self.scored) - 1) // length
        return np.asarray(self.scored & (block % 4 == np.array([2, 0, 3, 1])[block // 4 % 4]))

    @cached_property
    def fitted(self) -> Mask:
        return self.scored & ~self.held_out

    @cached_property
    def referenced(self) -> Mask:
        """(n,), the states that have a reference."""
        return np.asarray(np.isfinite(self.references[self.scored]).any(axis=0))

    def where(self, row: int) -> tuple[str, str]:
        """The name of the log that a row came from, and its place there, such as "line 14"."""
        run = int(np.searchsorted(self.signals.bounds, row, "right")) - 1
        log, rows = self.pieces[run]
        return log.name, log.where(rows.start + row - self.signals.bounds[run])


def build(model: Model, logs: Sequence[Samples], max_rows: int | None = None) -> Dataset:
    """Lay the logs' runs end to end. Past `max_rows`, keep excerpts spread evenly through them."""
    pieces = [(log, run) for log in logs for run in log.runs()]
    if max_rows is not None:
        pieces = _excerpts(pieces, max_rows, min(_EXCERPT, max_rows // 4))
    u = np.vstack([log.u[run] for log, run in pieces])
    y = np.vstack([_unwrapped(log.y[run], model.output_periods) for log, run in pieces])
    bounds = np.cumsum([0] + [run.stop - run.start for _, run in pieces], dtype=np.int64)
    references = np.full((len(y), model.n), np.nan)
    for (log, run), first, end in zip(pieces, bounds, bounds[1:], strict=False):
        for state, values in log.references.items():
            references[first:end, model.states.index(state)] = values[run]

    signals = Signals(u, y, model.output_periods, bounds, np.tile(model.x0, (len(pieces), 1)))
    return Dataset(signals, references, model.state_periods, pieces, np.zeros((model.n, model.n)))


def _unwrapped(y: Array, periods: Array) -> Array:
    """Errors are taken the short way round in any case. This keeps the outputs' sizes true."""
    y = y.copy()
    for i in np.flatnonzero(periods):
        present = np.isfinite(y[:, i])
        y[present, i] = np.unwrap(y[present, i], period=periods[i])
    return y


def _excerpts(pieces: list[tuple[T, slice]], max_rows: int, length: int) -> list[tuple[T, slice]]:
    total = sum(run.stop - run.start for _, run in pieces)
    if total <= max_rows:
        return pieces
    kept, passed, taken = [], 0, 0
    for log, run in pieces:
        for start, stop in pairwise([*range(run.start, run.stop, length), run.stop]):
            if taken * total <= passed * max_rows:
                kept.append((log, slice(start, stop)))
                taken += stop - start
            passed += stop - start
    return kept


def spacing(present: Mask) -> int:
    """The usual number of rows from one reading to the next."""
    rows = np.flatnonzero(present)
    return int(np.median(np.diff(rows))) if len(rows) > 1 else 1


def _scored(signals: Signals, warm_up: Rows) -> Mask:
    y, lengths = signals.y, np.diff(signals.bounds)
    # The rows between the readings of a slow sensor are no gap.
    present, rows = np.isfinite(y).any(axis=1), np.arange(len(y))
    since = rows - np.maximum.accumulate(np.where(present, rows, -len(y)))
    seen = since < 2 * spacing(np.asarray(present)) - 1
    warm = seen & (signals.age >= np.repeat(warm_up, lengths))

    # After a gap, the error shows the coasting rather than the gains.
    edges = np.diff(np.concatenate([[0], ~seen, [0]]))
    starts, ends = np.flatnonzero(edges > 0), np.flatnonzero(edges < 0)
    recovered = np.minimum(ends + np.minimum(3 * (ends - starts), WARM_UP), len(y))
    open_gaps = np.cumsum(
        np.bincount(ends, minlength=len(y) + 1) - np.bincount(recovered, minlength=len(y) + 1)
    )
    steady = warm & (open_gaps[:-1] == 0)
    # Where gaps are the rule, they are what the observer must be fitted to.
    return np.asarray(steady if steady.sum() >= warm.sum() / 4 else warm)


def without(data: Dataset, readings: Mask) -> Dataset:
    """The same data with some readings (N, p) missing."""
    return replace(data, signals=data.signals.without(readings))


def shortened(data: Dataset, most: int) -> Dataset:
    """At most about so many rows, in a few long stretches spread through the data."""
    s = data.signals
    if len(s.y) <= most:
        return data
    runs = [(i, slice(*ends)) for i, ends in enumerate(pairwise(s.bounds.tolist()))]
    kept = _excerpts(runs, most, most // 3)
    rows = np.concatenate([np.arange(part.start, part.stop) for _, part in kept])
    bounds = np.cumsum([0] + [part.stop - part.start for _, part in kept], dtype=np.int64)
    pieces = []
    for i, part in kept:
        log, run = data.pieces[i]
        shift = run.start - int(s.bounds[i])
        pieces.append((log, slice(part.start + shift, part.stop + shift)))
    signals = Signals(s.u[rows], s.y[rows], s.periods, bounds, s.initial[[i for i, _ in kept]])
    return replace(data, signals=signals, references=data.references[rows], pieces=pieces)
