"""Measuring a sheet of an .xlsx file before its reader sets aside memory for every cell in it."""

import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

_BLOCK, _OVERLAP = 1 << 22, 1 << 10  # bytes
# A cell that is only formatted closes at once, and takes no memory.
_FILLED_CELL = re.compile(rb"""[<:]c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,9})["'][^>]*(?<!/)>(?!</)""")


def extent(archive: zipfile.ZipFile, sheet: str) -> tuple[int, str]:
    """How many cells the rectangle around a sheet's values has, and its name, such as A1:C20."""
    letters, rows = set[bytes](), set[int]()
    for block in _blocks(archive, sheet):
        if cells := _FILLED_CELL.findall(block):
            letters.update(column for column, _ in cells)
            rows.update((int(cells[0][1]), int(cells[-1][1])))  # they come row by row
    if not rows:
        return 0, ""
    columns = sorted((_position(name), name.decode()) for name in letters)
    (left, first), (right, last) = columns[0], columns[-1]
    top, bottom = min(rows), max(rows)
    return (right - left + 1) * (bottom - top + 1), f"{first}{top}:{last}{bottom}"


def _position(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(reversed(letters)))


def _blocks(archive: zipfile.ZipFile, sheet: str) -> Iterator[bytes]:
    """The sheet's XML; or nothing if the workbook is of another kind or laid out in another way."""
    try:
        book = ElementTree.parse(archive.open("xl/workbook.xml"))
        links = ElementTree.parse(archive.open("xl/_rels/workbook.xml.rels"))
        entry = next(x for x in book.iterfind(".//{*}sheet") if x.get("name") == sheet)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        target = next(x.attrib["Target"] for x in links.iter() if x.get("Id") == link)
        stream = archive.open(target[1:] if target.startswith("/") else f"xl/{target}")
    except (KeyError, StopIteration, ElementTree.ParseError):
        return
    block = b""
    while more := stream.read(_BLOCK):
        yield (block := block[-_OVERLAP:] + more)
