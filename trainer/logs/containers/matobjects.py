"""MATLAB's v7.3 files and its objects, as the plain structures that older files hold.

Run by `reader_process`, since HDF5 and the reader of objects are compiled and trust the file.
"""

from typing import Any

import numpy as np

from qnnobs.runtime.common.errors import InputError
from qnnobs.trainer.logs.containers import reader_process
from qnnobs.trainer.logs.containers.structures import flattened
from qnnobs.trainer.logs.table import check_bytes, check_size

_MAX_DEPTH = 20
_STREAM = "#sigstream#"


def variables(path: str, size: int | None) -> list[tuple[str, Any]]:
    """The file's variables. `size` is what they take when unpacked, or None to ask HDF5."""
    size, names = _hdf5_size_and_names(path) if size is None else (size, None)
    reader_process.set_limits(6 * size)
    from matio import load_from_mat

    # Names such as #refs# are MATLAB's own stores, and no variables.
    wanted = names and [name for name in names if not name.startswith("#")]
    contents = {} if wanted == [] else load_from_mat(path, variable_names=wanted)
    found = [(name, _plain(value, ())) for name, value in contents.items() if name[:2] != "__"]
    if names and _STREAM in names:
        values = (variable.value for item in found for variable in flattened(*item))
        arrays = [value for value in values if isinstance(value, np.ndarray) and value.size > 1]
        if sum(array.ndim for array in arrays) < 2:  # nothing, or just the time
            raise InputError(
                "its signals are only in Simulink's own stream, which nothing else can read. "
                "Load the file in MATLAB, and save each signal and its time as plain arrays"
            )
        found.append((_STREAM, None))  # so that it is reported as passed over
    return found


def _hdf5_size_and_names(path: str) -> tuple[int, list[str]]:
    """The bytes that the file takes when unpacked, and the names at its top."""
    import h5py

    values = size = 0
    with h5py.File(path, "r") as file:
        links: list[tuple[str, Any]] = []
        file.visititems_links(lambda *link: links.append(link))
        for name, link in links:
            item = file[name] if isinstance(link, h5py.HardLink) else None
            is_data = isinstance(item, h5py.Dataset)
            if item is None or (is_data and (item.external or item.is_virtual)):
                raise InputError(f"{name!r:.60} points elsewhere. Save the signals in the file")
            if is_data:
                values, size = values + item.size, size + item.nbytes
    check_size(values, 1)
    check_bytes(size)
    return size + 1000 * len(links), [name for name, _ in links if "/" not in name]


def _plain(value: Any, within: tuple[int, ...]) -> Any:
    """Dictionaries, lists, strings and numeric arrays, or None for anything else."""
    if id(value) in within or len(within) > _MAX_DEPTH:  # handles can point back at their owner
        return None
    within = (*within, id(value))
    if hasattr(value, "columns"):  # a table, or a timetable with its times as the index
        times = {"time": value.index.to_numpy()} if value.index.dtype.kind in "mM" else {}
        columns = times | {name: value[name].to_numpy() for name in value.columns}
        return {name: None if x.dtype.hasobject else x for name, x in columns.items()}
    if isinstance(properties := getattr(value, "properties", None), dict):
        fields = {key: _plain(x, within) for key, x in properties.items() if key != "Metadata"}
        return _timeseries(fields) if isinstance(fields.get("TimeInfo"), dict) else fields
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.kind in "UT":
        return str(value.flat[0]) if value.size else ""
    if not value.dtype.hasobject:
        return np.asarray(value).squeeze()[()]
    fields = value.dtype.names
    items = [
        {key: _plain(item[key], within) for key in fields} if fields else _plain(item, within)
        for item in value.flat
    ]
    return items[0] if len(items) == 1 else items


def _timeseries(fields: dict[str, Any]) -> dict[str, Any]:
    """A timeseries keeps even times as a start, an increment and a length."""

    def stored(owner: dict[str, Any], name: str) -> Any:
        found = (owner.get(key) for key in (f"{name}_", name))
        return next((x for x in found if x is not None and np.size(x)), None)

    about = fields["TimeInfo"]
    time = stored(about, "Time") if stored(fields, "Time") is None else stored(fields, "Time")
    even = [stored(about, name) for name in ("Start", "Increment", "Length")]
    if time is None and all(map(np.isscalar, even)):
        check_size(int(even[2]), 1)
        time = even[0] + even[1] * np.arange(int(even[2]))
    return {
        "Name": fields.get("Name"),
        "time": {"Name": "time", "Data": time, "Unit": about.get("Units") or "s"},
        "Data": stored(fields, "Data"),
        "Unit": (fields.get("DataInfo") or {}).get("Units"),
    }
