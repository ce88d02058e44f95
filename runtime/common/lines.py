"""One line of text samples, from a log or a serial port: its cells and their numbers."""

import csv
import math
import re

from qnnobs.runtime.common.columns import UNIT

SPACES = " "  # as a delimiter: any run of white space
DELIMITERS = ("\t", ";", ",", "|", SPACES)
COMMENT_MARKS = ("#", "%", "//")

_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_CLOCK = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?"
_PREFIX = re.compile(rf"\s*(?:({_CLOCK}) -?>|\[({_CLOCK})\]) ?")
_WORDS = re.compile(r'"([^"]*)"|(\d{4}-\d\d-\d\d \d\d:\S+|\S+)')
_LABEL = r"[\s,;|>]*([^\W\d][^:=,;|\t]{0,80}?)\s*[:=] *"
_UNIT = rf"(?: +(?i:{UNIT})(?=[,;|\t]| +[^ :=]|$))?"
_PAIR = re.compile(rf"{_LABEL}([^\s,;|]*){_UNIT}")
_PAIR_WITH_COMMA = re.compile(rf"{_LABEL}([^\s,;|]*(?:,\d+)?){_UNIT}")
_BARE_WORD = re.compile(r"[,;|\t][^\d:=,;|\t]+(?=[,;|\t]|$)")  # such as a status
_MISSING = {"", "-", "--", "?", "na", "n/a", "null", "none", "ovf", "<na>", "nan(ind)", "-nan(ind)"}
_MISSING |= {
    "#n/a",
    "#nv",
    "#num!",
    "#div/0!",
    "#value!",
    "1.#qnan",
    "-1.#ind",
    "1.#inf",
    "-1.#inf",
}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other} '\u2019\xa0\u202f]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_PLAIN_SIGNS = str.maketrans("\N{MINUS SIGN}\uff0d\uff0b\uff0e", "--+.")  # and the full-width ones
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def without_prefix(line: str) -> tuple[str, str]:
    """The line without colour codes or a serial monitor's clock, and that clock, if any."""
    if "\x1b" in line:
        line = _COLOUR.sub("", line)
    line = line.strip("\0\r\n\x1a\ufeff")
    if found := _PREFIX.match(line):
        return line[found.end() :], found[1] or found[2]
    return line, ""


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without their quotes and padding."""
    if delimiter == SPACES:
        if '"' not in line and ":" not in line:
            return line.split()
        return [quoted or bare for quoted, bare in _WORDS.findall(line)]
    cells = line.split(delimiter)
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def labelled(line: str) -> dict[str, str] | None:
    """The cells of "a:1, b:2" or "a=1 b=2" by label; None for any other kind of line."""
    if ":" not in line and "=" not in line:
        return None
    line = line.replace('"', "").strip("{}, ;|\t")
    pattern = _PAIR_WITH_COMMA if ";" in line or "\t" in line else _PAIR
    cells, position = dict[str, str](), 0
    while position < len(line):
        if cells and (word := _BARE_WORD.match(line, position)):
            position = word.end()
            continue
        if not (pair := pattern.match(line, position)) or pair[1] in cells:
            return None
        cells[pair[1]], position = pair[2], pair.end()
    return cells


def number(cell: str, decimal: str | None = None) -> float | None:
    """A cell's value: NaN if it is marked as missing, and None if it is not a number.

    `decimal` is the decimal mark, where known. Without it, "1,234" could be either of two numbers
    and so is None.
    """
    if "_" in cell:  # Python's own digit separator
        return None
    if decimal != "," or "." not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    if cell.casefold() in _MISSING:
        return math.nan
    cell = cell.translate(_PLAIN_SIGNS)
    mark = decimal or decimal_mark(cell) or ("." if "," not in cell else None)
    if mark is None:
        return None
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{mark}]", "", cell)
    elif ("." if mark == "," else ",") in cell:
        return None
    try:
        return float(re.sub(r"(?<=\d)[dD](?=[-+]\d)", "e", cell.replace(",", ".")))
    except ValueError:
        return None


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that a number proves to be in use; None if it leaves that open."""
    marks = [c for c in cell if c in ".,"]
    if not marks or _EITHER.fullmatch(cell.translate(_PLAIN_SIGNS)):
        return None
    if marks.count(marks[-1]) > 1:  # only thousands repeat
        return "," if marks[-1] == "." else "."
    return marks[-1]
