"""The estimates of what runs today, beside a policy's: another policy, or columns of the logs."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.columns import Column
from qnnobs.runtime.common.errors import InputError, located
from qnnobs.runtime.common.files import FilePath
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.kalman.initial_state import started
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.network.replaying import corrected
from qnnobs.trainer.replay import dataset
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import estimator_of, trace_of
from qnnobs.trainer.review import smoothing
from qnnobs.trainer.review.scoring import ratio, rms

Rival = Policy | FilePath | Mapping[str, Column]
Against = Rival | Iterable[Rival] | None
Reader = Callable[[Model], list[Samples]]  # the same logs, as another model reads them


def estimates_of(against: Against, model: Model, read: Reader, rows: int) -> dict[str, Array]:
    """x[k|k] (N, n) by each rival's name, with NaN for the states that it lacks."""
    one = isinstance(against, Policy | str | os.PathLike | Mapping)
    rivals: list[Any] = [] if against is None else [against] if one else [*against]  # type: ignore[misc]
    found = {}
    for rival in rivals:
        name = _name_of(rival)
        # What there is to say of the logs has been said.
        with located(f"against {name}"), warnings.catch_warnings(action="ignore"):
            estimates = _logged if isinstance(rival, Mapping) else _replayed
            found[name] = estimates(rival, model, read)
            if len(found[name]) != rows:
                raise InputError("it takes other rows of the logs. Evaluate each one by itself")
    return found


def compared(ours: Array, theirs: Array, model: Model, data: Dataset, rows: Mask) -> dict[str, Any]:
    """RMS figures by state, each on the rows where both have an estimate."""
    known = np.isfinite(theirs) & rows[:, None]
    checked = known & np.isfinite(data.references)

    def size(difference: Array, counted: Mask) -> Array:
        return rms(shortest(difference, data.state_periods), counted)

    own, other = (size(x - data.references, checked) for x in (ours, theirs))
    figures = {"our_error": own, "state_error": other, "apart": size(ours - theirs, known)}
    times = ratio(own, other)
    found: dict[str, Any] = {"ratio": times if times != np.inf else None}
    for key, sizes in figures.items():
        found[key] = {model.states[i]: float(sizes[i]) for i in np.flatnonzero(np.isfinite(sizes))}
    return found


def _name_of(rival: Any) -> str:
    if isinstance(rival, Mapping):
        return ", ".join(map(str, rival.values()))
    if not isinstance(rival, Policy | str | os.PathLike):
        raise InputError('against takes a policy, or columns by state, as in {"speed": "old"}')
    return f"policy {rival.hash}" if isinstance(rival, Policy) else os.fspath(rival)


def _logged(columns: Any, model: Model, read: Reader) -> Array:
    samples = read(reading := model.replace(references=columns))
    x = dataset.build(reading, samples).references
    for state, column in columns.items():
        if np.isnan(x[:, model.states.index(state)]).all():
            raise InputError(
                f"no log has values in {column!r}. The first has: {samples[0].contents}"
            )
    return np.where(np.isin(model.states, [*columns]), x, np.nan)


def _replayed(rival: Any, model: Model, read: Reader) -> Array:
    other = rival if isinstance(rival, Policy) else Policy.load(rival)
    if not (shared := [name for name in model.states if name in other.model.states]):
        raise InputError(
            f"it has none of the states {', '.join(model.states)}. Give them its names"
        )
    data = started(other.model, dataset.build(other.model, read(other.model)), other.prior)
    signals = data.signals.without(smoothing.rejected(other, data))
    x = corrected(other, trace_of(estimator_of(other), signals), signals).current
    x = np.nan_to_num(x, nan=1e30, posinf=1e30, neginf=-1e30)  # lost, and not merely absent
    found = np.full((len(x), model.n), np.nan)
    for name in shared:
        found[:, model.states.index(name)] = x[:, other.model.states.index(name)]
    return found
