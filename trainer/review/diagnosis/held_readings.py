"""A logger that repeats a slow sensor's last reading, in a model that does not say so."""

import re
from collections.abc import Iterator

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.text import printable
from qnnobs.runtime.formulas.expressions import is_name
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.saving import as_key
from qnnobs.trainer.replay.dataset import Dataset

_FEWEST = 20  # changes of value, to judge by
_STEADY = 0.8  # the share of holds that must have the usual length


def about_held_readings(model: Model, data: Dataset) -> Iterator[str]:
    for i, name in enumerate(model.outputs):
        if rows := rows_held(data, i):
            yield (
                f"each reading of {name!r} is held for {rows} rows, and every repeat is believed "
                f"as if it were new. Add {_line(model, name)} under [signals] and train again; "
                "in arrays, put NaN in place of the repeats"
            )


def rows_held(data: Dataset, output: int) -> int:
    """For how many rows an output's readings are held, or 0 if they are not."""
    y = np.concatenate([log.y[rows, output] for log, rows in data.pieces])  # not unwrapped
    return hold_length(y[np.isfinite(y)])


def hold_length(readings: Array) -> int:
    """The steady number of times that each value comes in a row, or 0 if there is none.

    A coarse sensor repeats too. But at rest it does so for any length of time, and at a steady
    crawl it moves by one count.
    """
    steps = np.abs(np.diff(readings))
    lengths = np.diff(changes := np.flatnonzero(steps))
    if len(lengths) < _FEWEST:
        return 0
    usual = int(np.median(lengths))
    steady = (lengths > 1) & (np.abs(lengths - usual) <= max(1, usual / 10))
    leaps = np.median(steps[changes]) > 1.5 * steps[changes].min()
    return usual if steady.mean() >= _STEADY and leaps else 0


def _line(model: Model, name: str) -> str:
    if name not in model.formulas:
        if is_name(name):
            return f'{as_key(name)} = "fresh({name})"'
        column = model.columns.get(name, name)
        return f'reading = {column!r} under [columns], and {as_key(name)} = "fresh(reading)"'
    column, formula = model.formulas[name].sources[0], " ".join(str(model.signals[name]).split())
    formula = re.sub(rf"(?<![\w.]){column}\b(?!\s*\()", f"fresh({column})", formula, count=1)
    return f'{as_key(name)} = "{printable(formula)}"'
