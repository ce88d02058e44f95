"""A file's contents as columns of numbers, before any model or clock is applied."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.errors import InputError
from qnnobs.runtime.limits import MAX_COLUMNS, MAX_LOG_VALUES

TORN, TEXT = "torn line(s)", "line(s) of text"


@dataclass
class Tally:
    """How often each thing happened, and the first few places."""

    counts: Counter[str] = field(default_factory=Counter)
    places: dict[str, list[str]] = field(default_factory=dict)

    def add(self, what: str, place: object) -> None:
        self.counts[what] += 1
        if self.counts[what] <= 3:
            self.places.setdefault(what, []).append(str(place))

    def describe(self) -> str:
        return ", ".join(
            f"{count} {what} ({', '.join(self.places[what])}{', ...' * (count > 3)})"
            for what, count in self.counts.items()
        )


@dataclass
class Table:
    format: str
    names: list[str]  # empty strings where there is no header
    units: list[str]
    values: Array  # (N, columns), NaN where there is no number
    lines: NDArray[np.int64]  # (N,), where each row is in the file, from 1
    place: str = "line"  # what `lines` counts
    text: dict[int, str] = field(default_factory=dict)  # a sample from each column of text
    stamps: dict[int, float] = field(default_factory=dict)  # columns of clock times: their period
    unreadable: dict[int, list[int]] = field(default_factory=dict)  # rows, for each column
    dt: float | None = None  # where the file states its sample time
    arrival_dt: float | None = None  # the mean pace by a serial monitor's clock
    preamble: list[tuple[int, str]] = field(default_factory=list)  # text above the data, by line
    passed_over: Tally = field(default_factory=Tally)


def check_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"there are {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Save a sample to a row, and only the signals in use"
        )
    if rows * columns > MAX_LOG_VALUES:
        raise InputError(f"a log holds at most {MAX_LOG_VALUES:,} values. Split it into several")
