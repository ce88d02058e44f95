"""Logs made ready for replay: which rows count, and which of those are held out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qnnobs.runtime.arrays import Array, Mask
from qnnobs.runtime.model import Model
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.replay import Signals, replay

WARM_UP = 100  # the most rows left out at the start of a run, or a tenth of a short run
_BLOCKS, _BLOCK_ROWS = 40, 25
_EXCERPT = 2500  # rows in each piece of a log that is too long to fit to whole


@dataclass(frozen=True, eq=False)
class Dataset:
    signals: Signals
    references: Array  # (N, n), about the operating point; NaN where there is none
    warm_up: NDArray[np.int64]  # (runs,), rows to leave out at the start of each
    recovery: int = WARM_UP  # the most to leave out after a gap

    @cached_property
    def scored(self) -> Mask:
        """(N,), the rows past the start of a run and the recovery from a gap."""
        return _scored(self.signals.y, self.signals.bounds, self.warm_up, self.recovery)

    @cached_property
    def held_out(self) -> Mask:
        """One block in every four. Its place varies, or like runs would all lose the same part."""
        # Short blocks sample every part of the log, but each should outlast the filter's memory.
        length = min(max(int(self.scored.sum()) // _BLOCKS, 1), max(self.recovery, _BLOCK_ROWS))
        block = (np.cumsum(self.scored) - 1) // length
        return np.asarray(self.scored & (block % 4 == np.array([2, 0, 3, 1])[block // 4 % 4]))

    @cached_property
    def fitted(self) -> Mask:
        return self.scored & ~self.held_out

    @cached_property
    def referenced(self) -> Mask:
        """(n,), the states that have a reference."""
        return np.asarray(np.isfinite(self.references[self.scored]).any(axis=0))


def build(model: Model, logs: Sequence[Samples], max_rows: int | None = None) -> Dataset:
    """Lay the logs' runs end to end. Past `max_rows`, keep excerpts spread evenly through them."""
    pieces = [(log, run) for log in logs for run in log.runs()]
    if max_rows is not None:
        pieces = _excerpts(pieces, max_rows)
    u = np.vstack([log.u[run] for log, run in pieces]) - model.u0
    y = np.vstack([log.y[run] for log, run in pieces]) - model.y0 - u @ model.D.T
    bounds = np.cumsum([0] + [run.stop - run.start for _, run in pieces], dtype=np.int64)
    references = np.full((len(y), model.n), np.nan)
    for (log, run), first, end in zip(pieces, bounds, bounds[1:], strict=False):
        for state, values in log.references.items():
            references[first:end, model.states.index(state)] = values[run]

    signals = Signals(model.C.copy(), u, y, bounds, np.zeros((len(pieces), model.n)))
    return Dataset(signals, references - model.x0, np.clip(np.diff(bounds) // 10, 5, WARM_UP))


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


def age(bounds: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each row, how many rows of its run come before it."""
    return np.arange(bounds[-1]) - np.repeat(bounds[:-1], np.diff(bounds))


def _scored(y: Array, bounds: NDArray[np.int64], warm_up: NDArray[np.int64], recovery: int) -> Mask:
    seen = np.asarray(np.isfinite(y).any(axis=1))
    warm = seen & (age(bounds) >= np.repeat(warm_up, np.diff(bounds)))

    # After a gap, the error shows the coasting rather than the gains.
    edges = np.diff(np.concatenate([[0], ~seen, [0]]))
    starts, ends = np.flatnonzero(edges > 0), np.flatnonzero(edges < 0)
    recovered = np.minimum(ends + np.minimum(3 * (ends - starts), recovery), len(y))
    open_gaps = np.cumsum(
        np.bincount(ends, minlength=len(y) + 1) - np.bincount(recovered, minlength=len(y) + 1)
    )
    steady = warm & (open_gaps[:-1] == 0)
    # Where gaps are the rule, they are what the observer must be fitted to.
    return np.asarray(steady if steady.sum() >= warm.sum() / 4 else warm)


def cold_started(
    signals: Signals, bounds: NDArray[np.int64], state: Array, error: Array
) -> Signals:
    """Start a run at each of `bounds`, from the least state that explains its first outputs.

    `state` (n,) and `error` (p,) are the units in which that is measured.
    """
    first = signals.y[bounds[:-1]] / error
    C = signals.C * state / error[:, None]
    initial = [np.linalg.pinv(C[np.isfinite(y)]) @ y[np.isfinite(y)] for y in first]
    return signals._replace(bounds=bounds, initial=np.array(initial) * state)


def with_settling(
    data: Dataset, settling: float, allowed: int, state: Array, error: Array
) -> Dataset:
    """Fit the rows that count to a starting gain that settles in `settling` samples.

    A rig that is released does the most in its first rows, so no more are left out than that gain
    needs. A reference, with a known first state, would reward an observer that just integrates and
    never finds its way. So then runs are also cut, and restarted with those states off by their
    amplitude. The error counts again after `allowed` rows.
    """
    s, needed = data.signals, max(round(2 * settling), 5)
    cuts = [
        np.arange(a + allowed, b - 3 * allowed // 2, 5 * allowed) for a, b in pairwise(s.bounds)
    ]
    bounds = np.union1d(s.bounds, np.concatenate(cuts)) if data.referenced.any() else s.bounds
    cold = cold_started(s, bounds, state, error)
    for i in np.flatnonzero(data.referenced & ~s.C.any(axis=0)):
        truth = data.references[:, i]
        reach = (np.nanmax(truth[data.scored]) - np.nanmin(truth[data.scored])) / 2
        cold.initial[:, i] = np.nan_to_num(truth[bounds[:-1]]) + reach
    warm_up = np.full(len(cold.initial), allowed)
    original = np.searchsorted(cold.bounds, s.bounds[:-1])
    cold.initial[original], warm_up[original] = s.initial, np.minimum(data.warm_up, needed)
    return Dataset(cold, data.references, warm_up, min(needed, WARM_UP))


def with_initial_states(data: Dataset, candidate: Candidate, error: Array) -> Dataset:
    """Start each run from the state that best explains its first rows, so it has no transient.

    The output errors are linear in the first estimate, so this is least squares. `error` (p,) is
    the typical size of each. A state with a reference starts from that.
    """
    s, n = data.signals, len(candidate.A)
    early = age(s.bounds) < WARM_UP
    bounds = np.append(0, np.cumsum(np.minimum(np.diff(s.bounds), WARM_UP)))
    start = Signals(s.C, s.u[early], s.y[early], bounds, 0 * s.initial)
    forced = replay(candidate, start).e / error
    silent = start.silenced()
    free = [replay(candidate, silent._replace(initial=start.initial + x)).e for x in np.eye(n)]
    responses = np.stack(free, axis=-1) / error[:, None]

    initial = np.empty_like(s.initial)
    for run, rows in enumerate(map(slice, bounds, bounds[1:])):
        response = responses[rows].reshape(-1, n)
        sizes = np.linalg.norm(response, axis=0) + 1e-300
        initial[run] = -np.linalg.lstsq(response / sizes, forced[rows].ravel(), 1e-9)[0] / sizes
    measured = data.references[s.bounds[:-1]]
    initial = np.where(np.isfinite(measured), measured, initial)
    return replace(data, signals=s._replace(initial=initial))
