"""Choosing between the constant gain and the varying one, by one figure on the held-out rows."""

from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import RunError
from qnnobs.runtime.formulas.linear import observability
from qnnobs.runtime.model.conditions import needing_a_varying_gain
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.gate import Gate, for_faults
from qnnobs.trainer.choice.decision import AS_GOOD, Decision
from qnnobs.trainer.choice.options import Options
from qnnobs.trainer.choice.starting_point import under_stated_wander
from qnnobs.trainer.kalman.screening import gate_for, rejected_by
from qnnobs.trainer.kalman.steady import steady_gain
from qnnobs.trainer.kalman.tuner import Tuned
from qnnobs.trainer.kalman.wrong_starts import Recovery
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import Estimator, trace_of
from qnnobs.trainer.replay.gains import Candidate

_NEAR = 0.25  # of a state's spread


class Entry(NamedTuple):
    """How one gain did."""

    observer: Estimator
    gate: Gate | None
    squares: Array  # (n,), its mean square state errors on the held-out rows
    at_checks: Array  # (n,), the sum of its squared errors at the spot checks
    recovery: Recovery
    follows: bool  # its estimates follow the logs


class Choice(NamedTuple):
    decision: Decision
    winner: Entry
    constant: Candidate | None  # if it passed, whether it won or not


def chosen(tuned: Tuned, constant: Candidate | None, options: Options) -> Choice:
    """The constant gain, wherever it is as good. Raises RunError if it must be, and gets lost."""
    model, asked = tuned.model, options.gain
    theirs = _entry(tuned.filter, tuned, options)
    ours = constant and _entry(constant, tuned, options)
    failures = ours.recovery.failures if ours and is_nonlinear(model) else 0
    if ours and failures and asked == "constant":
        raise RunError(
            f"no constant gain was found that finds its way: the best failed from {failures} of "
            f"{ours.recovery.tried} wrong starts in the logged range. {options.to_vary}"
        )
    if ours and (asked == "constant" or (ours.follows and not failures)):
        ratio = _error_ratio(ours, theirs, tuned)
        reason = "as good" if ratio <= AS_GOOD else "worse"
    else:
        constant, ratio = None, None
        reason = "unseen" if observability(model.A, model.C)[1] else "lost"
        reason = "declared" if needing_a_varying_gain(model) else reason
    kind = asked if asked != "auto" else "constant" if reason == "as good" else "varying"
    measured = bool(tuned.data.well_referenced.any())
    decision = Decision(kind, reason if asked == "auto" else "asked", ratio, measured)
    return Choice(decision, ours if ours and kind == "constant" else theirs, constant)


def _error_ratio(ours: Entry, theirs: Entry, tuned: Tuned) -> float:
    """Of the RMS state errors, as a mean over the states that have a reference, or else all."""
    known = tuned.data.well_referenced
    assert isinstance(ours.observer, Candidate)
    dynamics = tuned.filter.dynamics
    steady = Candidate(dynamics, np.nan_to_num(steady_gain(dynamics, tuned.filter.variances)[0]))
    wander, least = (under_stated_wander(each, tuned.model) for each in (ours.observer, steady))
    unlogged = _slower(ours, theirs, tuned) + np.fmax(wander - least, 0)
    ratios = ((ours.squares + unlogged) / theirs.squares)[known | ~known.any()]
    logarithms = [np.mean(np.log(ratios))]
    if (spots := tuned.data.spot_checks.any(axis=0)).any():  # the smoother may be wrong itself
        logarithms.append(np.mean(np.log(ours.at_checks / theirs.at_checks)[spots]))
    return float(np.fmin(np.exp(np.max(logarithms) / 2), 1e9))


def _slower(ours: Entry, theirs: Entry, tuned: Tuned) -> Array:
    """(n,), how much more mean square a wrong start leaves in ours, over a run."""
    left = np.nan_to_num((ours.recovery.left - theirs.recovery.left).mean(axis=0))
    return np.asarray(left.clip(0) * tuned.wrong_starts.share)


def _entry(observer: Estimator, tuned: Tuned, options: Options) -> Entry:
    """It meets the false readings as it would in use: with its gate, if it is to have one."""
    data, signals = tuned.data, tuned.data.signals._replace(y=tuned.readings)
    sound = [name not in tuned.model.faults for name in tuned.model.outputs]
    gated = tuned.false[:, sound].any() if options.gate is None else options.gate
    if gate := gate_for(observer, data, tuned.false) if gated else for_faults(tuned.model):
        signals = signals.without(rejected_by(gate, observer, tuned.model, signals))
    x = trace_of(observer, signals).current
    squares, at_checks = _mean_squares(x, tuned, options.scored_rows(data)), _at_checks(x, data)
    recovery = tuned.wrong_starts.recovery(observer)
    return Entry(observer, gate, squares, at_checks, recovery, _follows(observer, tuned))


def _at_checks(x: Array, data: Dataset) -> Array:
    errors = shortest(x - data.references, data.state_periods)
    return np.asarray(np.sum(errors**2, axis=0, where=data.spot_checks) + 1e-200)


def _mean_squares(x: Array, tuned: Tuned, rows: Mask) -> Array:
    """(n,), against a reference; or from the smoother, with the smoother's own error added."""
    data, smoothed, known = tuned.data, tuned.smoothed, tuned.data.well_referenced
    targets = np.where(known, data.references, smoothed.states)
    errors = shortest(x - targets, data.state_periods)
    counted = rows[:, None] & np.isfinite(targets)
    return np.asarray(
        np.mean(errors**2 + smoothed.variances * ~known, axis=0, where=counted) + 1e-200
    )


def _follows(observer: Estimator, tuned: Tuned) -> bool:
    """Whether it foresees most of how some output moves, and keeps every state near the filter's.

    A high gain can follow the outputs while a hidden state is anywhere.
    """
    data, periods = tuned.data, tuned.data.state_periods
    traces = [trace_of(each, data.signals) for each in (observer, tuned.filter)]
    missed = np.mean(traces[0].e ** 2, axis=0, where=data.readings(data.scored))
    ours, theirs = (_mean_squares(trace.current, tuned, data.scored) for trace in traces)
    radian = np.where(periods > 0, periods / (2 * np.pi), np.inf)
    near = _NEAR * np.minimum(tuned.spreads, radian)  # however many turns an angle makes
    variances = np.nanvar(data.signals.y[data.scored], axis=0) + data.drifts**2
    return bool(np.any(missed < variances / 2) and np.all(ours <= near**2 + 9 * theirs))
