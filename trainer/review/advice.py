"""What is wrong with a set of logs, or worth a warning."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

import numpy as np
from scipy.ndimage import uniform_filter1d

from qnnobs.runtime.common.arrays import Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.model.model import Model, hidden_states
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.choice.starting_point import StartingPoint
from qnnobs.trainer.iteration.window import MIN_ROWS, rows_needed
from qnnobs.trainer.loss.terms import HORIZON, horizons_up_to
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.forecast import forecaster
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.replay import replay

_EXCITE = "Log the rig while it moves: drive its inputs, or release it far from rest"
_FAR_OFF = 5  # times, either way
_NAMED = 10  # places in one warning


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
    for name, column in zip(model.outputs, y[data.fitted].T, strict=True):
        values = column[np.isfinite(column)]
        if len(values) < 10:
            raise InputError(
                f"the output {name!r} has too few rows with a value. Log it for longer"
            )
        if np.ptp(values) <= 1e-13 * np.abs(values).max() + 1e-30:
            raise InputError(f"too little excitation: the output {name!r} is constant. {_EXCITE}")


def about_training(
    given: Model, policy: Policy, starting_point: StartingPoint, observer: Candidate
) -> Iterator[str]:
    model, data, false = policy.model, starting_point.problem.data, starting_point.initial.false
    yield from about_unchecked_states(model, data)
    if starting_point.papers_cost and data.referenced.any():
        yield (
            "under the paper's cost the references only score the result. To train on them, "
            "leave out Q, R and the plain method"
        )
    yield from _about_excitation(model, starting_point)
    in_use = (
        "The policy has a gate against more"
        if policy.gate
        else "With no gate, it will believe more"
    )
    for found in about_readings("training found and left out", model, data, false):
        yield f"{found}. {in_use}"
    if held := [
        repr(name) for name, p in starting_point.initial.parameters.items() if p.uncertainty is None
    ]:
        yield (
            f"the logs cannot determine {', '.join(held)}, so the guess was held. Measure it, "
            "move the rig in a way that shows it, or give a reference"
        )
    for name, (guess, value, _) in starting_point.initial.parameters.items():
        if guess and not 1 / _FAR_OFF < value / guess < _FAR_OFF:
            yield (
                f"{name!r} was fitted as {value:.3g}, far from its guess of {guess:.3g}. If that "
                "cannot be, check the equations, their signs and the units of the logs"
            )
    for name in sorted(model.wrap.keys() - given.wrap.keys()):
        yield (
            f"no sensor can tell {name!r} from itself plus a turn, and some wrong starts ended a "
            'turn away. So the policy wraps it, as if [wrap] gave it "2*pi"'
        )
    if model.equations:
        yield from _about_lost_ways(model, data, observer)


def about_unchecked_states(model: Model, data: Dataset) -> Iterator[str]:
    names = [model.states[i] for i in hidden_states(model) if not data.referenced[i]]
    if names:
        yield (
            f"no reference for {', '.join(map(repr, names))}: good forecasts do not prove "
            "a hidden state right. To check one, log it once and name it under [references]"
        )


def about_readings(what: str, model: Model, data: Dataset, readings: Mask) -> Iterator[str]:
    """Name the places of `readings` (N, p), for each output and log."""
    for name, column in zip(model.outputs, readings.T, strict=True):
        for log, found in groupby(
            map(data.where, np.flatnonzero(column).tolist()), key=itemgetter(0)
        ):
            places = [place for _, place in found]
            more = f" and {len(places) - _NAMED} more" if len(places) > _NAMED else ""
            named = ", ".join(places[:_NAMED]) + more
            yield f"{log}: {what} {len(places)} implausible reading(s) of {name!r}, at {named}"


def _about_excitation(model: Model, starting_point: StartingPoint) -> Iterator[str]:
    data, error = starting_point.problem.data, starting_point.problem.error
    u, y, starts = data.signals.u, data.signals.y[data.scored], starting_point.problem.loss.rows
    # A controller may hold an output still while the rig works hard. Its inputs show that.
    dynamics, resting = (
        starting_point.kalman.dynamics.linearised(),
        np.tile(model.x0, (len(starts), 1)),
    )
    driven = (
        forecaster(dynamics, u, starts, horizons_up_to(HORIZON))(resting).std(axis=0).max(axis=0)
    )
    for name, moves, noise in zip(
        model.outputs, np.fmax(np.nanstd(y, axis=0), driven), error, strict=True
    ):
        if moves < 2 * noise:
            yield f"poor excitation: the output {name!r} barely rises above its noise. {_EXCITE}"
    for name, column in zip(model.inputs, u[data.scored].T, strict=True):
        if not np.ptp(column):
            yield f"poor excitation: the input {name!r} never changes. Vary it as it will in use"


def _about_lost_ways(model: Model, data: Dataset, observer: Candidate) -> Iterator[str]:
    """Name the first place where the errors stay far above their usual size."""
    e = replay(observer, data.signals).e[data.scored]
    local = np.sqrt(uniform_filter1d(e**2, 20, axis=0).clip(0))
    limit = np.maximum(10 * np.median(local, axis=0), 0.1 * np.nanstd(data.signals.y, axis=0))
    if (lost := np.any(local > limit, axis=1)).any():
        log, place = data.where(np.flatnonzero(data.scored)[lost.argmax()])
        yield (
            f"{log}: the observer loses its way near {place}, and for {lost.sum()} row(s) in all. "
            "The equations miss something there, such as a knock, a stop or an unlogged input"
        )
