"""Reading JSON: arrays of rows or of records, or an array for each signal."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from qnnobs.runtime.common import lines as grammar
from qnnobs.runtime.common.errors import InputError
from qnnobs.trainer.logs import reshaping
from qnnobs.trainer.logs.containers import arrayfile
from qnnobs.trainer.logs.containers.structures import is_signal
from qnnobs.trainer.logs.table import TORN, Table, check_size
from qnnobs.trainer.logs.text import settings, textfile
from qnnobs.trainer.logs.time import clock
from qnnobs.trainer.logs.time.stamps import stamp

_KIND = "JSON"


def read(text: str) -> Table | None:
    """Read a document, or a nested record on each line. None if the rules for text apply."""
    check_size(text.count(","), 1)
    try:
        return _read(text.rstrip().removesuffix("```"))
    except InputError:
        raise
    except (RecursionError, OverflowError, ValueError):
        raise InputError("the JSON is too deep, or has too long a number. Save it as CSV") from None


def _read(text: str) -> Table | None:
    try:
        return _from_document(json.loads(text))
    except json.JSONDecodeError as error:
        fault = error
    lines = text.splitlines()
    opening = [(number, line) for number, line in enumerate(lines[:20], 1) if line.strip()]
    whole = [row for _, line in opening if (row := _row(line))]
    if len(whole) < 3:
        if len(opening) > 1 and (fault.lineno == opening[0][0] or _row(opening[0][1])):
            return None  # a title or a prefix in brackets
        raise InputError(f"the JSON is damaged at line {fault.lineno} ({fault.msg}). Save it again")
    if all(isinstance(row, list) or _record(row) == row for row in whole):
        return None
    rows = {number: _row(line) for number, line in enumerate(lines, 1) if line.strip("[] \t")}
    table = _from_rows([row for row in rows.values() if row], [])
    for number in (number for number, row in rows.items() if not row):
        table.passed_over.add(TORN, f"line {number}")
    return table


def _row(line: str) -> Any:
    with suppress(ValueError):
        return row if isinstance(row := json.loads(line.strip().rstrip(",")), dict | list) else None


def _from_document(document: Any) -> Table:
    document = _from_pandas(document) or document
    arrays = dict(_arrays(document, ""))
    tables = {name: rows for name, rows in arrays.items() if _are_rows(rows)}
    lengths = {
        len(rows) for name, rows in arrays.items() if name not in tables and _is_numeric(rows)
    }
    longest = max(map(len, tables.values()), default=0)
    headers = [rows for rows in arrays.values() if all(isinstance(cell, str) for cell in rows)]
    headed = any(len(rows[0]) == len(names) for rows in tables.values() for names in headers)
    if longest + headed <= max(lengths, default=0):
        return arrayfile.table_of(_KIND, [("array", _as_arrays(document))])

    parts = {}
    for name in sorted(tables, key=lambda name: len(tables[name]) * 10 <= longest):
        try:
            parts[name] = _from_rows(tables[name], headers)
        except InputError:
            if len(tables[name]) == longest:
                raise
    first, *others = parts.values()
    if others and not any(first.names) and all(len(t.names) == len(first.names) for t in others):
        if not all(map(clock.find, parts.values())):  # a matrix for each sensor
            return arrayfile.table_of(_KIND, [("array", _as_arrays(document))])
        first = _from_rows([row for name in parts for row in tables[name]], [])
        first.notes.append(f"the arrays {list(parts)!r:.200} are read one after another")
        return first
    table = reshaping.side_by_side(parts, "other array(s)")
    if isinstance(document, dict) and not table.dt:
        stated = _record(document, lists=False).items()
        table.dt, table.start = settings.stated([f"{key}={value}" for key, value in stated])
    return table


def _from_pandas(document: Any) -> list[dict[str, Any]] | None:
    """Records in the order of their index, which may be the time, if the document has one."""
    if not isinstance(document, dict):
        return None
    if document.keys() == {"columns", "index", "data"}:
        with suppress(TypeError):
            rows = zip(document["index"], document["data"], strict=False)
            names = ["", *map(str, document["columns"])]
            return [dict(zip(names, [at, *row], strict=False)) for at, row in rows]
    if not all(isinstance(inner, dict) for inner in document.values()):
        return None
    if all(map(_is_index, document.values())):
        keys = dict.fromkeys(key for column in document.values() for key in column)
        check_size(len(keys), len(document))
        document = {key: {n: column.get(key) for n, column in document.items()} for key in keys}
    cells = (cell for record in document.values() for cell in record.values())
    if not _is_index(document) or any(isinstance(cell, list | dict) for cell in cells):
        return None
    return [{"": key} | document[key] for key in _in_order(document)]


def _moment(key: str) -> float | None:
    return found[0] if (found := stamp(key)) else grammar.number(key)


def _is_index(value: dict[str, Any]) -> bool:
    return len(value) > 1 and all(_moment(key) is not None for key in value)


def _in_order(index: dict[str, Any]) -> list[str]:
    """Keys that were sorted as text, with "10" before "2", go back into the order of numbers."""
    keys = list(index)
    return sorted(keys, key=lambda key: _moment(key) or 0) if keys == sorted(keys) else keys


def _arrays(value: Any, name: str) -> Iterator[tuple[str, list[Any]]]:
    if isinstance(value, list) and len(value) == 1:
        yield from _arrays(value[0], name)
    elif isinstance(value, list) and value:
        yield name, value
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield from _arrays(inner, f"{name} {key}".strip())


def _is_numeric(cells: list[Any]) -> bool:
    return all(cell is None or isinstance(cell, int | float) for cell in cells)


def _are_rows(rows: list[Any]) -> bool:
    """Whether each item is a sample, and not a whole signal."""
    if all(isinstance(row, dict) for row in rows):
        longest = max((len(cells) for _, cells in _arrays(rows[0], "")), default=0)
        return longest < len(rows) or not is_signal(rows[0])
    return all(isinstance(row, list) for row in rows) and len(rows[0]) <= max(20, 2 * len(rows))


def _record(value: Any, name: str = "", lists: bool = True) -> dict[str, Any]:
    """The cells of a nested record: {"imu": {"acc": [1, 2]}} has "imu.acc_1" and "imu.acc_2"."""
    if isinstance(value, dict):
        inner = ((f"{name}.{key}" if name else key, cell) for key, cell in value.items())
    elif isinstance(value, list):
        inner = ((f"{name}_{i}", cell) for i, cell in enumerate(value * lists, 1))
    else:
        return {name: value}
    return {k: v for key, cell in inner for k, v in _record(cell, key, lists).items()}


def _from_rows(rows: list[Any], headers: list[list[str]]) -> Table:
    records = [_record(row) for row in rows]
    names = list(dict.fromkeys(name for record in records for name in record))
    check_size(len(records), len(names))
    lines = [textfile.line_of(map(record.get, names)) for record in records]
    named = isinstance(rows[0], dict)
    header = names if named else next((h for h in headers if len(h) == len(names)), [])
    table = textfile.from_lines(_KIND, [textfile.line_of(header), *lines])
    table.lines -= 1
    for i, name in enumerate(table.names):
        table.other_names.setdefault(i, []).append(name.rpartition(".")[2])
    return table


def _as_arrays(value: Any) -> Any:
    """The document as a MATLAB file would hold it."""
    if isinstance(value, dict):
        return {key: _as_arrays(inner) for key, inner in value.items()}
    if not isinstance(value, list):
        return value
    with suppress(ValueError, TypeError):
        return np.array(value, np.float64)
    stamps = [stamp(cell) if isinstance(cell, str) else None for cell in value]
    if all(stamps):
        return np.array([round(found[0] * 1e6) for found in stamps if found], "timedelta64[us]")
    return [_as_arrays(inner) for inner in value]
