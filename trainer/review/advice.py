"""What is wrong with a set of logs, or worth a warning."""

from collections.abc import Iterator

import numpy as np

from qnnobs.runtime.errors import InputError
from qnnobs.runtime.model import Model, hidden_states
from qnnobs.trainer.learn.problem import Problem
from qnnobs.trainer.learn.window import MIN_ROWS, rows_needed
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.replay import replay

_EXCITE = "Log the rig while it moves: drive its inputs, or release it far from rest"


def check_trainable(model: Model, data: Dataset, window: int) -> None:
    """Raise InputError for logs that are too short, constant or out of range."""
    y = data.signals.y
    rows, needed = np.isfinite(y).any(axis=1).sum(), rows_needed(model, window)
    if rows < needed or data.scored.sum() < MIN_ROWS / 2:
        raise InputError(
            f"too few rows: {rows}, of which {data.scored.sum()} are past the start of a run, and "
            f"window {window} needs {needed}. Log for longer without a break, "
            "or use a smaller window"
        )
    if any((np.abs(values) > 1e30).any() for values in (y, data.signals.u, data.references)):
        raise InputError("the logs hold values beyond 1e30. Leave such cells empty")
    for name, column, offset in zip(model.outputs, y[data.fitted].T, model.y0, strict=True):
        values = column[np.isfinite(column)]
        if len(values) < 10:
            raise InputError(
                f"the output {name!r} has too few rows with a value. Log it for longer"
            )
        if np.ptp(values) <= 1e-13 * (np.abs(values).max() + abs(offset)) + 1e-30:
            raise InputError(f"too little excitation: the output {name!r} is constant. {_EXCITE}")


def about_training(problem: Problem) -> Iterator[str]:
    model, data = problem.model, problem.data
    yield from about_hidden_states(model, data)
    u, y = data.signals.u[data.scored], data.signals.y[data.scored]
    for name, spread, error in zip(model.outputs, np.nanstd(y, axis=0), problem.error, strict=True):
        if spread < 2 * error:
            yield f"poor excitation: the output {name!r} barely rises above its noise. {_EXCITE}"
    for name, column in zip(model.inputs, u.T, strict=True):
        if not np.ptp(column):
            yield (
                f"poor excitation: the input {name!r} never changes. Vary it as it will vary in use"
            )

    errors = replay(problem.with_gains(problem.kalman), data.signals).e[data.scored]
    for i, (name, e) in enumerate(zip(model.outputs, errors.T, strict=True)):
        k = np.abs(e).argmax()
        if len(e) > 200 and e[k] ** 2 > max(
            0.2 * (e @ e), (100 * problem.sizes.resolution[i]) ** 2
        ):
            value = y[k, i] + model.y0[i] + model.D[i] @ u[k]
            yield (
                f"one sample of {name!r}, near {value:.6g}, "
                "makes over a fifth of its squared error "
                "and steers the fit. Empty the cell if it is a glitch; unwrap an angle that wraps"
            )


def about_hidden_states(model: Model, data: Dataset) -> Iterator[str]:
    names = [model.states[i] for i in hidden_states(model) if not data.referenced[i]]
    if names:
        yield (
            f"no reference for {', '.join(map(repr, names))}: a small output error does not prove "
            "a hidden state right. To check one, log it once and name it under [references]"
        )
