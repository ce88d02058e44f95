"""Reading logs with no model: a placeholder carries the names and the sample time."""

import os
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from qnnobs.runtime.common.arrays import numbers
from qnnobs.runtime.common.columns import Column
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.files import FilePath
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.identify.realisation import spare_names
from qnnobs.trainer.logs.description import describe
from qnnobs.trainer.logs.loading import Logs, load_all
from qnnobs.trainer.logs.log import Log, Samples

Names = str | Sequence[str] | None


def read(
    logs: Logs,
    inputs: Names,
    outputs: Names,
    references: Mapping[str, Column] | None,
    dt: float | None,
    time_unit: str | None,
    resample: bool,
) -> tuple[Model, list[Samples]]:
    """The placeholder, whose matrices mean nothing, and the logs. Raises InputError."""
    many = isinstance(logs, Iterable) and not isinstance(logs, str)
    listed: list[FilePath | Log] = list(logs) if many else [logs]  # type: ignore[arg-type,list-item]
    if not listed:
        raise InputError("there are no logs. Give at least one")
    if isinstance(first := listed[0], Log):
        inputs = _numbered("u", first.u) if inputs is None else inputs
        outputs = _numbered("y", first.y) if outputs is None else outputs
        references = {name: name for name in first.references} if references is None else references
    if not isinstance(references or {}, Mapping):
        raise InputError('references must pair states with columns, such as {"speed": "encoder"}')
    inputs, outputs = ([each] if isinstance(each, str) else each for each in (inputs, outputs))
    if not outputs:
        raise InputError("there are no outputs. Name the column of at least one sensor")

    states = list(references or spare_names(1, [*(inputs or ()), *outputs]))
    named = Model(
        np.zeros((len(states), len(states))),
        np.zeros((len(states), len(inputs or ()))),
        np.zeros((len(outputs), len(states))),
        dt=_sample_time(listed, time_unit, outputs) if dt is None else dt,
        states=states,
        inputs=inputs or (),
        outputs=outputs,
        references=references,
    )
    try:
        return named, load_all(
            listed, named, time_unit=time_unit, resample=resample, references="required"
        )
    except InputError as error:
        if not any(word in str(error) for word in ("plant file", "[columns]", "[references]")):
            raise
        raise InputError(
            f"{error}. There is no plant file yet, so change the names or the dt that identify "
            "was given, or the log's header"
        ) from None


def _numbered(letter: str, values: object) -> list[str]:
    if values is None:
        return []
    shape = numbers(letter, values).shape
    return [f"{letter}{i + 1}" for i in range(shape[1] if len(shape) > 1 else 1)]


def _sample_time(
    logs: Sequence[FilePath | Log], time_unit: str | None, outputs: Sequence[str]
) -> float:
    """That of the first log that shows one, or of its outputs' stream. The others must fit it."""
    for log in logs:
        if isinstance(log, str | os.PathLike) and (dt := describe(log, time_unit, outputs)["dt"]):
            return float(f"{dt:.6g}")
    raise InputError("no log has a time column. Give the sample time in seconds, as --dt or dt=")
