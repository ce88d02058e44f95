"""Reading NumPy and MATLAB files. Nothing is unpickled."""

import math
import zipfile
from collections import Counter
from itertools import takewhile
from typing import IO, Any, BinaryIO

import numpy as np

from qnnobs.runtime.common.columns import split_unit
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import MAX_LOG_VALUES
from qnnobs.trainer.logs import reshaping
from qnnobs.trainer.logs.containers import matfile
from qnnobs.trainer.logs.containers.structures import Variable, flattened
from qnnobs.trainer.logs.table import Table, Tally, check_bytes, check_size
from qnnobs.trainer.logs.time import clock, column_checks

_OTHER_LENGTH = "variable(s) of another length"


def read_npz(file: BinaryIO) -> Table:
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError("this is a zip archive. Unpack it first")
        check_size(1, len(members))
        check_bytes(sum(member.file_size for member in members))
        streams = [(m.filename.removesuffix(".npy"), archive.open(m), m.file_size) for m in members]
        check_size(sum(_count(*stream) for stream in streams), 1)
        arrays = [(name, np.lib.format.read_array(s, allow_pickle=False)) for name, s, _ in streams]
    return table_of("NumPy .npz", arrays)


def read_npy(file: BinaryIO) -> Table:
    _count("array", file, 8 * MAX_LOG_VALUES)
    return table_of("NumPy .npy", [("array", np.lib.format.read_array(file, allow_pickle=False))])


def _count(name: str, stream: IO[bytes], max_bytes: int) -> int:
    """How many values an array has, from its header. The stream is left at its start."""
    formats = np.lib.format
    old = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        raise InputError(
            f"{name!r} holds pickled objects, which are never loaded. Save plain arrays"
        )
    check_size(count := math.prod(shape) * len(dtype.names or "1"), 1)
    if math.prod(shape) * dtype.itemsize > max_bytes:
        raise ValueError("an array is larger than the file")
    stream.seek(0)
    return count


def read_mat(file: BinaryIO, path: str) -> Table:
    return table_of("MATLAB .mat", matfile.variables(file, path))


def table_of(kind: str, contents: list[tuple[str, Any]]) -> Table:
    return from_variables(kind, [variable for item in contents for variable in flattened(*item)])


def from_variables(kind: str, variables: list[Variable]) -> Table:
    """The arrays of the commonest length, and beside them any others that have a time."""
    arrays, passed_over, dt = list[Variable](), Tally(), None
    moments = [v.value.flat[0] for v in variables if _is_dated(v.value)]
    for variable in variables:
        name, value = variable.name, variable.value
        numeric = isinstance(value, np.ndarray | np.number | int | float)
        array = np.squeeze(value) if numeric else np.array("")
        if array.dtype.kind in "mM" and array.ndim == 1 and array.size:
            array = (array - moments[0] if _is_dated(array) else array) / np.timedelta64(1, "s")
            variable = variable._replace(unit="s")
        if array.dtype.kind in "fiub" and array.size > 1 and array.ndim <= 2:
            arrays.append(variable._replace(value=array))
        elif array.dtype.kind in "fiu" and array.size == 1 and name.casefold() in ("dt", "ts"):
            dt = float(array) if 0 < array < np.inf else None
        elif array.size:
            passed_over.add("other variable(s)", repr(name))
    if not arrays:
        raise InputError(
            f"it holds no arrays of real numbers, only {passed_over.describe() or 'empty ones'}. "
            "Save each signal as a plain array"
        )

    groups = _groups(arrays)
    if not _times(groups[0]):  # then nothing else can be placed beside it
        groups, lost = groups[:1], groups[1:]
    else:
        groups, lost = [g for g in groups if _times(g)], [g for g in groups if not _times(g)]
    for variable in (variable for group in lost for variable in group):
        passed_over.add(_OTHER_LENGTH, repr(variable.name))
    parts: dict[str, Table] = {}
    for i, group in enumerate(groups, 1):
        title = ".".join(_shared(*(variable.scope for variable in group)))
        parts[title if title and title not in parts else f"group {i}"] = _part(kind, group)
    first = next(iter(parts.values()))
    first.dt, first.passed_over = dt, passed_over
    if len(arrays) == 1 and arrays[0].value.ndim == 2:
        first.names, first.other_names = [""] * len(first.names), {}
    return reshaping.side_by_side(parts, _OTHER_LENGTH)


def _is_dated(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "M" and value.size > 0


def _times(arrays: list[Variable]) -> list[Variable]:
    return [
        v
        for v in arrays
        if v.value.ndim == 1
        and clock.names_a_time(v.name, v.unit or split_unit(v.name)[1])
        and column_checks.advances(v.value[:5000].astype(np.float64))
    ]


def _groups(arrays: list[Variable]) -> list[list[Variable]]:
    """Arrays that have one length and one time, with the most values first.

    An array's time is that of the innermost structure around it which has one of its length.
    """
    lengths = Counter(max(variable.value.shape) for variable in arrays)
    groups: list[list[Variable]] = []
    for rows in sorted(lengths, key=lambda n: (n * lengths[n], n), reverse=True):
        alike = [v for v in arrays if rows in v.value.shape]
        arrays = [v for v in arrays if rows not in v.value.shape]
        alike = [v if len(v.value) == rows else v._replace(value=v.value.T) for v in alike]
        times, by_time = _times(alike), dict[bytes, list[Variable]]()
        for variable in alike:
            own = max(times, key=lambda t: _scope_overlap(t, variable), default=None)
            by_time.setdefault(b"" if own is None else own.value.tobytes(), []).append(variable)
        groups += sorted(by_time.values(), key=len, reverse=True)
    return groups


def _shared(*scopes: tuple[str, ...]) -> list[str]:
    levels = takewhile(lambda names: len(set(names)) == 1, zip(*scopes, strict=False))
    return [names[0] for names in levels]


def _scope_overlap(time: Variable, variable: Variable) -> tuple[int, int]:
    # A time may sit one level down, in a structure with its name and unit.
    scope = time.scope[:-1] if time.scope[-1:] == ("time",) else time.scope
    shared = len(_shared(scope, variable.scope))
    return shared, shared - len(scope)


def _part(kind: str, group: list[Variable]) -> Table:
    rows, kept = len(group[0].value), list[Variable]()
    for variable in group:  # each Simulink structure brings the time again
        if not any(
            v.name == variable.name and np.array_equal(v.value, variable.value) for v in kept
        ):
            kept.append(variable)
            check_size(rows, sum(v.value.size // rows for v in kept))
    repeats = Counter(variable.name for variable in kept)
    names, units, others = list[str](), list[str](), dict[int, list[str]]()
    for variable in kept:
        full = ".".join([*variable.scope[-1:], variable.name])
        known = [variable.name, *variable.other_names, full]
        count = variable.value.size // rows
        for suffix in [f"_{i + 1}" for i in range(count)] if count > 1 else [""]:
            others[len(names)] = [name + suffix for name in known]
            names.append((full if repeats[variable.name] > 1 else variable.name) + suffix)
            units.append(variable.unit or split_unit(names[-1])[1])
    with np.errstate(all="ignore"):
        values = np.column_stack([variable.value for variable in kept]).astype(np.float64)
    values[~np.isfinite(values)] = np.nan
    return Table(kind, names, units, values, np.arange(rows) + 1, "row", other_names=others)
