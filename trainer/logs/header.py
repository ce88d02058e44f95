"""Finding the names and units of the columns among the lines of text around them."""

import re
from typing import NamedTuple

from qnnobs.runtime import lines as grammar
from qnnobs.runtime.columns import find_time, folded, is_unit, split_unit
from qnnobs.trainer.logs.layout import Layout

_NAME_AND_UNIT = re.compile(r'"([^"]*)"|([^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]])')


class Header(NamedTuple):
    names: list[str]
    units: list[str]
    lines: set[int]  # which lines it took


def words(line: str, layout: Layout) -> list[str] | None:
    """A line of text as a cell for each column, if it splits that way."""
    line = re.sub(r"^\s*(?:[#%]+|//) *", "", line)
    delimiter, least = layout.delimiter or ",", max(layout.required, default=0) + 1
    own = [] if delimiter == grammar.SPACES else grammar.split(line, delimiter)
    while own and not own[-1]:
        own.pop()
    if len(own) >= least:
        return own
    # A header is often typed by hand, with another separator than the data have.
    others = [grammar.split(line.rstrip(",;"), d) for d in ("\t", ",", ";") if d in line]
    others.append([a or b for a, b in _NAME_AND_UNIT.findall(line)])
    others.append(re.split(r"\s{2,}", line.strip()))
    return next((cells for cells in others if len(cells) == layout.width > len(own) <= 1), None)


def choose(candidates: list[tuple[int, str]], first_row: int, layout: Layout) -> Header | None:
    """The header among numbered lines: one that names the time, or else the last above the data.

    Below the first row of data, only a line that names the time counts. A capture that began in
    mid-stream has its header there.
    """
    ranked = []
    for number, line in candidates:
        if not (cells := words(line, layout)):
            continue
        numeric = sum(grammar.number(cell, ".") is not None for cell in cells if cell)
        named = sum(bool(cells[i]) for i in layout.required)
        timed, above = find_time(cells, [""] * len(cells)) is not None, number < first_row
        # Words with another separator than the data's are a title, unless they name the time.
        alike = (
            layout.width == 1 or layout.delimiter == grammar.SPACES or f"{layout.delimiter}" in line
        )
        if (
            numeric * 2 < len(cells)
            and named * 2 >= len(layout.required)
            and (timed or (above and alike))
        ):
            merits = (above, not _are_units(cells), timed, named, len(cells) == layout.width)
            ranked.append((*merits, number if above else -number, number, cells))
    if not ranked:
        return None
    *_, number, names = max(ranked)
    names += [""] * (layout.width - len(names))
    header = Header(names, [split_unit(name)[1] for name in names], {number})

    below = [(at, line) for at, line in candidates if number < at < first_row][:3]
    for at, line in below:
        cells = words(line, layout) or grammar.split(line, layout.delimiter or ",")
        if len(cells) <= len(names) and any(is_unit(cell) for cell in cells if cell):
            header.lines.add(at)
            for i, cell in enumerate(cells):
                header.units[i] = cell.strip("()[]") or header.units[i]
            break
    return header


def _are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return sum(map(is_unit, filled)) * 2 > len(filled)


def is_another_header(cells: list[str], names: list[str]) -> bool:
    """Whether a later line names two or more of the columns, but not as the header does."""
    known = {folded(split_unit(name)[0]) for name in names if name}
    shared = sum(folded(split_unit(cell)[0]) in known for cell in cells)
    same = [folded(cell) for cell in cells if cell] == [folded(name) for name in names if name]
    return shared >= 2 and not same
