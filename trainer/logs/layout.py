"""Working out from a sample of lines how a text log is laid out."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field

from qnnobs.runtime import lines as grammar
from qnnobs.runtime.errors import InputError
from qnnobs.trainer.logs.stamps import stamp
from qnnobs.trainer.logs.table import check_size

_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 200_000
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

    def describe(self) -> str:
        kind = f"separated by {_NAMES[self.delimiter]}" if self.delimiter else "label:value"
        return f"text, {kind}" + ", decimal comma" * ("," in self.decimals)

    def cells(self, line: str) -> list[str] | None:
        """A cell for each column; None if the line has too few or too many."""
        if self.delimiter is None:
            found = grammar.labelled(line) or {}
            whole = all(self.labels[i] in found for i in self.required)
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
        """NaN for an empty cell or a column of text, and None for a cell that is unreadable."""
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


def sniff(lines: list[str]) -> Layout:
    """The layout that reads most of the sample as numbers. Raises InputError if none does."""
    step = max(len(lines) // _SAMPLE_LINES, sum(map(len, lines)) // _SAMPLE_CHARACTERS)
    # Runs of neighbours at an odd stride, so that a pattern in the file is not missed.
    chosen = (line for i in range(0, len(lines), 4 * step + 3) for line in lines[i : i + 3])
    sample = [grammar.without_prefix(x)[0] for x in chosen if x.strip() and not is_comment(x)]

    readings = {delimiter: _reading(sample, delimiter) for delimiter in grammar.DELIMITERS}
    delimiter = max(readings, key=lambda d: readings[d][0])
    rows = readings[delimiter][1]
    pairs = [
        found for found in map(grammar.labelled, sample) if found and _digits(list(found.values()))
    ]
    if pairs and len(pairs) >= 0.9 * len(rows):
        return _labelled(pairs)
    if not rows:
        raise InputError("no rows of numbers were found. Save the log as CSV, a sample to a line")
    if delimiter == "," and _is_one_column_with_commas(sample, rows):
        delimiter, rows = ";", [[",".join(row)] for row in rows]
    layout = _typed(Layout(delimiter, len(rows[0])), rows)
    layout.required = {
        i for i in range(layout.width) if i not in layout.text and any(r[i] for r in rows)
    }
    return layout


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(grammar.COMMENT_MARKS) and not line.startswith("#N/A")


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
    return _typed(Layout(None, len(labels), labels, required), rows)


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
            layout.text[i] = filled[len(filled) // 2]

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
