"""Working out from a sample of lines how a text log is laid out."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from qnnobs.runtime.common import lines as grammar
from qnnobs.runtime.common.columns import find_time
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import MAX_COLUMNS
from qnnobs.trainer.logs.table import check_size
from qnnobs.trainer.logs.text import prefixes
from qnnobs.trainer.logs.time.stamps import stamp

_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 200_000
_LABELLED_LINES = 3000  # enough to meet a slow sensor's line
_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", grammar.SPACES: "spaces"}


@dataclass
class Layout:
    delimiter: str | None  # None for label:value lines
    width: int
    labels: list[str] = field(default_factory=list)
    required: set[int] = field(default_factory=set)  # a line that lacks one of these is torn
    decimals: list[str | None] = field(default_factory=list)
    text: dict[int, str] = field(default_factory=dict)
    stamps: dict[int, float] = field(default_factory=dict)
    usual: set[int] = field(default_factory=set)  # the columns that show a line to be a row
    parts: list[set[str]] = field(default_factory=list)  # labels, if a sample takes several lines
    keys: dict[int, dict[str, int]] = field(default_factory=dict)  # text that may name a signal
    prefixed: bool = False
    lead: list[str] = field(default_factory=list)  # the cells of a typical line's prefix

    def describe(self) -> str:
        kind = f"separated by {_NAMES[self.delimiter]}" if self.delimiter else "label:value"
        return f"text, {kind}" + ", decimal comma" * ("," in self.decimals)

    def cells(self, line: str) -> list[str] | None:
        """A cell for each column; None if the line has too few or too many."""
        if self.delimiter is None:
            found = grammar.labelled(line) or {}
            found = _with_sensor(found) if self.parts else found
            parts = self.parts or [{self.labels[i] for i in self.required}]
            whole = any(part <= found.keys() for part in parts)
            return [found.get(label, "") for label in self.labels] if whole else None
        cells = grammar.split(line, self.delimiter)
        if len(cells) == self.width:
            return cells
        if cells and cells[-1].startswith("#") and len(cells) > self.width:
            cells.pop()
        if len(cells) <= max(self.required, default=0) or any(cells[self.width :]):
            return None
        return (cells + [""] * self.width)[: self.width]

    def value(self, column: int, cell: str) -> float | None:
        """NaN for an empty cell or text, a key's number, or None for a cell that is unreadable."""
        if column in self.keys:
            return self.keys[column].setdefault(cell, len(self.keys[column]))
        if column in self.text:
            return math.nan
        if column in self.stamps and cell:
            found = stamp(cell)
            return found[0] if found else None
        return grammar.number(cell, self.decimals[column])

    def widen(self, width: int) -> None:
        """Take in columns that the header names and most lines leave off."""
        self.decimals += [None] * (width - self.width)
        self.width = width


def sniff(lines: list[str], delimiters: Sequence[str] = grammar.DELIMITERS) -> Layout:
    """The layout that reads most of the sample as numbers. Raises InputError if none does."""
    step = max(len(lines) // _SAMPLE_LINES, sum(map(len, lines)) // _SAMPLE_CHARACTERS)
    # Runs of neighbours at an odd stride, so that a pattern in the file is not missed.
    sample = _bare(line for i in range(0, len(lines), 4 * step + 3) for line in lines[i : i + 3])
    reading, prefixed, lead = _best_reading(sample, delimiters), False, list[str]()
    if reading.digits < 0.97 * sum(map(str.isdigit, "".join(sample))):
        rests, clocks, _ = zip(*map(prefixes.split, sample), strict=True)
        if sum(map(str.__ne__, rests, sample)) * 2 > len(reading.rows or reading.pairs):
            other = _best_reading(list(rests), delimiters)
            if prefixed := _is_better(other, reading, clocks.count(None) * 2 < len(clocks)):
                lead = _lead(sample, rests, reading, other)
                reading, sample = other, list(rests)

    delimiter, rows = reading.delimiter, reading.rows
    if reading.pairs:
        texts = _bare(lines[:_LABELLED_LINES])
        texts = [prefixes.split(text).rest for text in texts] if prefixed else texts
        layout = _in_parts(_pairs(texts)) or _labelled(reading.pairs)
    elif rows:
        if delimiter == "," and _is_one_column_with_commas(sample, rows):
            delimiter, rows = ";", [[",".join(row)] for row in rows]
        layout = _typed(Layout(delimiter, len(rows[0])), rows)
        shares = {i: sum(bool(row[i]) for row in rows) / len(rows) for i in range(layout.width)}
        layout.required = {i for i in shares if shares[i] and i not in layout.text}
        usual = {i for i in layout.required if shares[i] > 0.8}
        layout.usual = usual if len(usual) > 1 else layout.required
    else:
        raise InputError("no rows of numbers were found. Save the log as CSV, a sample to a line")
    layout.prefixed, layout.lead = prefixed, lead
    return layout


class _Reading(NamedTuple):
    digits: int  # in the cells that are numbers
    numbers: int  # how many of those cells there are
    delimiter: str
    rows: list[list[str]]
    pairs: list[dict[str, str]]  # in place of rows, for label:value lines


def _best_reading(sample: list[str], delimiters: Sequence[str]) -> _Reading:
    text = "".join(sample)
    same = [d for d in delimiters if d not in text and d != grammar.SPACES][1:]  # as one column
    readings = {d: _reading(sample, d) for d in delimiters if d not in same}
    delimiter = max(readings, key=lambda d: readings[d][0])
    rows, pairs = readings[delimiter][1], _pairs(sample)
    rows, pairs = ([], pairs) if len(pairs) >= 0.9 * len(rows) else (rows, [])
    cells = [cell for row in rows or map(dict.values, pairs) for cell in row if cell]
    numbers = [cell for cell in cells if re.search(r"\d", cell) and _is_number(cell)]
    return _Reading(sum(map(str.isdigit, "".join(numbers))), len(numbers), delimiter, rows, pairs)


def _is_better(bare: _Reading, whole: _Reading, timed: bool) -> bool:
    """Whether to take prefixes off: for more numbers, or as many with a clock or names gained."""
    if bare.numbers != whole.numbers:
        return bare.numbers > whole.numbers
    row = whole.rows[len(whole.rows) // 2] if whole.rows else []
    if row and bare.pairs:
        return timed
    return timed and ("-" in row or not any(map(stamp, row)))


def _lead(lines: list[str], rests: Sequence[str], whole: _Reading, bare: _Reading) -> list[str]:
    """The cells that a prefix has to itself. Positions count them, as a spreadsheet would."""
    if not (whole.rows and bare.rows):
        return []
    blank = whole.delimiter.isspace() and bare.delimiter.isspace()
    delimiter = whole.delimiter if blank else bare.delimiter
    leads = [
        grammar.split(line, delimiter)[: -len(cells)]
        for line, rest in zip(lines, rests, strict=True)
        if _digits(cells := grammar.split(rest, delimiter))
    ]
    counts = Counter(map(len, leads))
    return max(reversed(leads), key=lambda lead: counts[len(lead)], default=[])


def _bare(lines: Iterable[str]) -> list[str]:
    return [grammar.without_prefix(x)[0] for x in lines if x.strip() and not is_comment(x)]


def _pairs(lines: list[str]) -> list[dict[str, str]]:
    return [x for x in map(grammar.labelled, lines) if x and _digits(list(x.values()))]


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(grammar.COMMENT_MARKS) and not line.startswith("#N/A")


@lru_cache(maxsize=2048)
def _is_number(cell: str) -> bool:
    return grammar.number(cell) is not None or grammar.number(cell, ",") is not None


def _digits(cells: list[str]) -> int:
    """How many digits lie in cells that are numbers or times."""
    readable = (c for c in cells if _is_number(c) or stamp(c))
    return sum(map(str.isdigit, "".join(readable)))


def _reading(sample: list[str], delimiter: str) -> tuple[tuple[int, int], list[list[str]]]:
    """The rows of the commonest width under one delimiter, and a score for them."""
    digits: Counter[int] = Counter()
    by_width: dict[int, list[list[str]]] = {}
    for line in sample:
        cells = grammar.split(line, delimiter)
        if found := _digits(cells[:50]):
            digits[len(cells)] += found
            by_width.setdefault(len(cells), []).append(cells)
    if not by_width:
        return (0, 0), []
    width = max(by_width, key=lambda w: (len(by_width[w]), w))
    rows = by_width[width]
    # In a tie, as for "1,5", the reading with more numbers wins.
    return (digits[width], sum(map(_is_number, filter(None, rows[len(rows) // 2][:50])))), rows


def _is_one_column_with_commas(sample: list[str], rows: list[list[str]]) -> bool:
    """Whether lines like "1,5" stand under a single name."""
    pairs = all(len(row) == 2 and re.fullmatch(r"[-+]?\d+,\d+", ",".join(row)) for row in rows)
    words = [line for line in sample if re.search(r"[^\W\d]", line)]
    return (
        pairs
        and len(words) == 1
        and len(re.sub(r"\s*[(\[].*", "", words[0]).replace(",", " ").split()) == 1
    )


def _labelled(pairs: list[dict[str, str]]) -> Layout:
    counts = Counter(label for found in pairs for label in found)
    # A label seen only once is boot text or the tail of a torn line.
    longest = max(pairs, key=lambda found: sum(counts[label] for label in found))
    labels = [x for x in dict.fromkeys([*longest, *counts]) if counts[x] > (len(pairs) > 3)]
    required = {
        i for i, label in enumerate(labels) if counts[label] > 0.8 * counts.most_common(1)[0][1]
    }
    if (
        not required
        or sum(all(labels[i] in found for i in required) for found in pairs) <= len(pairs) / 2
    ):
        raise InputError("the labels differ from line to line. Print each sample on one line")
    rows = [[found.get(label, "") for label in labels] for found in pairs]
    return _typed(Layout(None, len(labels), labels, required, usual=required), rows)


def _with_sensor(found: dict[str, str]) -> dict[str, str]:
    """In "Gyro X: 1, Y: 2", the second label is "Gyro Y"."""
    sensor, _, axis = next(iter(found), "").rpartition(" ")
    if not sensor or len(axis) > 1:
        return found
    return {f"{sensor} {label}" if len(label) == 1 else label: x for label, x in found.items()}


def _in_parts(pairs: list[dict[str, str]]) -> Layout | None:
    """The layout if a sample is spread over lines that each have labels of their own."""
    pairs, parts = list(map(_with_sensor, pairs)), list[set[str]]()
    for labels, count in Counter(tuple(found) for found in pairs).most_common(MAX_COLUMNS):
        names = set(labels)
        if (time := find_time(labels, [""] * len(labels))) is not None and len(labels) > 1:
            names.remove(labels[time])
        # Any other line is torn, or has a few labels more, or is boot text.
        if count > max(2, len(pairs) / 1000) and not any(names & part for part in parts):
            parts.append(set(labels))
    kept = [found for found in pairs if any(part <= found.keys() for part in parts)]
    if len(parts) < 2 or len(kept) * 2 < len(pairs):
        return None
    counts = Counter(label for found in kept for label in found)
    order = [label for label in counts if counts[label] > 1]
    rows = [[found.get(label, "") for label in order] for found in kept]
    layout = _typed(Layout(None, len(order), order, parts=parts), rows)
    layout.required = layout.usual = set(range(layout.width)) - layout.text.keys()
    return layout


def _typed(layout: Layout, rows: list[list[str]]) -> Layout:
    """Find which columns hold text or times, and each one's decimal mark."""
    check_size(len(rows), layout.width)
    marks: list[Counter[str]] = []
    for i, column in enumerate(zip(*rows, strict=True)):
        filled = [cell for cell in column if cell]
        numeric = [c for c in filled if _is_number(c)]
        marks.append(Counter(filter(None, map(grammar.decimal_mark, numeric))))
        if len(numeric) * 2 >= len(filled):
            continue
        periods = [found[1] for found in map(stamp, filled) if found]
        if len(periods) * 2 > len(filled):
            layout.stamps[i] = periods[len(periods) // 2]
        else:
            words = [cell for cell in filled if not _is_number(cell)]
            layout.text[i] = words[len(words) // 2]
            changes = sum(a != b for a, b in pairwise(column))
            if len(filled) == len(column) > 2 * len(set(column)) and changes * 10 > len(column):
                layout.keys[i] = {}

    overall = sum(marks, Counter[str]())
    for i, own in enumerate(marks):
        evidence = own or overall
        layout.decimals.append(evidence.most_common(1)[0][0] if evidence else None)
        # With no proof in the column itself, "1.234" beside decimal commas could be either.
        open_cells = [row[i] for row in rows if re.fullmatch(r"[-+]?\d+[.,]\d+", row[i])]
        if own or not open_cells or i in layout.text:
            continue
        mark = "," if "," in open_cells[0] else "."
        grouped = len(open_cells) < sum(bool(row[i]) for row in rows)  # some cells have no mark
        if not evidence and (mark == "." or layout.delimiter == ";"):
            layout.decimals[i] = mark
        elif not evidence or (mark != layout.decimals[i] and not grouped):
            raise InputError(
                f"{open_cells[0]!r} in column {i + 1} could have decimals or thousands. "
                "Save the log with decimal points and no thousands separators"
            )
    return layout
