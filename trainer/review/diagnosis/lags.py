"""Outputs that come late: a lag that the model does not declare, or one too long for it."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.model import delays
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.saving import as_key
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.loss.scales import white_noise
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset, shortened
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.replay.replay import Signals
from qnnobs.trainer.review.diagnosis.held_readings import rows_held

_ROWS = 12_000  # to judge by
_CALMER = (1, 1e-1, 1e-2, 1e-4)  # times the process noise, which tuning raised to absorb any lag
_WORTH = 0.1  # the least fall in the logarithm of a mean squared error
_SURE = 50.0  # and in that times the number of readings, which chance leaves near one

Errors = Callable[[int], Array]  # (lanes, N, p) for a shift, on the readings' own rows; or NaN


def about_lags(given: Model, member: Varying, data: Dataset) -> Iterator[str]:
    """Name the outputs that fit a reference or the inputs much better when moved earlier."""
    data, names = shortened(data, _ROWS), enumerate(given.outputs)
    suspects = [i for i, name in names if name not in given.delays and not rows_held(data, i)]
    checked = suspects if data.referenced.any() else []
    lags = {i: _lag(_against_references(member, data, i), data)[1] for i in checked}
    if late := {i: rows for i, rows in lags.items() if rows}:
        suspects = [i for i in suspects if i not in late]
        yield _advice(given, late, "the references")
    # Without inputs, outputs can be late only against each other.
    groups = [[i] for i in suspects] + [suspects] * (len(suspects) > 1)
    groups = [group for group in groups if given.m or len(group) < given.p]
    found = [(*_lag(partial(_innovations, member, data.signals, g), data), g) for g in groups]
    _, rows, group = max(found, default=(0, 0, []))  # one late output upsets the others too
    if rows:
        against = "the inputs" if given.m else "the other outputs"
        yield _advice(given, dict.fromkeys(group, rows), against)


def check_delays(given: Model, member: Varying, data: Dataset) -> None:
    """Raise InputError for a delay within which the inputs change too much to be taken as held.

    That is where holding them leaves over half the error of ignoring the delay, and it shows.
    """
    signals = data.signals
    for name, stated in given.delays.items():
        i, equations = given.outputs.index(name), member.model.equations
        read = np.isfinite(signals.y[:, i])
        delay = float(np.median(equations.delay(name, signals.u[read])) if equations else stated)
        rows = max(round(delay / given.dt), 0)
        starts = np.flatnonzero(data.scored & (signals.left >= rows))
        if not len(starts):
            raise delays.too_long(name, delay, "no run of the logs lasts that long")
        starts, dynamics = starts[:: len(starts) // 200 + 1], member.dynamics
        x = held = varying.run_one(member, signals, "now")[0][starts]
        before, u = dynamics.measure(x, signals.u[starts]), signals.u[starts + rows]
        for k in range(rows):
            x, held = dynamics.advance(x, signals.u[starts + k]), dynamics.advance(held, u)
        after = dynamics.measure(x, u)
        error, ignored = (np.std((after - y)[:, i]) for y in (dynamics.measure(held, u), before))
        if error > max(ignored / 2, white_noise(given, data, data.fitted)[i]):
            reason = f"the inputs change within it, which puts the output {error:.2g} off"
            raise delays.too_long(name, delay, reason)


def _lag(errors: Errors, data: Dataset) -> tuple[float, int]:
    """The gain of the shift that fits best, and its rows; zeros unless it plainly beats none."""
    unshifted, longest = errors(0), int(np.diff(data.signals.bounds).max()) // 10

    @cache
    def gain(shift: int) -> float:
        return _gain(unshifted, errors(shift), data.scored & (data.signals.age >= 2 * shift))

    best = shift = 1
    while (shift := 2 * shift) <= longest and gain(best) > -_WORTH / 5:
        if gain(shift) < gain(best) - _WORTH / 5:
            break
        best = max(best, shift, key=gain)
    step = best if gain(best) > _WORTH / 2 else 0
    while step := step // 2:
        best = max(best, best - step, best + step, key=gain)
    readings = np.isfinite(unshifted[0, data.scored]).any(axis=1).sum()
    plain = gain(best) > max(_WORTH, _SURE / max(readings, 1))
    # A lag makes a peak. A wrong model gains from any long shift, which uncouples its outputs.
    return (gain(best), best) if plain and gain(3 * best) < gain(best) / 2 else (0, 0)


def _gain(before: Array, after: Array, rows: Mask) -> float:
    """The fall in the outputs' summed log mean squared errors, each time in the best lane."""
    both = rows[:, None] & np.isfinite(before[0] + after[0])
    first, second = (
        np.log(np.sum(e**2, axis=1, where=both) + 1e-300).sum(axis=1) for e in (before, after)
    )
    return float(np.fmin.reduce(first) - np.fmin.reduce(second))


def calmer(member: Varying) -> list[Varying]:
    """The filter, and some with less process noise."""
    own = member.variances
    return [member.with_variances(states=own.states * c, inputs=own.inputs * c) for c in _CALMER]


def _innovations(member: Varying, signals: Signals, outputs: Sequence[int], shift: int) -> Array:
    """Of the filter and calmer ones, with some outputs moved earlier by so many rows."""
    y = signals.y.copy()
    earlier = np.roll(y[:, outputs], -shift, 0)
    y[:, outputs] = np.where(signals.left[:, None] >= shift, earlier, np.nan)
    e = np.where(np.isfinite(y), varying.run(calmer(member), signals._replace(y=y), "e")[0], np.nan)
    e[:, :, outputs] = np.roll(e[:, :, outputs], shift, 1)
    return e


def _against_references(member: Varying, data: Dataset, output: int) -> Errors:
    """One output's errors from what the references, some rows earlier, would have it read.

    Their mean is taken out, since an offset is no lag.
    """
    s, (x,) = data.signals, varying.run_one(member, data.signals, "now")
    expected = member.dynamics.measure(np.where(data.referenced, data.references, x), s.u)

    def errors(shift: int) -> Array:
        earlier = np.where(s.age[:, None] >= shift, np.roll(expected, shift, 0), np.nan)
        e = shortest(s.y - earlier, s.periods)[None, :, [output]]
        return np.asarray(e - np.sum(e, where=np.isfinite(e)) / max(np.isfinite(e).sum(), 1))

    return errors


def _advice(model: Model, rows: dict[int, int], against: str) -> str:
    """For outputs that are so many `rows` late."""
    late = {model.outputs[i]: f"{count * model.dt:.3g}" for i, count in rows.items()}
    names, seconds = ", ".join(map(repr, late)), ", ".join(dict.fromkeys(late.values()))
    opening = f"{names} seem{'s' * (len(late) == 1)} to come {seconds} s late, against {against}"
    lines = " and ".join(f"{as_key(name)} = {delay}" for name, delay in late.items())
    fit = ". To have it fitted, give a parameter's name in place of the number"
    lines += fit if model.equations else ""
    return f"{opening}. Add [delays] to the plant file, and under it {lines}"
