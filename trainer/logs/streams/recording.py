"""What a format's adapter fills in: columns that each have the times of their stream."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.columns import folded
from qnnobs.runtime.common.text import nearest

CUT_OFF = "the log is cut off or damaged, so only what could be read is used"


class Series(NamedTuple):
    time: Array  # (N,), rising, in seconds
    values: Array  # (N,), finite


class Recording:
    def __init__(self, kind: str, asked: Collection[str] | None) -> None:
        self.format, self.asked = kind, asked  # the columns to decode; None for all
        self.streams: dict[str, Array] = {}  # their times
        self.columns: dict[str, Series] = {}
        self.unusable: dict[str, str] = {}  # why, by stream
        self.notes: list[str] = []
        self.on_change = False  # a value is logged only when it changes
        self._seen: dict[str, bool] = {}

    def wants(self, name: str) -> bool:
        """Whether this stream, field or column is asked for, or holds one that is."""
        if name not in self._seen:
            self._seen[name] = self.asked is None or any(_is_in(c, name) for c in self.asked)
        return self._seen[name]

    def add(self, stream: str, time: Array, columns: dict[str, Array]) -> None:
        """Take readings (N,) in any order. Of those that share a time, the last stands."""
        rows = np.flatnonzero(np.isfinite(time))[::-1]
        if _restarts(time[rows[::-1]]):
            self.unusable[stream] = "its time goes back. Split the log there"
            return
        rows = rows[np.unique(time[rows], return_index=True)[1]]
        if lost := len(time) - len(rows):
            self.notes.append(f"{stream!r}: passed over {lost} with a time absent or repeated")
        for name, values in columns.items():
            if len(known := rows[np.isfinite(values[rows])]):
                self.columns[name] = Series(time[known], values[known].astype(float))
                self.streams[stream] = time[rows]

    def find(self, name: str) -> Series | None:
        alike = [series for other, series in self.columns.items() if key(other) == key(name)]
        return self.columns.get(name) or (alike[0] if len(alike) == 1 else None)

    def remarks(self) -> list[str]:
        """What the user should know of how the wanted streams were read."""
        unusable = [self.why_absent(name) for name in self.unusable if self.wants(name)]
        return list(dict.fromkeys(self.notes + unusable))

    def why_absent(self, name: str) -> str:
        for stream, reason in self.unusable.items():
            if _is_in(name, stream):
                return f"{stream!r}: {reason}"
        close = nearest(name, self._seen.keys() - {name})
        hint = f" The nearest name is {close!r}." if close else ""
        return f"there are no numbers for {name!r}.{hint} Use a column that `qnnobs inspect` lists"


def _restarts(time: Array) -> bool:
    """Whether a clock goes back by over a second, and for more than one stray reading."""
    return bool((np.diff(np.median([time[:-2], time[1:-1], time[2:]], axis=0)) < -1).any())


def usual_step(time: Array) -> float:
    """The mean of the steps that are no gaps, since readings may come in bursts; or infinity."""
    steps = np.diff(time)
    return float(steps[steps <= 1.5 * np.quantile(steps, 0.9)].mean()) if len(steps) else math.inf


def key(name: str) -> str:
    """A name whatever its case and spacing. A first instance needs no number: IMU[0].x is IMU.x."""
    return folded(name).replace("[0].", ".")


def _is_in(column: str, part: str) -> bool:
    return key(f"{column}.").startswith((key(f"{part}."), key(f"{part}[")))
