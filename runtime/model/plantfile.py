"""The plant file: TOML in, the arguments of Model out."""

import hashlib
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.files import FilePath, read_text
from qnnobs.runtime.common.limits import MAX_PLANT_BYTES, MAX_TABLE_POINTS
from qnnobs.runtime.common.text import suggestion
from qnnobs.runtime.model import declarations

_MATRICES = {key: key for key in "ABCD"}
# For each table of numbers: its keys, and the argument of Model that each one fills.
TABLES = {
    "continuous": _MATRICES,
    "discrete": _MATRICES,
    "operating_point": {"x": "x0", "u": "u0", "y": "y0"},
    "cost": {"Q": "Q", "R": "R", "gamma": "gamma"},
    "start": {"L": "start"},
}
TOP_KEYS = ("dt", "states", "inputs", "outputs")
# Tables whose keys are the user's own names.
NAMED = (
    *("derivatives", "measurements", "parameters", "constants"),
    *("definitions", "tables", "delays"),
    *("columns", "references", "signals", "wrap", "noise"),
    *declarations.TITLES,
)
_PLAIN_KEYS = (*TOP_KEYS, *NAMED)
_FOLDER = Path(__file__).parent / "templates"
TEMPLATES = (
    *("pendulum", "tilt", "motor", "altitude", "thermal"),
    *("attitude", "rover", "battery", "pmsm", "ins"),
)
_EARLIER_PENDULUM = "d6fc2a632760266b"  # the digest of that template before it had a min
_MAX_DOTS = 2000  # in a line: tomllib's time grows with the square of a dotted key's length


def example() -> str:
    """A commented plant file for the pendulum."""
    return (_FOLDER / "plant.toml").read_text("utf-8")


def template(name: str) -> str:
    """The commented plant file for one of TEMPLATES. Raises InputError for another name."""
    if name not in TEMPLATES:
        raise InputError(f"there is no template {name!r:.60}. {suggestion(name, TEMPLATES)}")
    return (_FOLDER / f"{name}.toml").read_text("utf-8")


def with_reference() -> str:
    """The pendulum's template, for a log that has the true angle too."""
    reference = '[references]                  # measured for training only\nangle = "angle"'
    return f"{template('pendulum')}\n{reference}\n"


def is_example(path: Path) -> bool:
    """Whether a file is a pendulum's plant file just as we write it, or used to."""
    ours = (example().encode(), template("pendulum").encode(), with_reference().encode())
    text = path.read_bytes() if path.is_file() else b""
    return text in ours or hashlib.sha256(text).hexdigest()[:16] == _EARLIER_PENDULUM


def read(path: FilePath) -> dict[str, Any]:
    text = read_text(path, "plant file", MAX_PLANT_BYTES)
    document = _parse(text)
    _check_keys(document, [*_PLAIN_KEYS, *TABLES], "the top level", text)
    for key, example in (("dt", "0.01"), ("states", '["angle", "rate"]'), ("outputs", '["gyro"]')):
        if key not in document:
            raise InputError(f"{key} is missing. Put a line like {key} = {example} at the top")
    if sum(title in document for title in ("continuous", "discrete", "derivatives")) != 1:
        raise InputError(
            "give the model under exactly one of [continuous] and [discrete], as A, B and C, "
            "or else as equations under [derivatives]"
        )
    if ("derivatives" in document) != ("measurements" in document):
        raise InputError("[derivatives] and [measurements] go together. Give both, or neither")

    arguments: dict[str, Any] = {"inputs": [], "B": None, "continuous": "continuous" in document}
    arguments |= {key: document[key] for key in _PLAIN_KEYS if key in document}
    for title, fills in TABLES.items():
        table = document.get(title, {})
        if not isinstance(table, dict):
            raise InputError(f"{title} must be a table. Write [{title}] on a line of its own")
        _check_keys(table, fills, f"[{title}]", text)
        for key, value in table.items():
            arguments[fills[key]] = matlab_matrix(key, value) if isinstance(value, str) else value
    for key in "AC":
        if key not in arguments and "derivatives" not in document:
            raise InputError(f"the matrix {key} is missing. Add it to [continuous] or [discrete]")
    return arguments


def _parse(text: str) -> dict[str, Any]:
    if any(line.count(".") > _MAX_DOTS for line in text.split("\n")):
        raise InputError(
            f"a line holds over {_MAX_DOTS} dots. Is this the right file? "
            f"A table has at most {MAX_TABLE_POINTS} points"
        )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        if "\N{NO-BREAK SPACE}" in text:  # pasted from a web page, and TOML has no use for it
            return _parse(text.replace("\N{NO-BREAK SPACE}", " "))
        raise InputError(
            f"not valid TOML: {error!s:.200}. Put names, expressions and keys such as "
            '"\N{GREEK SMALL LETTER THETA}" in straight quotes, write 0.5 for .5, and '
            'write a matrix as [[0, 1], [-10, 0]] or, in quotes, "[0 1; -10 0]"'
        ) from None


def _check_keys(table: dict[str, Any], known: Collection[str], where: str, text: str) -> None:
    for key in table:
        if key in known:
            continue
        homes = [f"under [{title}]" for title, fills in TABLES.items() if key in fills]
        homes += ["above the first [table]"] * (key in _PLAIN_KEYS)
        remedy = f"It belongs {' or '.join(homes)}" if homes else suggestion(key, known)
        found = re.search(rf"^[ \t\[\"']*{re.escape(key[:100])}[ \t\"']*[=\]]", text, re.MULTILINE)
        line = "line {}: ".format(text.count("\n", 0, found.start()) + 1) if found else ""
        raise InputError(f"{line}unknown key {key!r:.60} in {where}. {remedy}")


def matlab_matrix(key: str, text: str) -> Any:
    """Read "[0 1; -10 -0.1]". One row comes back flat, and one number bare."""
    body = text.strip().removesuffix(";").removeprefix("[").removesuffix("]")
    lines = [line.strip(" \t,") for line in re.split(r"[;\n]", body.replace("\N{MINUS SIGN}", "-"))]
    # In "0,5 1,5" the commas may be decimal ones, so they are not taken as separators.
    if any(re.search(r"\d,\d", line) and re.search(r"\d\s+[-+.\d]", line) for line in lines):
        raise InputError(f"{key} mixes commas and spaces. Use decimal points and one separator")
    try:
        rows = [[float(cell) for cell in re.split(r"[\s,]+", line)] for line in lines if line]
    except ValueError:
        raise InputError(
            f'{key} = {text!r:.60} is not plain numbers. Write it like "[0 1; -10 -0.1]"'
        ) from None
    if len(rows) != 1:
        return rows
    return rows[0] if len(rows[0]) > 1 else rows[0][0]
