"""The arguments of Model in, the text of a plant file out."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.text import printable
from qnnobs.runtime.model.plantfile import NAMED, TABLES, TOP_KEYS

_WIDTH = 100
_REMARKS = {
    "continuous": "dx/dt = A (x - x0) + B (u - u0), and y - y0 = C (x - x0) + D (u - u0)",
    "discrete": "x[k+1] - x0 = A (x[k] - x0) + B (u[k] - u0), and y - y0 = C (x - x0) + D (u - u0)",
    "operating_point": "x0, u0 and y0. Logs and estimates stay in absolute values.",
    "start": "A stable gain, from which training starts.",
    "references": "The column where each of these states was measured, for training only.",
}


def plant_text(
    arguments: Mapping[str, Any], continuous_form: Array | None, comment: str = ""
) -> str:
    """TOML that `plantfile.read` turns back into these arguments, with every digit."""
    given = {key: as_plain(value) for key, value in arguments.items()}
    unused = "continuous" if continuous_form is None else "discrete"
    if continuous_form is not None and "A" in given:
        A, B = np.hsplit(continuous_form, [len(continuous_form)])
        given |= {"A": A.tolist(), "B": B.tolist()}
    if "A" not in given:
        given["y0"] = None  # the measurements give it, and go on doing so if they are edited
    numeric = {
        title: {key: given[name] for key, name in fills.items() if _is_given(given.get(name))}
        for title, fills in TABLES.items()
        if title != unused
    }
    named = {title: given.get(title) for title in NAMED}
    tables = {**numeric, **named} if "A" in given else {**named, **numeric}  # the model first

    lines = [*_comment(comment), *(_entry(key, given[key]) for key in TOP_KEYS)]
    for title, table in tables.items():
        if table:
            lines += ["", *_comment(_REMARKS.get(title, "")), f"[{title}]"]
            lines += [_entry(key, value) for key, value in table.items()]
    return "\n".join(lines) + "\n"


def as_plain(value: Any) -> Any:
    """With arrays, tuples and NumPy's numbers as Python's lists and numbers."""
    if isinstance(value, Mapping):
        return {key: as_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _is_given(value: Any) -> bool:
    return value is not None and np.size(value) > 0


def _comment(text: str) -> Iterator[str]:
    for line in text.splitlines():
        yield from (f"# {part}" for part in textwrap.wrap(printable(line), _WIDTH - 2))


def _entry(key: str, value: Any) -> str:
    """A matrix has a row on each line."""
    if isinstance(value, list) and len(value) > 1 and isinstance(value[0], list):
        return f"{as_key(key)} = [\n" + "".join(f"    {_value(row)},\n" for row in value) + "]"
    return f"{as_key(key)} = {_value(value)}"


def as_key(name: str) -> str:
    return name if re.fullmatch(r"[\w-]+", name, re.ASCII) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{as_key(k)} = {_value(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        # The reader limits the dots in a line, which a long list would pass.
        lines = (", ".join(map(_value, value[i : i + 64])) for i in range(0, len(value), 64))
        return "[" + ",\n    ".join(lines) + "]"
    if isinstance(value, str):
        return '"' + "".join(map(_escaped, value)) + '"'
    return repr(value)


def _escaped(character: str) -> str:
    if character in '"\\':
        return "\\" + character
    return character if character.isprintable() else f"\\U{ord(character):08X}"
