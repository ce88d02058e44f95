"""Logs made ready for replay: which rows count, and which of those are held out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.replay.kernels import Rows
from qnnobs.trainer.replay.replay import Signals

WARM_UP = 100  # the most rows left out at the start of a run, or a tenth of a short run
_BLOCKS = 40
_EXCERPT = 2500  # rows in each piece of a log that is too long to fit to whole


@dataclass(frozen=True, eq=False)
class Dataset:
    signals: Signals
    references: Array  # (N, n), NaN where there is none
    state_periods: Array  # (n,), zero for a state that does not wrap
    pieces: Sequence[tuple[Samples, slice]]  # for each run, its log and its rows there
    initial_covariance: Array  # (n, n), the covariance of the error of a first estimate

    @property
    def warm_up(self) -> Rows:
        """(runs,), the rows to leave out at the start of each."""
        return np.asarray(np.clip(np.diff(self.signals.bounds) // 10, 5, WARM_UP))

    @cached_property
    def scored(self) -> Mask:
        """(N,), the rows past the start of a run and the recovery from a gap."""
        return _scored(self.signals, self.warm_up)

    @cached_property
    def held_out(self) -> Mask:
        """One block in every four. Its place varies, or like runs would all lose the same part."""
        # Short blocks sample every part of the log, but each should outlast the filter's memory.
        length = min(max(int(self.scored.sum()) // _BLOCKS, 1), WARM_UP)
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
        pieces = _excerpts(pieces, max_rows)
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


def _excerpts(pieces: list[tuple[Samples, slice]], max_rows: int) -> list[tuple[Samples, slice]]:
    total = sum(run.stop - run.start for _, run in pieces)
    if total <= max_rows:
        return pieces
    length = min(_EXCERPT, max_rows // 4)
    kept, passed, taken = [], 0, 0
    for log, run in pieces:
        for start, stop in pairwise([*range(run.start, run.stop, length), run.stop]):
            if taken * total <= passed * max_rows:
                kept.append((log, slice(start, stop)))
                taken += stop - start
            passed += stop - start
    return kept


def _scored(signals: Signals, warm_up: Rows) -> Mask:
    y, lengths = signals.y, np.diff(signals.bounds)
    seen = np.asarray(np.isfinite(y).any(axis=1))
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
