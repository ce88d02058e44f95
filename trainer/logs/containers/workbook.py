"""Reading the sheets of .xlsx, .xlsb, .xls and .ods files."""

import zipfile
from contextlib import suppress
from datetime import date, timedelta
from pathlib import Path

from qnnobs.runtime.common.errors import InputError
from qnnobs.trainer.logs import reshaping
from qnnobs.trainer.logs.containers import reader_process
from qnnobs.trainer.logs.containers.sheet_extent import extent
from qnnobs.trainer.logs.table import Table, check_bytes, check_size
from qnnobs.trainer.logs.text import textfile
from qnnobs.trainer.logs.time import clock

_CELL_BYTES = 40  # that the reader takes for each cell of a sheet, even an empty one


def read(path: str) -> Table:
    """The first sheet that holds a log, and beside it the others that have a time."""
    sheets, tables, errors = reader_process.run(_sheets, path), {}, []
    for name, lines in sheets.items():
        try:
            tables[name] = textfile.from_lines(f"workbook, sheet {name!r:.60}", lines)
        except InputError as error:
            errors.append((len(lines), name, error))
    most = max((len(table.values) for table in tables.values()), default=0)
    if not sheets:
        raise InputError("the workbook has no cells. Save the log in a sheet that is not hidden")
    if errors and max(errors)[0] > 10 * most:  # and what could be read is only notes
        raise InputError("sheet {1!r:.60}: {2}".format(*max(errors)))

    def merit(name: str) -> tuple[bool, bool]:
        return len(tables[name].values) * 10 > most, clock.find(tables[name]) is not None

    ranked = {name: tables[name] for name in sorted(tables, key=merit, reverse=True)}
    table = reshaping.side_by_side(ranked, "other sheet(s)")
    for _, name, _ in errors:
        table.passed_over.add("other sheet(s)", repr(name))
    return table


def _sheets(path: str) -> dict[str, list[str]]:
    from python_calamine import (
        CalamineError,
        CalamineWorkbook,
        PasswordError,
        SheetTypeEnum,
        SheetVisibleEnum,
    )

    size, archive = Path(path).stat().st_size, None
    with suppress(zipfile.BadZipFile):
        archive = zipfile.ZipFile(path)
        size = max(size, sum(member.file_size for member in archive.infolist()))
    check_bytes(size)
    memory = reader_process.set_limits(20 * size)
    with Path(path).open("rb") as file:  # from a path, it would go by the file's name
        try:
            book = CalamineWorkbook.from_filelike(file)
        except PasswordError:
            raise InputError("the workbook has a password. Save it without one") from None
    sheets, cells = {}, 0
    for about in book.sheets_metadata:
        if about.typ != SheetTypeEnum.WorkSheet or about.visible != SheetVisibleEnum.Visible:
            continue
        area, corners = extent(archive, about.name) if archive else (0, "")
        if area * _CELL_BYTES > memory:
            raise InputError(
                f"sheet {about.name!r:.60} spans {corners} and is nearly empty. Delete any stray "
                "cell far from the rest, or save the log alone in a new file"
            )
        try:
            sheet = book.get_sheet_by_name(about.name)
        except CalamineError as error:
            raise InputError(
                f"sheet {about.name!r:.60}: {reader_process.DAMAGED_OR_TOO_LARGE} ({error!s:.80})"
            ) from None
        if sheet.start is None:
            continue
        cells += sheet.height * sheet.width
        check_size(sheet.height, sheet.width)
        check_size(cells, 1)
        rows = (textfile.line_of(map(_cell, row)) for row in sheet.to_python())
        sheets[about.name] = [""] * sheet.start[0] + list(rows)
    return sheets


def _cell(value: object) -> object:
    if isinstance(value, timedelta):
        return f"{value.total_seconds()} s"
    return f"{value} 00:00:00" if type(value) is date else value  # midnight comes as a bare date
