"""Finding the signals in nested structures, as Simulink, dSPACE and others save them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

_DATA = ("values", "Values", "Data", "data")
_LABELS = ("label", "Name", "name")
_UNITS = ("Unit", "Units", "unit", "units")


class Variable(NamedTuple):
    scope: tuple[str, ...]  # the structures around it, outermost first
    name: str
    value: Any
    unit: str = ""
    other_names: tuple[str, ...] = ()


def is_signal(value: dict[str, Any]) -> bool:
    """Whether a structure is one signal's samples with its name, and not a set of signals."""
    return "values" in value or (
        any(k in value for k in _DATA) and any(k in value for k in _LABELS)
    )


def flattened(name: str, value: Any, scope: tuple[str, ...] = ()) -> Iterator[Variable]:
    """The arrays inside a structure, under the names that a user knows them by."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        if all(np.isscalar(cell) for cell in value[0].values()) and len(value) > 1:  # samples
            columns = {key: [item.get(key) for item in value] for key in value[0]}
            numeric = {k: np.array(c) for k, c in columns.items() if all(map(np.isscalar, c))}
            yield from (Variable((*scope, name), *column) for column in numeric.items())
            return
        for i, item in enumerate(value, 1):
            yield from flattened(name + f"_{i}" * (len(value) > 1), item, scope)
    elif not isinstance(value, dict):
        yield Variable(scope, name, value)
    elif is_signal(value):
        yield from _signal(name, value, scope)
    elif rasters := _rasters(value):
        yield from flattened(name, rasters, scope)
    else:
        for key, inner in value.items():
            if key == "signals":  # Simulink's, which take the structure's name if they have none
                yield from flattened(name, inner, (*scope, name))
            elif key != "blockName":
                yield from flattened(key, inner, (*scope, name))


def _text(value: dict[str, Any], keys: tuple[str, ...]) -> str:
    return next((value[k] for k in keys if isinstance(value.get(k), str) and value[k]), "")


def _signal(name: str, value: dict[str, Any], scope: tuple[str, ...]) -> Iterator[Variable]:
    key, label = next(key for key in _DATA if key in value), _text(value, _LABELS)
    label = name if label in ("", "unnamed") else label
    scope = (*scope, name, *filter(None, [_text(value, ("Path",))]))
    for field, inner in value.items():
        if field == key and isinstance(inner, dict | list):
            yield from flattened(label, inner, scope)
        elif field == key:
            yield Variable(scope, label, inner, _text(value, _UNITS), (name, key))
        elif field != "dimensions" and (
            isinstance(inner, np.ndarray | dict) or field in ("dt", "Ts")
        ):
            yield from flattened(field, inner, scope)


def _rasters(value: dict[str, Any]) -> list[dict[str, Any]]:
    """dSPACE lists times under X, and under Y signals that each have the index of theirs."""
    fields: list[Any] = [value.get("X"), value.get("Y")]
    times, signals = (x if isinstance(x, list) else [x] for x in fields)
    if not all(isinstance(item, dict) and "Data" in item for item in times + signals):
        return []

    def raster(signal: dict[str, Any]) -> int:
        alike = (i for i, x in enumerate(times, 1) if np.size(x["Data"]) == np.size(signal["Data"]))
        stated = signal.get("XIndex")
        return int(stated) if isinstance(stated, int | float | np.number) else next(alike, 1)

    signals = [{"Name": ""} | signal for signal in signals]
    return [
        {"time": time | {"Name": "time"}, "Y": [y for y in signals if raster(y) == i]}
        for i, time in enumerate(times, 1)
    ]
