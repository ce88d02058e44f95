"""Logs made ready for replay: which rows count, and which of those are held out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.linear import observability_matrix, spectral_radius
from qnnobs.runtime.model.conditions import stated_noise
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.replay.kernels import Rows
from qnnobs.trainer.replay.replay import Signals

WARM_UP = 100  # rows left out at the start of a run; or ten readings; or a tenth of a short run
_BLOCKS, _LONGEST_BLOCK = 40, 400
ENOUGH = 25  # values of a reference, on either kind of row. Fewer are spot checks
_EXCERPT = 2500  # rows in each piece of a log that is too long to fit to whole
_SHORTEST = 1000
Piece = tuple[Samples, slice]


@dataclass(frozen=True, eq=False)
class Dataset:
    signals: Signals
    references: Array  # (N, n), NaN where there is none
    state_periods: Array  # (n,), zero for a state that does not wrap
    pieces: Sequence[Piece]  # for each run, its log and its rows there
    scored: Mask  # (N,), the rows past the start of a run and the recovery from a gap
    held_out: Mask  # and those of them to which nothing is fitted
    drifts: Array  # (p,), for an output that never changes, how far the model would move it; or 0

    @cached_property
    def spreads(self) -> Array:
        """(p,), how far each output ranges."""
        return np.asarray(np.nanstd(self.signals.y, axis=0) + self.drifts)

    @cached_property
    def fitted(self) -> Mask:
        return self.scored & ~self.held_out

    @cached_property
    def referenced(self) -> Mask:
        """(n,), the states that have a reference."""
        return np.asarray(np.isfinite(self.references).any(axis=0))

    @cached_property
    def well_referenced(self) -> Mask:
        """(n,), those with enough of one to fit gains to, and to judge them by."""
        counts = (
            np.isfinite(self.references[rows]).sum(axis=0) for rows in (self.fitted, self.held_out)
        )
        return np.asarray(np.minimum(*counts) >= ENOUGH)

    @cached_property
    def spot_checks(self) -> Mask:
        """(N, n), the values of the other references. Wherever they are, none is held out."""
        return np.asarray(np.isfinite(self.references) & ~self.well_referenced)

    @cached_property
    def excerpts(self) -> Mask:
        """(runs,), those that begin in the middle of a logged run."""
        return np.array([run.start not in log.starts for log, run in self.pieces])

    def readings(self, rows: Mask) -> Mask:
        """(N, p), those that are present on some rows."""
        return np.isfinite(self.signals.y) & rows[:, None]

    def started_from(self, initial: Array) -> "Dataset":
        return replace(self, signals=self.signals._replace(initial=initial))

    def without(self, readings: Mask) -> "Dataset":
        """With some readings (N, p) missing."""
        return replace(self, signals=self.signals.without(readings))

    def where(self, row: int) -> tuple[str, str]:
        """The name of the log that a row came from, and its place there, such as "line 14"."""
        run = int(np.searchsorted(self.signals.bounds, row, "right")) - 1
        log, rows = self.pieces[run]
        return log.name, log.where(rows.start + row - self.signals.bounds[run])


def build(model: Model, logs: Sequence[Samples], max_rows: int | None = None) -> Dataset:
    """Lay the logs' runs end to end. Past `max_rows`, keep excerpts spread evenly through them."""
    pieces = [(log, run) for log in logs for run in log.runs()]
    if max_rows is not None:
        pieces = [piece for _, piece in _excerpts(pieces, max_rows, min(_EXCERPT, max_rows // 4))]
    u = np.vstack([log.u[run] for log, run in pieces])
    y = np.vstack([_unwrapped(log.y[run], model.output_periods) for log, run in pieces])
    bounds, references = _bounds(pieces), np.full((len(y), model.n), np.nan)
    for (log, run), (first, end) in zip(pieces, pairwise(bounds), strict=True):
        for state, values in log.references.items():
            references[first:end, model.states.index(state)] = values[run]

    signals = Signals(u, y, model.output_periods, bounds, np.tile(model.x0, (len(pieces), 1)))
    scored = _scored(signals)
    parts = (pieces, scored, held_out_of(scored), _drifts(model, signals))
    data = Dataset(signals, references, model.state_periods, *parts)
    return replace(data, held_out=data.held_out & ~data.spot_checks.any(axis=1))


def in_own_order(logs: Sequence[Samples]) -> list[Samples]:
    """Sorted by what they hold, so that the order in which they were given changes nothing."""

    def key(log: Samples) -> tuple[int, int, float]:
        signals = (v[np.isfinite(v)] for v in (*log.u.T, *log.y.T, *log.references.values()))
        # Free of units, and of the order of the columns.
        roughness = (np.abs(np.diff(v)).sum() / np.ptp(v) for v in signals if (v != v[:1]).any())
        return -len(log.references), len(log.y), float(sum(roughness))

    return sorted(logs, key=key)


def held_out_of(scored: Mask, length: int | None = None) -> Mask:
    """One block in every four. Its place varies, or like runs would all lose the same part."""
    length = length or int(np.clip(scored.sum() // _BLOCKS, 1, _LONGEST_BLOCK))
    block = (np.cumsum(scored) - 1) // length
    return np.asarray(scored & (block % 4 == np.array([2, 0, 3, 1])[block // 4 % 4]))


def shortened(data: Dataset, most: int, estimates: Array | None = None) -> Dataset:
    """At most about so many rows, in a few long stretches. What was held out stays so.

    Each starts from the `estimates` (N, n) of a filter that ran through the whole, if given.
    """
    if len(data.scored) <= most:
        return data
    # Shorter stretches can keep every one of a few spot checks.
    each = most // max(2 * data.spot_checks.any(axis=1).sum(), 3)
    parts = _excerpts(data.pieces, most, each if each >= _SHORTEST else most // 3)
    return _taken(data, parts, estimates)


def with_restarts(data: Dataset, count: int) -> Dataset:
    """The runs, and then the same rows again, cut into about so many more runs."""
    length = max(len(data.scored) // count, 4 * WARM_UP)
    cuts = [
        (i, (log, slice(first, min(first + length, run.stop))))
        for i, (log, run) in enumerate(data.pieces)
        for first in range(run.start + length // 2, run.stop - length // 2, length)
    ]
    return _taken(data, [*enumerate(data.pieces), *cuts])


def _taken(
    data: Dataset, parts: Sequence[tuple[int, Piece]], estimates: Array | None = None
) -> Dataset:
    """A run for each part of a numbered piece."""
    s, runs, pieces = data.signals, [i for i, _ in parts], [piece for _, piece in parts]
    shifts = (s.bounds[i] - data.pieces[i][1].start for i in runs)
    rows = np.hstack([np.r_[part] + k for (_, part), k in zip(pieces, shifts, strict=True)])
    bounds = _bounds(pieces)
    initial = s.initial[runs] if estimates is None else estimates[rows[bounds[:-1]]]
    signals = Signals(s.u[rows], s.y[rows], s.periods, bounds, initial)
    scored = data.scored[rows] & _scored(signals)
    held_out = scored & data.held_out[rows]
    kept = {"pieces": pieces, "scored": scored, "held_out": held_out}
    return replace(data, signals=signals, references=data.references[rows], **kept)


def spacing(present: Mask) -> int:
    """The usual number of rows from one reading to the next."""
    rows = np.flatnonzero(present)
    return int(np.median(np.diff(rows))) if len(rows) > 1 else 1


def warm_up(signals: Signals) -> Rows:
    """(runs,), the rows to leave out at the start of each."""
    readings = 10 * spacing(np.asarray(np.isfinite(signals.y).any(axis=1)))
    return np.asarray(np.clip(np.diff(signals.bounds) // 10, 5, max(WARM_UP, readings)))


def _drifts(model: Model, signals: Signals) -> Array:
    """Under the inputs, over a warm-up. Such an output states a fact, such as that of rest."""
    y, A = signals.y, model.A / max(spectral_radius(model.A), 1)
    if not (constant := np.fmax.reduce(y) == np.fmin.reduce(y)).any():
        return np.zeros(model.p)
    responses = observability_matrix(A, model.C, WARM_UP) @ model.B * signals.u.std(axis=0)
    stated = [size if isinstance(size, float) else 0 for size in stated_noise(model)[-model.p :]]
    driven = np.sqrt(np.sum(responses**2, axis=(0, 2)))
    return np.asarray(constant * np.maximum(driven, np.multiply(stated, 10)))


def _bounds(pieces: Sequence[Piece]) -> Rows:
    return np.cumsum([0] + [run.stop - run.start for _, run in pieces], dtype=np.int64)


def _unwrapped(y: Array, periods: Array) -> Array:
    """Errors are taken the short way round in any case. This keeps the outputs' sizes true."""
    y = y.copy()
    for i in np.flatnonzero(periods):
        present = np.isfinite(y[:, i])
        y[present, i] = np.unwrap(y[present, i], period=periods[i])
    return y


def _excerpts(pieces: Sequence[Piece], most: int, length: int) -> list[tuple[int, Piece]]:
    """Each with the number of its piece. Those with a reference get up to half of the rows."""
    if (total := _bounds(pieces)[-1]) <= most:
        return list(enumerate(pieces))
    parts = [
        (i, log, slice(a, b), any(np.isfinite(v[a:b]).any() for v in log.references.values()))
        for i, (log, run) in enumerate(pieces)
        for a, b in pairwise([*range(run.start, run.stop, length), run.stop])
    ]
    lab = sum(part.stop - part.start for _, _, part, referenced in parts if referenced)
    for_lab = min(lab, max(most // 2, most - (total - lab)))
    shares = (most - for_lab) / max(total - lab, 1), for_lab / max(lab, 1)
    kept: list[tuple[int, Piece]] = []
    owed = [0.0, 0.0]
    for i, log, part, referenced in parts:
        taken = owed[referenced] >= 0
        owed[referenced] += (shares[referenced] - taken) * (part.stop - part.start)
        if taken and kept and kept[-1][0] == i and kept[-1][1][1].stop == part.start:
            part = slice(kept.pop()[1][1].start, part.stop)
        kept += [(i, (log, part))] * bool(taken)
    return kept


def _scored(signals: Signals) -> Mask:
    y, lengths = signals.y, np.diff(signals.bounds)
    # The rows between the readings of a slow sensor are no gap.
    present, rows = np.isfinite(y).any(axis=1), np.arange(len(y))
    since = rows - np.maximum.accumulate(np.where(present, rows, -len(y)))
    seen = since < 2 * spacing(np.asarray(present)) - 1
    warm = seen & (signals.age >= np.repeat(warm_up(signals), lengths))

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
