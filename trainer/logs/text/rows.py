"""Turning lines into rows. NumPy parses each clean stretch; the rest goes line by line."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnnobs.runtime.common import lines as grammar
from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.columns import find_time, split_unit
from qnnobs.runtime.common.errors import InputError
from qnnobs.trainer.logs import reshaping
from qnnobs.trainer.logs.table import TEXT, TORN, Table, check_size
from qnnobs.trainer.logs.text import header, prefixes, settings
from qnnobs.trainer.logs.text.layout import Layout, is_comment
from qnnobs.trainer.logs.time.stamps import stamp

_STRETCH = 4096  # lines given to NumPy at once; one bad line sends only these the slow way
_HEADER_SEARCH = 2000  # lines
_FILLER = ' \t,;|"\0\x1a'


class RowReader:
    """Finds the header in `head`, the first lines, and then takes all lines a list at a time."""

    def __init__(self, layout: Layout, head: list[str]) -> None:
        self._layout, self._blocks, self._numbers = layout, list[Array](), list[NDArray[np.int64]]()
        self._count = self._rows = 0
        self._clocks: list[tuple[int, str]] = []  # the first and the latest row with a clock prefix
        self._last_lines: list[str] = []
        self._tags: dict[str, int] = {}
        self._prefixes: list[tuple[float, float, int]] = []  # each row's clock, its period and tag

        def numbered(start: int, stop: int) -> Iterator[tuple[int, str]]:
            return (
                (i + 1, self._without_prefix(head[i])[0])
                for i in range(max(start, 0), min(stop, len(head)))
            )

        self._first = next((at for at, line in numbered(0, len(head)) if self._is_whole(line)), 0)
        if not self._first:
            raise InputError("no line is a whole row of numbers. Save the log as CSV")
        nearby = list(numbered(self._first - _HEADER_SEARCH, self._first + _HEADER_SEARCH))
        text = [(at, line) for at, line in nearby if re.match(r"\W*[^\W\d]", line)]
        text = [(at, line) for at, line in text if at < self._first or not self._is_whole(line)]
        found = header.choose(text, self._first, layout) if layout.delimiter else None
        names = found.names if found else layout.labels or [""] * layout.width
        units = found.units if found else [split_unit(name)[1] for name in names]
        self._lead_names = [""] * len(layout.lead)
        if found and (count := self._names_in_prefix(names, head[min(found.lines) - 1])):
            self._lead_names = (names[:count] + self._lead_names)[: len(layout.lead)]
            names, units, found = names[count:], units[count:], found._replace(other_names={})
        check_size(1, len(names))
        layout.widen(len(names))
        # Just above the first plain row there may be one with a comment, or with a spoiled cell.
        for at, line in numbered(self._first - 2, self._first - 1):
            self._first = (
                at if self._is_whole(line) or self._has_one_bad_cell(line) else self._first
            )
        self._header_lines = found.lines if found else set()
        self._header_text = {line.strip() for at, line in nearby if at in self._header_lines}
        # A blank line in a single column is an empty cell, unless the file is double-spaced.
        blank = sum(not line.strip() for _, line in nearby[self._first :])
        self._blank_is_missing = layout.width == 1 and blank < 0.4 * len(nearby[self._first :])

        nothing = np.empty((0, layout.width))
        self._table = Table(layout.describe(), names, units, nothing, np.empty(0, np.int64))
        self._table.text, self._table.stamps = layout.text, layout.stamps
        self._table.preamble = [(at, line) for at, line in text if at < self._first]
        self._table.other_names = found.other_names if found else {}
        self._table.partial = bool(layout.parts)
        # A setting has a line of its own, or a column, with its value in place of a unit.
        stated = [line for _, line in self._table.preamble[-200:]]
        self._table.dt, self._table.start = settings.stated(
            [*stated, *map("{}={}".format, names, units)]
        )

    def take(self, lines: list[str]) -> None:
        self._last_lines = (self._last_lines + lines[-50:])[-50:]
        start = min(max(self._first - 1 - self._count, 0), len(lines))
        end = max(start, len(lines) - 1)  # the file's last line is blank or suspect
        stretches = [lines[i : min(i + _STRETCH, end)] for i in range(start, end, _STRETCH)]
        self._slowly(lines[:start])
        for stretch in stretches:
            if (values := self._quickly(stretch)) is None:
                self._slowly(stretch)
            else:
                self._keep(values, np.arange(len(stretch)) + self._count + 1)
                self._count += len(stretch)
        self._slowly(lines[end:])

    def finish(self) -> Table:
        table = self._table
        table.values, table.lines = (
            np.vstack(self._blocks),
            np.concatenate(self._numbers),
        )
        table.values[np.isinf(table.values)] = np.nan
        rows = len(table.values)
        if table.lines[-1] == self._count and self._is_cut_short(self._last_lines):
            table.passed_over.add(TORN, f"line {self._count}")
            rows -= 1
        while (
            rows > 1
            and np.isnan(table.values[rows - 1]).all()
            and self._is_empty(table.lines[rows - 1])
        ):
            rows -= 1
        width = self._layout.width
        while (
            width > 1
            and (not table.names[width - 1] or (table.dt and table.units[width - 1][-1:].isdigit()))
            and np.isnan(table.values[:, width - 1]).all()
        ):
            width -= 1  # left by trailing separators, or a setting
        table.values, table.lines = table.values[:rows, :width], table.lines[:rows]
        table.names, table.units = table.names[:width], table.units[:width]
        table.text = {i: text for i, text in table.text.items() if i < width}
        table.unreadable = {i: [r for r in bad if r < rows] for i, bad in table.unreadable.items()}
        if len(self._clocks) == 2:
            (first, early), (last, late) = ((row, stamp(clock)) for row, clock in self._clocks)
            if early and late and (span := (late[0] - early[0]) % late[1]) > 2:
                table.arrival_dt = span / (last - first)
        keys = {i: (table.values[:, i].copy(), list(k)) for i, k in self._layout.keys.items()}
        table.values[:, list(keys)] = np.nan
        if self._prefixes:
            seconds, periods, tags = np.array(self._prefixes[:rows]).T
            if (timed := ~np.isnan(seconds)).mean() > 0.5:
                table.values = np.column_stack([table.values, seconds])
                table.names, table.units = [*table.names, ""], [*table.units, ""]
                table.stamps[width], table.prefixed = float(periods[timed][0]), True
            table = reshaping.by_tag(table, tags, list(self._tags)) or table
        table = reshaping.with_whole_seconds(table)
        keyed = [key for key in keys.values() if len(key[0]) == len(table.values)]
        spread = next(filter(None, (reshaping.by_key(table, *key) for key in keyed)), None)
        spread = spread or reshaping.by_number(table)
        if self._layout.lead and not table.partial:
            table = reshaping.after_prefix(table, self._layout.lead, self._lead_names)
        return replace(spread, unspread=table) if spread else table

    def _without_prefix(self, raw: str) -> tuple[str, str, tuple[float, float] | None, str]:
        """The line itself, a serial monitor's clock, and a logger's clock and tag."""
        line, arrival = grammar.without_prefix(raw)
        if not self._layout.prefixed:
            return line, arrival, None, ""
        line, clock, tag = prefixes.split(line)
        return line, arrival, clock, tag

    def _names_in_prefix(self, names: list[str], line: str) -> int:
        """How many of a header's names are for the prefix: each of its cells, or just its clock."""
        spare = len(names) - max(self._layout.required, default=0) - 1
        if not (self._layout.prefixed and spare > 0 and self._without_prefix(line)[2] is None):
            return 0
        if len(names) == self._layout.width + len(self._layout.lead) > self._layout.width:
            return len(self._layout.lead)
        return int(find_time(names[:1], [""]) is not None)

    def _is_empty(self, number: int) -> bool:
        back = self._count - number + 1
        return back > len(self._last_lines) or not self._last_lines[-back].strip(_FILLER)

    def _is_whole(self, line: str) -> bool:
        cells = None if is_comment(line) else self._layout.cells(line)
        if cells is None:
            return False
        values = [
            self._layout.value(i, cells[i]) for i in self._layout.usual - self._layout.keys.keys()
        ]
        spelt_missing = any(cells[i].casefold() == "nan" for i in self._layout.usual)
        return None not in values and (spelt_missing or any(v == v for v in values))

    def _has_one_bad_cell(self, line: str) -> bool:
        """Whether a line has its cells, and all but one that is not the first are numbers."""
        cells = self._layout.cells(line) if not is_comment(line) else None
        values = [self._layout.value(i, cells[i]) for i in sorted(self._layout.required) if cells]
        numbers = [value is not None and value == value for value in values]
        return len(numbers) > 2 and numbers[0] and numbers.count(False) == 1

    @staticmethod
    def _is_cut_short(lines: list[str]) -> bool:
        """Whether an unended last line has fewer decimals than the fixed number above it."""
        *above, last = (len(re.findall(r"[.,](\d*)$|$", line[-40:])[0]) for line in lines)
        ends_in_number = re.search(r"\d$|[-.]$", lines[-1][-1:])
        fixed = (
            len(above) >= 20 and len(set(above[-20:])) == 1 and "." in lines[-2][-above[-1] - 1 :]
        )
        padded = any(line.endswith("0") for line in lines[:-1])
        return bool(ends_in_number) and fixed and padded and last < above[-1]

    def _quickly(self, lines: list[str]) -> Array | None:
        layout = self._layout
        if layout.delimiter is None or layout.stamps or layout.prefixed:
            return None
        if "," in layout.decimals:
            joined = "\n".join(lines)
            if layout.delimiter == "," or layout.keys or "." in joined or "." in layout.decimals:
                return None
            lines = joined.replace(",", ".").split("\n")
        spare = set(range(layout.width)) - layout.required
        if spare and any(map(is_comment, lines)):
            return None
        texts = dict.fromkeys(spare, "U1") | dict.fromkeys(layout.keys, "O")
        kinds = [(str(i), texts.get(i, "f8")) for i in range(layout.width)]
        delimiter = None if layout.delimiter == grammar.SPACES else layout.delimiter
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about a stretch that is all blank
                rows = np.loadtxt(lines, kinds, None, delimiter, quotechar='"', ndmin=1)
        except ValueError:
            return None
        if len(rows) != len(lines) or any(rows[str(i)].any() for i in spare - layout.text.keys()):
            return None
        if not spare:
            return rows.view(np.float64).reshape(len(rows), -1)
        others: dict[int, ArrayLike] = dict.fromkeys(spare, np.full(len(rows), np.nan))
        for i, keys in layout.keys.items():
            others[i] = [keys.setdefault(cell.strip(), len(keys)) for cell in rows[str(i)]]
        return np.column_stack([others.get(i, rows[str(i)]) for i in range(layout.width)])

    def _slowly(self, lines: list[str]) -> None:
        rows, numbers = list[list[float]](), list[int]()
        for number, raw in enumerate(lines, self._count + 1):
            line, arrival, clock, tag = self._without_prefix(raw)
            if (row := self._row(number, line, self._rows + len(rows))) is not None:
                if arrival:
                    self._clocks[1:] = [(self._rows + len(rows), arrival)]
                if self._layout.prefixed:
                    code = self._tags.setdefault(tag, len(self._tags))
                    seconds, period = clock or (math.nan, 0.0)
                    self._prefixes.append((seconds, period, code))
                rows.append(row)
                numbers.append(number)
        self._count += len(lines)
        self._keep(np.reshape(rows, (-1, self._layout.width)), numbers)

    def _row(self, number: int, line: str, index: int) -> list[float] | None:
        layout, table = self._layout, self._table
        if not line.strip():
            return [math.nan] if self._blank_is_missing and number > self._first else None
        if number in self._header_lines:
            return None
        cells = layout.cells(line) if number >= self._first and not is_comment(line) else None
        if cells is not None:
            values = [layout.value(i, cell) for i, cell in enumerate(cells)]
            if None not in values:
                return values  # type: ignore[return-value]
            bad = [i for i, value in enumerate(values) if value is None]
            if any(v is not None and v == v for i, v in enumerate(values) if i not in layout.keys):
                for i in bad:
                    table.unreadable.setdefault(i, []).append(index)
                return [math.nan if value is None else value for value in values]

        if line.strip(_FILLER):
            table.passed_over.add(self._kind_of(number, line), f"line {number}")
        return None

    def _kind_of(self, number: int, line: str) -> str:
        """Why a line is not a row. Raises InputError if it brings other columns."""
        layout = self._layout
        if line.strip() in self._header_text:
            return "repeated header(s)"
        if re.fullmatch(r"\s*([-=*_~])\1{2,}\s*", line):
            return "ruled line(s)"
        if re.match(r'[-+.,;\s"]*\d', line) or (layout.labels and ":" in line):
            return TORN
        words = header.words(line, layout) if layout.delimiter and number > self._first else None
        if words and header.is_another_header(words, self._table.names):
            raise InputError(f"line {number}: the columns change here. Split the file at this line")
        return "comment(s)" if is_comment(line) else TEXT

    def _keep(self, values: Array, numbers: ArrayLike) -> None:
        self._rows += len(values)
        check_size(self._rows, self._layout.width)
        self._blocks.append(values)
        self._numbers.append(np.asarray(numbers, np.int64))
