"""Reading NumPy and MATLAB files. Nothing is unpickled."""

import math
import zipfile
from collections import Counter
from collections.abc import Iterator
from typing import IO, Any, BinaryIO

import numpy as np

from qnnobs.runtime.columns import split_unit
from qnnobs.runtime.errors import InputError
from qnnobs.runtime.limits import MAX_LOG_VALUES
from qnnobs.trainer.logs import matfile
from qnnobs.trainer.logs.table import Table, Tally, check_size

Variables = list[tuple[str, Any]]


def read_npz(file: BinaryIO) -> Table:
    variables = []
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError("this is a workbook or an archive. Save the log itself as CSV")
        check_size(1, len(members))
        check_size(sum(member.file_size for member in members) // 8, 1)
        for member in members:
            with archive.open(member) as stream:
                name = member.filename.removesuffix(".npy")
                variables.append((name, _npy(stream, name, member.file_size)))
    return _table("NumPy .npz", variables)


def read_npy(file: BinaryIO) -> Table:
    return _table("NumPy .npy", [("array", _npy(file, "array", 8 * MAX_LOG_VALUES))])


def _npy(stream: IO[bytes], name: str, max_bytes: int) -> Any:
    formats = np.lib.format
    old = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        raise InputError(
            f"{name!r} holds pickled objects, which are never loaded. Save plain arrays"
        )
    check_size(math.prod(shape), 1)
    if math.prod(shape) * dtype.itemsize > max_bytes:
        raise ValueError("an array is larger than the file")
    stream.seek(0)
    return formats.read_array(stream, allow_pickle=False)


def read_mat(file: BinaryIO) -> Table:
    return _table("MATLAB .mat", matfile.variables(file))


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays inside a structure, under the names that a user knows them by."""
    if isinstance(value, dict) and "values" in value:  # a Simulink signal
        label = value.get("label")
        yield label if isinstance(label, str) and label else name, value["values"]
    elif isinstance(value, dict):
        for key, inner in value.items():
            signals = inner if key == "signals" and isinstance(inner, list) else [inner]
            for i, signal in enumerate(signals, 1):
                own = name + f"_{i}" * (len(signals) > 1) if key == "signals" else key
                yield from _flattened(own, signal)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        yield from ((field, value[field]) for field in value.dtype.names)
    else:
        yield name, value


def _table(kind: str, variables: Variables) -> Table:
    arrays, passed_over, dt = [], Tally(), None
    for name, value in (inner for variable in variables for inner in _flattened(*variable)):
        array = (
            np.squeeze(value)
            if isinstance(value, np.ndarray | np.number | int | float)
            else np.array("")
        )
        if array.dtype.kind == "M" and array.ndim == 1 and array.size:
            array = (array - array[0]) / np.timedelta64(1, "s")
        if array.dtype.kind in "fiub" and array.size > 1 and array.ndim <= 2:
            arrays.append((name, array))
        elif array.dtype.kind in "fiu" and array.size == 1 and name.casefold() in ("dt", "ts"):
            dt = float(array) if 0 < array < np.inf else None
        elif array.size and name != "blockName":
            passed_over.add("other variable(s)", repr(name))
    if not arrays:
        raise InputError("it holds no arrays of real numbers. Save each signal as a plain array")

    lengths = Counter(max(array.shape) for _, array in arrays)
    rows = max(lengths, key=lambda length: (length * lengths[length], length))
    names, columns = list[str](), list[Any]()
    for name, array in arrays:
        if rows not in array.shape:
            passed_over.add("variable(s) of another length", repr(name))
            continue
        block = (array if len(array) == rows else array.T).reshape(rows, -1)
        check_size(rows, len(names) + block.shape[1])
        if name in names and np.array_equal(block[:, 0], columns[names.index(name)]):
            continue  # each Simulink structure brings the time again
        names += (
            [name] if block.shape[1] == 1 else [f"{name}_{i + 1}" for i in range(block.shape[1])]
        )
        columns += list(block.T)
    if len(arrays) == 1 and arrays[0][1].ndim == 2:
        names = [""] * len(names)
    with np.errstate(all="ignore"):
        values = np.column_stack(columns).astype(np.float64)
    values[~np.isfinite(values)] = np.nan
    units = [split_unit(name)[1] for name in names]
    return Table(
        kind, names, units, values, np.arange(rows) + 1, "row", dt=dt, passed_over=passed_over
    )
