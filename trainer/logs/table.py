"""A file's contents as columns of numbers, before any model or clock is applied."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import MAX_COLUMNS, MAX_LOG_VALUES

Indices = NDArray[np.intp]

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
    start: float = 0.0  # the first row's time, where `dt` is stated
    other_names: dict[int, list[str]] = field(default_factory=dict)  # tried if no name fits
    clocks: dict[int, int] = field(default_factory=dict)  # each column's time, where the file says
    prefixed: bool = False  # the last column is the clock from a logger's prefix
    lead: int = 0  # how many of the first columns are the words of that prefix
    partial: bool = False  # each line holds only a part of a sample
    unspread: "Table | None" = None  # as written, if a column was taken to name each row's signal
    notes: list[str] = field(default_factory=list)

    @property
    def width(self) -> int:
        """How many columns have a position that the user would count."""
        return len(self.names) - self.prefixed

    def filled(self) -> Mask:
        return ~np.isnan(self.values)

    def label(self, column: int) -> str:
        name = self.names[column]
        if column >= self.width:
            return "the clock at the start of each line"
        return f"column {column + 1}" + f" ({name!r:.60})" * bool(name)

    def where(self, rows: Indices) -> str:
        shown = ", ".join(map(str, self.lines[rows[:5]]))
        return f"{self.place} {shown}{', ...' * (len(rows) > 5)}"

    def rearranged(self, rows: Indices, values: Array | None = None) -> "Table":
        """The table with these rows only, which may be given other values."""
        unreadable = {
            column: np.flatnonzero(np.isin(rows, bad)).tolist()
            for column, bad in self.unreadable.items()
        }
        values = self.values[rows] if values is None else values
        lines, notes = self.lines[rows], list(self.notes)
        return replace(self, values=values, lines=lines, unreadable=unreadable, notes=notes)


def check_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"there are {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Save a sample to a row, and only the signals in use"
        )
    if rows * columns > MAX_LOG_VALUES:
        raise InputError(f"a log holds at most {MAX_LOG_VALUES:,} values. Split it into several")


def check_bytes(size: int) -> None:
    """Refuse a file that is, or unpacks to, more than the most values would take."""
    if size > 8 * MAX_LOG_VALUES:
        raise InputError(
            f"a log holds at most {8 * MAX_LOG_VALUES:,} bytes when unpacked. Split it into several"
        )
