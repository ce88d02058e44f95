"""Failures of sensors and leaps of states that a plant file could declare, and does not."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.tables import entry
from qnnobs.runtime.model.conditions import noise_program
from qnnobs.runtime.model.dynamics import influence, structure
from qnnobs.runtime.model.saving import as_key
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.implausible import GATE_DEVIATIONS
from qnnobs.trainer.fit.adjustable import kinematic
from qnnobs.trainer.kalman.tuner import Tuned
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.kernels import Rows
from qnnobs.trainer.review.diagnosis.lags import calmer

_SPAN = 20  # readings over which an error's size is taken
_NOISIER = 3.0  # times its usual size
_OFTEN = 0.02  # of the readings
_LEAP = 0.1  # of a state's spread


def about_failures(tuned: Tuned) -> Iterator[str]:
    data, model = tuned.data, tuned.model
    # Tuning quickens a filter to absorb leaps. They stand out from the one that is best elsewhere.
    lanes = varying.run(calmer(tuned.filter), data.signals, "e", "S", "prior", "now")
    typical = [
        np.median(np.abs(e / tuned.scales.noise)[data.readings(data.scored)]) for e in lanes[0]
    ]
    e, S = (values[np.nan_to_num(typical, nan=np.inf).argmin()] for values in lanes[:2])
    prior, now = (values[0] for values in lanes[2:])
    w = shortest(now - prior, data.state_periods)
    noises, leaps = [(0.0, "")], [(0.0, "")]  # of each kind, only the worst is told
    for i, name in enumerate(model.outputs):
        rows = np.flatnonzero(data.readings(data.scored)[:, i])
        z = e[rows, i] / np.sqrt(S[rows, i])
        usual = np.median(np.abs(z)) / 0.6745  # a deviation, if it were normal
        rough, size = uniform_filter1d([np.diff(z, prepend=0) ** 2 / 2, z**2], _SPAN)
        noisy = (rough > (_NOISIER * usual) ** 2) & (rough > size / 2)  # and nearly white
        lost = maximum_filter1d(np.abs(z), _SPAN, origin=_SPAN // 2 - 3) > GATE_DEVIATIONS * usual
        if stuck := _stuck(tuned, i):
            yield stuck
        elif noisy.mean() > _OFTEN and np.median(np.abs(z[noisy])) > _NOISIER / 2 * usual:
            log, place = data.where(rows[noisy.argmax()])
            text = (
                f"{log}: {name!r} is far noisier than usual near {place}, and on {noisy.sum()} "
                "readings in all. If a column tells when, make it an input such as accuracy, and "
                f'put {as_key(name)} = "k*accuracy" under [noise], with k = 1 under [parameters]'
            )
            noises.append((noisy.mean(), text))
        elif lost.any() and name not in model.faults:
            first, end = np.flatnonzero(np.diff(lost, prepend=0, append=0)).reshape(-1, 2).T
            spells = np.column_stack([rows[first], rows[end - 1]])
            if len(spells := spells[data.scored[spells[:, 0] - 1]]):  # not a start, nor an outage
                leaps.append(_leaps(tuned, i, spells, w))
    yield from filter(None, (max(noises)[1], max(leaps)[1]))
    yield from _about_noise_below_zero(tuned)
    yield from _about_lengths(tuned, now[data.scored])


def _stuck(tuned: Tuned, i: int) -> str:
    """Readings that heap up at an end of their range, while the estimate would go elsewhere."""
    s, name = tuned.data.signals._replace(y=tuned.readings), tuned.model.outputs[i]
    values, counts = np.unique(s.y[np.isfinite(s.y[:, i]), i], return_counts=True)
    for end, inner, sign in ((-1, -2, "<"), (0, 1, ">")) if len(values) > _SPAN else ():
        if counts[end] < max(_OFTEN * counts.sum(), 5 * counts[1:-1].max()):
            continue
        at = s.y[:, i] == values[end]
        blind = s.without(at[:, None] & (np.arange(tuned.model.p) == i))
        expected = tuned.filter.dynamics.measure(
            varying.run_one(tuned.filter, blind, "now")[0], s.u
        )
        if np.median(np.abs(expected[at, i] - values[end])) > 3 * tuned.scales.noise[i]:
            limit = f"{as_key(name)} {sign} {(values[end] + values[inner]) / 2:.9g}"
            return (
                f"{name!r} stays at {values[end]:.6g} for {at.sum()} readings, as a sensor does at "
                f'the end of its range. Put {as_key(name)} = "{limit}" under [valid]; or if the '
                "rig itself stops there, give that state [bounds]"
            )
    return ""


def _leaps(tuned: Tuned, i: int, spells: Rows, w: Array) -> tuple[float, str]:
    """How far a state was thrown, for its spread, in the spells (k, 2) of rows; and the advice."""
    model, name = tuned.model, tuned.model.outputs[i]
    moves = np.abs([w[first : last + 1].sum(axis=0) for first, last in spells]).max(axis=0)
    upstream: Mask = influence(model)[model.n + i]
    deviations = moves * upstream / np.sqrt(np.median(tuned.smoothed.filtered, axis=0))
    places = kinematic(model) & ~structure(model)[: model.n, model.n :].any(axis=1)
    j = int(np.argmax(deviations / np.where(places, 100, 1)))  # a speed leaps, and not its place
    share = moves[j] / tuned.spreads[j]
    if share < _LEAP or deviations[j] < GATE_DEVIATIONS or model.states[j] in model.jumps:
        return 0.0, ""
    # A sensor leaps once as it fails, and again as it comes back.
    pairs = spells[1::2, 1] - spells[: len(spells) - 1 : 2, 0]
    seconds = 1.5 * model.dt * (np.median(pairs) if len(pairs) else np.ptp(spells) + 1)
    log, place = tuned.data.where(spells[0, 0] + 2)
    return share, (
        f"{log}: the observer loses its way near {place}, and {len(spells)} time(s) in all. If "
        f"{name!r} is wrong for a while, put {as_key(name)} = {seconds:.3g} under [faults]. If "
        f"{model.states[j]!r} really leaps, put {as_key(model.states[j])} = {moves[j]:.2g} under "
        "[jumps]. Or the model misses something there, such as a stop or an unlogged input"
    )


def _about_noise_below_zero(tuned: Tuned) -> Iterator[str]:
    model, s = tuned.model, tuned.data.signals
    sizes = noise_program(model).run(tuned.smoothed.states - model.x0, s.u)
    wrong = np.hstack([sizes[:, : -model.p] < 0, (sizes[:, -model.p :] <= 0) & np.isfinite(s.y)])
    for name, rows in zip((*model.states, *model.inputs, *model.outputs), wrong.T, strict=True):
        if rows.any():
            log, place = tuned.data.where(int(rows.argmax()))
            yield (
                f"{log}: {entry('noise', name)} is not above zero at {place}, and on {rows.sum()} "
                "row(s) in all. Its sign is ignored, and zero counts as exact. Add a least size, "
                "or leave such readings out under [valid]"
            )


def _about_lengths(tuned: Tuned, x: Array) -> Iterator[str]:
    """States that turn into each other with no change of a length of one, which x has lost."""
    model, reach = tuned.model, influence(tuned.model)[: tuned.model.n]
    if not model.equations or model.unit_length:
        return
    growth = x * model.equations.rates(x, tuned.data.signals.u[tuned.data.scored])
    for group in np.unique(reach & reach.T, axis=0):
        kept = np.abs(growth[:, group].sum(axis=1)).max() < 1e-9 * np.abs(growth[:, group]).max()
        lengths = np.linalg.norm(x[:, group], axis=1)
        if kept and np.isclose(np.linalg.norm(model.x0[group]), 1, 0.02) and np.ptp(lengths) > 0.02:
            names = ", ".join(f'"{model.states[j]}"' for j in np.flatnonzero(group))
            yield (
                f"the length of {names} goes from {lengths.min():.2f} to {lengths.max():.2f}, "
                f"though the equations keep it. Put direction = [{names}] under [unit_length]"
            )
