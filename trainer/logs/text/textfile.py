"""Reading a text log: its encoding, its line ends, and LabVIEW's wrapping."""

import codecs
import io
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, pairwise
from typing import BinaryIO

from qnnobs.runtime.common import lines as grammar
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import MAX_LINE_LENGTH
from qnnobs.trainer.logs.table import Table
from qnnobs.trainer.logs.text.layout import sniff
from qnnobs.trainer.logs.text.rows import RowReader

_CHUNK = 1 << 19  # characters
_LABVIEW_OPENERS = ("Channels\t", "Channels,", "Notes\t", "Notes,")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read(file: BinaryIO, start: bytes) -> Table:
    """Read a text log that begins with the bytes `start`. Raises InputError if it has no rows."""
    chunks = _chunks(file, encoding_of(start))
    head = next(chunks)
    stated_dt = None
    if head[0].startswith("LabVIEW Measurement"):
        stated_dt = _labview_dt(head)
        chunks = _without_labview_blocks(chain([head], chunks))
        head = next(chunks)
    elif head[0].startswith("sep="):  # a hint for Excel
        head[0] = ""
    reader = RowReader(sniff(head), head)
    for lines in chain([head], chunks):
        reader.take(lines)
    table = reader.finish()
    table.dt = stated_dt or table.dt
    return table


def line_of(cells: Iterable[object]) -> str:
    """A row of a sheet or of JSON, for `from_lines`."""
    return "\t".join(map(_as_text, cells))[:MAX_LINE_LENGTH]


def _as_text(cell: object) -> str:
    if isinstance(cell, bool) or (isinstance(cell, float) and cell % 1 == 0 and abs(cell) < 1e15):
        return str(int(cell))  # with no decimal point, in case the text around it has commas
    return "" if cell is None else " ".join(str(cell).split())


def from_lines(kind: str, lines: list[str]) -> Table:
    """Read rows of cells by the rules for text, since they have the same titles and headers."""
    lines = [*lines, ""]
    head = lines[: _CHUNK // 50]
    # A lone column may be whole lines of CSV, pasted in.
    delimiters = "\t" if any("\t" in line for line in head) else grammar.DELIMITERS
    reader = RowReader(sniff(head, delimiters), head)
    reader.take(lines)
    table = reader.finish()
    table.format, table.place = kind, "row"
    return table


def encoding_of(start: bytes) -> str:
    start = start[:1024]
    for mark, encoding in _BOMS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def _chunks(file: BinaryIO, encoding: str) -> Iterator[list[str]]:
    """Lists of lines. The last line of all is empty if the file ends with a line end."""
    errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
    with io.TextIOWrapper(file, encoding, errors) as stream:
        text, count = stream.read(_CHUNK), 0
        while True:
            more, lines = stream.read(_CHUNK), text.split("\n")
            # A line past the limit must span one of these stretches, which is quicker to check.
            stretches = pairwise(range(0, len(text), MAX_LINE_LENGTH // 2))
            suspect = any(text.find("\n", *stretch) < 0 for stretch in stretches)
            if suspect and max(map(len, lines)) > MAX_LINE_LENGTH:
                at = count + next(i for i, x in enumerate(lines, 1) if len(x) > MAX_LINE_LENGTH)
                raise InputError(
                    f"line {at} is over {MAX_LINE_LENGTH:,} characters long. "
                    "Save a sample to a line"
                )
            if not text.isascii():
                lines = [_in_code_page(line) for line in lines]
            if '"' in text:
                _join_quoted(lines)
            if not more:
                yield lines
                return
            text = text[text.rfind("\n") + 1 :] + more
            count += len(lines) - 1
            yield lines[:-1]


def _join_quoted(lines: list[str]) -> None:
    """Mend cells that hold a line break. Blank lines are left behind, so line numbers stand."""
    for first, last in pairwise([i for i, line in enumerate(lines[:-1]) if line.count('"') % 2]):
        opens = lines[first].count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', lines[first])
        if opens and last - first < 4 and re.match(r'[^"]*"([,;\t]|$)', lines[last]):
            lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (last - first)


def _in_code_page(line: str) -> str:
    """A line that was not UTF-8, as Windows-1252. Digits are the same in every code page."""
    try:
        line.encode()
    except UnicodeEncodeError:
        return line.encode(errors="surrogateescape").decode("cp1252", "replace")
    return line


def _labview_dt(lines: list[str]) -> float | None:
    for line in lines:
        if line.startswith("Delta_X") and len(cells := grammar.split(line, line[7:8] or ",")) > 1:
            with suppress(ValueError):
                dt = float(cells[1].replace(",", "."))
                return dt if 0 < dt < math.inf else None
    return None


def _without_labview_blocks(chunks: Iterator[list[str]]) -> Iterator[list[str]]:
    """Blank the header of the file and of each segment, whose lines can look like data."""
    inside, special = True, False
    for lines in chunks:
        for i, line in enumerate(lines):
            inside = inside or line.startswith(_LABVIEW_OPENERS)
            special = special or line.startswith("***Start_Special***")
            if special:
                lines[i], special = "", not line.startswith("***End_Special***")
            elif inside:
                inside = not line.startswith(("***End_of_Header***", "X_Value"))
                lines[i] = line if line.startswith("X_Value") else ""
        yield lines
