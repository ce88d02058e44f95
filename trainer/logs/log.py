"""A log as the trainer sees it: evenly spaced samples, in runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnnobs.runtime.common.arrays import Array, Mask, numbers, series
from qnnobs.runtime.common.errors import InputError, warn
from qnnobs.runtime.common.text import suggestion
from qnnobs.runtime.model.conditions import describing_inputs, usable
from qnnobs.runtime.model.dynamics import structure
from qnnobs.runtime.model.model import Model


@dataclass(frozen=True, eq=False)
class Log:
    """One unbroken run, sampled at the model's dt.

    Attributes:
        u: (N, m) inputs, flat for one input, or None for none. A NaN repeats the input before it.
        y: (N, p) outputs, flat for one output. A NaN is a missing sample.
        references: (N,) for each state, by name, that was measured for training only.
    """

    u: ArrayLike | None
    y: ArrayLike
    references: Mapping[str, ArrayLike] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Samples:
    """A log matched to a model, in the user's units, with rows dt apart within each run."""

    name: str
    time: Array  # (N,) in seconds
    u: Array  # (N, m), finite
    y: Array  # (N, p), NaN where missing
    references: Mapping[str, Array]  # (N,) by state name, NaN where missing
    recorded: Mask  # (N,), False for a row that only fills a gap
    starts: Sequence[int] = (0,)  # the first row of each run
    contents: str = "u and y"  # what the log holds, for messages
    lines: NDArray[np.int64] | None = None  # (N,), where each row is in its file, from 1; or 0
    place: str = "line"  # what `lines` counts
    placing: str = ""  # how streams were put on the rows, in a sentence

    def where(self, row: int) -> str:
        """A row as the user would find it: "line 14", or "index 12" of a Log, or by its time."""
        if self.lines is None:
            return f"index {row}"
        return f"{self.place} {self.lines[row]}" if self.lines[row] else f"{self.time[row]:.9g} s"

    def runs(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise([*self.starts, len(self.y)])]


def from_arrays(log: Log, model: Model, name: str) -> Samples:
    """Check a Log's shapes against the model. Raises InputError where they differ."""
    y = _nan_where_missing(series("y", log.y, model.p))
    u = series("u", log.u, model.m, len(y))
    if not len(y):
        raise InputError("y has no rows. Give at least one sample")
    references = {}
    for state, values in log.references.items():
        if state not in model.states:
            raise InputError(f"{state!r} is not a state. {suggestion(str(state), model.states)}")
        column = series(state, numbers(state, values), 1, len(y))[:, 0]
        references[state] = _nan_where_missing(column)
    u, y, notes = completed(model, u, y)
    for note in notes:
        warn(f"{name}: {note}")
    time = np.arange(len(y), dtype=np.float64) * model.dt
    return Samples(name, time, u, y, references, np.ones(len(y), bool))


def completed(model: Model, u: Array, y: Array) -> tuple[Array, Array, list[str]]:
    """With missing inputs held and readings that are not valid left out; and notes on the gaps.

    An input that only goes with some readings is not missed where they are, and nor are they.
    """
    goes_with = companions(model)
    needed, notes = np.isfinite(y) @ goes_with | ~goes_with.any(axis=0), []
    if missing := np.count_nonzero(~np.isfinite(u) & needed):
        notes.append(f"{missing} missing input value(s) held at the value before")
    counts = np.array([*map(count_lost, y.T)]) * ~(goes_with @ ~np.isfinite(u).all(axis=0))
    if lost := [f"{k} of {name!r}" for k, name in zip(counts, model.outputs, strict=True) if k]:
        notes.append(", ".join(lost).replace(" of ", " missing value(s) of ", 1))
    u = u if np.isfinite(u).all() else hold_inputs(u, model.inputs)
    return u, usable(model, u, y) if model.valid else y, notes


def companions(model: Model) -> Mask:
    """(p, m), the inputs that go with each output's readings, and move no state."""
    drives, reads = np.vsplit(structure(model)[:, model.n :], [model.n])
    return np.asarray((reads | describing_inputs(model)) & ~drives.any(axis=0))


def count_lost(column: Array) -> int:
    """How many readings are missing, less those that a slow sensor never makes."""
    gaps = np.diff(np.flatnonzero(np.r_[True, ~np.isnan(column), True]))
    usual = int(np.quantile(gaps, 0.75, method="lower")) if len(gaps) > 5 else 1
    return int(np.sum(gaps[gaps > (1 if usual == 1 else 8 * usual)] // usual - 1))


def hold_inputs(u: Array, names: Sequence[str]) -> Array:
    """Replace each missing entry of u (N, m) by the one before it, or at the start the first."""
    known = np.isfinite(u)
    if empty := [name for name, column in zip(names, known.T, strict=True) if not column.any()]:
        raise InputError(
            f"the input {empty[0]!r} has no values. Log it, or take it out of the model"
        )
    rows = np.where(known, np.arange(len(u))[:, None], known.argmax(axis=0))
    return np.take_along_axis(u, np.maximum.accumulate(rows), axis=0)


def _nan_where_missing(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)
