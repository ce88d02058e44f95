"""Putting streams on a model's grid, each signal by its role."""

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError, warn
from qnnobs.runtime.common.limits import DT_TOLERANCE
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.logs.log import Samples, companions, completed
from qnnobs.trainer.logs.streams.recording import Recording, Series, usual_step
from qnnobs.trainer.logs.streams.sampling import averaged, held, silent
from qnnobs.trainer.logs.table import check_size
from qnnobs.trainer.logs.time.gridding import on_nearest_rows

_EMPTIEST = 1000  # rows to a reading; any more, and the streams must go by different clocks


def columns_of(model: Model, name: str) -> list[str]:
    """Those that a signal is read from."""
    words = model.formulas[name].sources if name in model.formulas else [name]
    return [str(model.columns.get(word, word)) for word in words]


def placed(path: str, log: Recording, model: Model, references: dict[str, str]) -> Samples:
    """The model's rows, with those `references` by state that the log has. Raises InputError."""
    absent = [c for name in references.values() for c in columns_of(model, name) if not log.find(c)]
    references = {s: n for s, n in references.items() if not {*absent} & {*columns_of(model, n)}}
    names, goes_with, dt = (*model.inputs, *model.outputs), companions(model), model.dt
    signals = {name: _signal(log, model, name) for name in (*names, *references.values())}
    driving = [name for i, name in enumerate(model.inputs) if not goes_with[:, i].any()]
    times = {name: signals[name].time for name in (*driving, *model.outputs)}
    at, kept = _rows(log, times, driving, dt)

    rows, done = {}, dict.fromkeys(signals, "on the nearest row")
    for name, signal in signals.items():
        if name not in driving:
            rows[name] = on_nearest_rows(*signal, at, dt)
        elif usual_step(signal.time) < (1 - DT_TOLERANCE) * dt:
            rows[name], done[name] = averaged(signal, at, dt), "averaged over each step"
        else:
            rows[name], done[name] = held(signal, at, dt), "held"
    for name in set(model.inputs).difference(driving):  # on its readings' rows, and then it lasts
        rows[name] = np.where(np.isnan(rows[name]), _known(log, signals[name], at, dt), rows[name])
    u, y = np.hsplit(np.column_stack([rows[name][kept] for name in names]), [model.m])
    y[np.isnan(u) @ goes_with.T] = np.nan
    if np.isnan(y).all():
        raise _apart(times)
    u, y, _ = completed(model, u, y)  # its notes would count the rows between a sensor's readings

    for note in log.remarks():
        warn(f"{path}: {note}")
    truth = {state: rows[name][kept] for state, name in references.items()}
    starts = np.flatnonzero(np.diff(np.flatnonzero(kept), prepend=-2) > 1).tolist()
    contents = f"streams, but {log.why_absent(absent[0])}" if absent else "streams"
    recorded, lines, told = np.ones(len(y), bool), np.zeros(len(y), int), _told(signals, done, dt)
    return Samples(path, at[kept], u, y, truth, recorded, starts, contents, lines, placing=told)


def _signal(log: Recording, model: Model, name: str) -> Series:
    """A column; or a formula, worked out at its columns' own times before anything is averaged."""
    parts = []
    for column in columns_of(model, name):
        if not (part := log.find(column)):
            raise InputError(log.why_absent(column))
        parts.append(part)
    if name not in model.formulas:
        return parts[0]
    times = [part.time for part in parts]
    time = np.unique(np.concatenate(times or list(log.streams.values())))
    if name not in model.inputs and not log.on_change:  # no reading may count twice
        time = max((own for own in times if len(own) > 1), key=usual_step, default=time)
    values = np.reshape([_known(log, part, time, model.dt) for part in parts], (-1, len(time)))
    values = model.formulas[name].of(values.T)
    if not (known := np.isfinite(values)).any():
        raise InputError(f"[signals] {name} is never defined. Check it against its columns")
    return Series(time[known], values[known])


def _known(log: Recording, signal: Series, at: Array, dt: float) -> Array:
    return np.where(silent(signal.time, at, dt, log.on_change), np.nan, held(signal, at, dt))


def _rows(
    log: Recording, times: dict[str, Array], driving: list[str], dt: float
) -> tuple[Array, Mask]:
    """Times in step with the quickest input, and those of them at which every input is known."""
    pace = min((times[name] for name in driving or times), key=usual_step)
    end = max(time[-1] for time in times.values()) + min(usual_step(pace), dt) / 2
    count = int((end - pace[0]) / dt) + 1
    if count > _EMPTIEST * sum(map(len, times.values())):
        raise _apart(times)
    check_size(count, 2 * len(times))
    at = pace[0] + dt * np.arange(count)
    quiet = {name: silent(time, at, dt, log.on_change) for name, time in times.items()}
    silences: dict[str, list[str]] = {}
    for name, rows in quiet.items():
        if dt * rows.sum() > min(2 * usual_step(times[name]), dt * count / 10):
            outcome = "those rows are left out" if name in driving else "it is missing there"
            since = f"{dt * rows.sum():.3g} s in all, first at {at[rows][0]:.2f} s"
            silences.setdefault(f"silent for {since}: {outcome}", []).append(repr(name))
    for silence, names in silences.items():
        log.notes.append(f"{', '.join(names)} {'are' if names[1:] else 'is'} {silence}")
    lost = np.any([quiet[name] for name in driving], axis=0) | np.all([*quiet.values()], axis=0)
    return at, ~lost


def _apart(times: dict[str, Array]) -> InputError:
    spans = (f"{name!r} covers {time[0]:.3f} to {time[-1]:.3f} s" for name, time in times.items())
    return InputError(
        f"the streams share too little time: {', '.join(spans)}. If their clocks differ, write "
        "each with `qnnobs merge --column`, and join those with --align"
    )


def _told(signals: dict[str, Series], done: dict[str, str], dt: float) -> str:
    """What was done, with the signals of one rate and treatment together."""
    groups: dict[str, list[str]] = {}
    for name, signal in signals.items():
        groups.setdefault(f"at {1 / usual_step(signal.time):.3g} Hz, {done[name]}", []).append(name)
    clauses = (f"{', '.join(names)} {how}" for how, names in groups.items())
    return f"Rows are {dt:g} s apart: {'; '.join(clauses)}."
