"""Finding the names and units of the columns among the lines of text around them."""

import re
from itertools import accumulate
from typing import NamedTuple

from qnnobs.runtime.common import lines as grammar
from qnnobs.runtime.common.columns import find_time, folded, is_unit, split_unit
from qnnobs.trainer.logs.text.layout import Layout

_NAME_AND_UNIT = re.compile(r'"([^"]*)"|([^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?|[(\[][^)\]]*[)\]])')
_HEADER_ROWS = 5  # above the names, as motion capture writes them
_SPELT_UNITS = r"(?i)(?:milli)?(?:volt|amp|ampere|watt|newton|meter|metre|radian|degree)s?|sequence"


class Header(NamedTuple):
    names: list[str]
    units: list[str]
    lines: set[int]  # which lines it took
    other_names: dict[int, list[str]]


def words(line: str, layout: Layout) -> list[str] | None:
    """A line of text as a cell for each column, if it splits that way."""
    line = re.sub(r"^\s*(?:[#%]+|//) *", "", line)
    delimiter, least = layout.delimiter or ",", max(layout.required, default=0) + 1
    own = [] if delimiter == grammar.SPACES else grammar.split(line, delimiter)
    spans_all = len(own) >= least and not any(cell[:1].isdigit() for cell in own)
    while own and not own[-1]:
        own.pop()
    # Notes or sums beside the data often have no name.
    timed = spans_all and len(own) > 1 and find_time(own, [""] * len(own)) is not None
    if timed or len(own) > max(layout.usual, default=0):
        return own + [""] * (least - len(own))
    # A header is often typed by hand, with another separator than the data have.
    others = [grammar.split(line.rstrip(",;"), d) for d in ("\t", ",", ";") if d in line]
    others.append([a or b for a, b in _NAME_AND_UNIT.findall(line)])
    others.append(re.split(r"\s{2,}", line.strip()))
    widths = (layout.width, layout.width + len(layout.lead))
    return next((c for c in others if len(c) in widths and len(c) > len(own) <= 1), None)


def choose(candidates: list[tuple[int, str]], first_row: int, layout: Layout) -> Header | None:
    """The header among numbered lines, with a second row of names and a row of units if any."""
    if not (best := _best(candidates, first_row, layout)):
        return None
    number, names = best
    rows = {
        at: words(line, layout) or grammar.split(line, layout.delimiter or ",")
        for at, line in candidates
        if number - _HEADER_ROWS <= at < max(first_row, number)
    }
    above, taken, others = rows.get(number - 1, []), {number}, dict[int, list[str]]()
    worded = [name for name in names if grammar.number(name) is None]
    if all(map(_is_any_unit, worded)) and len(above) == len(names) and all(above):
        # What stands over a row of units is the header, even if its names are numbers.
        others = {i: [unit] for i, unit in enumerate(names)}
        number, names, above, taken = number - 1, above, [], {number - 1}
    names = names + [""] * (layout.width - len(names))
    units = [_unit(name) for name in names]

    if _distinct(names, layout) < len(layout.required):
        levels = _levels(number, names, rows, layout)
        taken.update(levels)
        if len(levels) > 1:
            names, units, others = _joined(levels, len(names))
    for at in [at for at in rows if at > max(taken)][:3]:
        if len(rows[at]) <= len(names) and _has_units(rows[at]):
            taken.add(at)
            for i, cell in enumerate(rows[at]):
                units[i] = cell.strip("()[]") or units[i]
            break
    for i, name in enumerate(names):  # without its run, as in "Trial 3: Force (N) Run #1"
        if (short := re.sub(r"^[^:(]*: +| *[(\[][^])]*[])] .*", "", name)) != name:
            others.setdefault(i, []).append(short)
    return Header(names, units, taken, others)


def _best(
    candidates: list[tuple[int, str]], first_row: int, layout: Layout
) -> tuple[int, list[str]] | None:
    """The line that names the time, or else the last above the data.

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
        settings = {found[0] for cell in cells if (found := re.match(r".*?[:=](?= *\d)", cell))}
        booting = len(settings) * 2 >= len(cells) > 1  # "mode:1, div:2" has values, not names
        if (
            numeric * 2 < len(cells)
            and named * 2 >= len(layout.required)
            and (timed or (above and alike and not booting))
        ):
            whole = bool(cells[max(layout.required, default=0)])
            merits = (above, not _are_units(cells), whole, timed, named, len(cells) == layout.width)
            ranked.append((*merits, number if above else -number, number, cells))
    return max(ranked)[-2:] if ranked else None


def _distinct(names: list[str], layout: Layout) -> int:
    return len({names[i] for i in layout.required} - {""})


def _levels(
    number: int, names: list[str], rows: dict[int, list[str]], layout: Layout
) -> dict[int, list[str]]:
    """The row of names, and each nearby row that tells more of the columns apart, by line."""
    levels = {number: names}
    for at in (number + 1, number - 1, *range(number - _HEADER_ROWS, number - 1)):
        cells = rows.get(at, [])
        numeric = any(grammar.number(cell) is not None for cell in cells if cell)
        if len(cells) < 2 or numeric or _are_units(cells) or len(cells) > len(names) + 1:
            continue
        joined = [_joined(x, len(names))[0] for x in (levels, levels | {at: cells})]
        if _distinct(joined[1], layout) > _distinct(joined[0], layout):
            levels[at] = cells
    return levels


def _joined(
    levels: dict[int, list[str]], width: int
) -> tuple[list[str], list[str], dict[int, list[str]]]:
    """Read rows of groups over a row of members. A group spans the blanks to its right."""
    *upper, lower = ((cells + [""] * width)[:width] for _, cells in sorted(levels.items()))
    groups = [list(accumulate(cells, _carried)) for cells in upper]
    names, units, others = [], [], {}
    for i, low in enumerate(lower):
        over = [row[i] if low else own[i] for row, own in zip(groups, upper, strict=True)]
        parts = [low] if find_time([low], [""]) is not None else [*over, low]
        names.append(" ".join(filter(None, map(_bare, parts))))
        units.append(next(filter(None, map(_unit, parts[::-1])), ""))
        others[i] = [low, *(row[i] for row in groups if row.count(row[i]) == 1)]
    return names, units, others


def _carried(left: str, own: str) -> str:
    return own or left


def _bare(name: str) -> str:
    return re.sub(r"\s*[(\[][^])]*[])]$", "", name)


def _unit(name: str) -> str:
    within = (unit for unit in re.findall(r"[(\[]([^])]*)[])]", name) if is_unit(unit))
    return split_unit(name)[1] or next(within, "")


def _is_any_unit(cell: str) -> bool:
    return is_unit(cell) or bool(re.fullmatch(_SPELT_UNITS, cell))


def _has_units(cells: list[str]) -> bool:
    """Whether a row gives units. One such as "min, -3, -4" sums the columns up."""
    summary = cells[:1] == ["min"] and all(grammar.number(cell) is not None for cell in cells[1:])
    return any(map(_is_any_unit, filter(None, cells))) and not (summary and any(cells[1:]))


def _are_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return sum(map(is_unit, filled)) * 2 > len(filled)


def is_another_header(cells: list[str], names: list[str]) -> bool:
    """Whether a later line names two or more of the columns, but not as the header does."""
    known = {folded(split_unit(name)[0]) for name in names if name}
    shared = sum(folded(split_unit(cell)[0]) in known for cell in cells)
    same = [folded(cell) for cell in cells if cell] == [folded(name) for name in names if name]
    return shared >= 2 and not same
