"""Learning both kinds of gain, and choosing: the constant one, wherever it is as good."""

from dataclasses import dataclass

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError, RunError
from qnnobs.runtime.formulas.linear import observability
from qnnobs.runtime.model.model import Model, hidden_states
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.choice import safety
from qnnobs.trainer.choice.decision import Decision
from qnnobs.trainer.choice.learner import Learner, Progress
from qnnobs.trainer.choice.options import Options
from qnnobs.trainer.choice.starting_point import prepare
from qnnobs.trainer.fit.adjustable import continuous_form
from qnnobs.trainer.kalman.cold_starts import ColdStarts, Outcome
from qnnobs.trainer.kalman.recovery import with_turns
from qnnobs.trainer.kalman.tuned_filter import (
    TunedFilter,
    for_varying_gain,
    is_time_invariant,
    tuned_filter,
)
from qnnobs.trainer.kalman.tuning import Tuning
from qnnobs.trainer.loss.scoring import Score, Scoring, ratio
from qnnobs.trainer.replay.filters import Estimator, trace_of
from qnnobs.trainer.replay.gains import Candidate, Varying

_AS_GOOD = 1.05
_CLOSE = 0.002  # of a state's spread. Only a simulation gives a varying gain room below that


@dataclass(frozen=True, eq=False)
class Learned:
    model: Model  # the policy's
    baseline: TunedFilter  # on the model as given, with its parameters fitted
    own: TunedFilter  # on the policy's, which differs if its matrices were fitted too
    learner: Learner | None  # if a constant gain passed
    follows: bool  # the policy's estimates follow the logs
    cold_starts: Outcome | None  # of a varying gain
    decision: Decision

    @property
    def filter(self) -> Varying:
        member = Varying.of(self.model, self.own.tuning.filter.variances)
        return self.cold_starts.applied_to(member) if self.cold_starts else member

    @property
    def constant(self) -> Candidate | None:
        return self.learner.delivered if self.learner else None


def learned(given: Model, tuned: TunedFilter, options: Options, show: Progress) -> Learned:
    """Raises RunError or InputError if the gain must be constant, and none will do."""
    model, data = tuned.tuning.model, tuned.tuning.data
    complete = (np.isfinite(data.signals.y) | tuned.outliers).all()
    settles = is_time_invariant(model, data) and complete
    wanted = "constant" if options.gain == "auto" and settles else options.gain
    learner, reason, own = None, "lost", tuned
    if unseen := [repr(model.states[i]) for i in observability(model.A, model.C)[1]]:
        reason = "unseen"
        if wanted == "constant":
            raise InputError(
                f"a constant gain needs every state to show in the outputs at the operating point, "
                f"and {', '.join(unseen)} may not. {options.to_vary}, or give an [operating_point] "
                "at which the rig really runs"
            )
    else:
        try:
            learner, model = _constant(given, tuned, options, show)
        except (RunError, InputError, np.linalg.LinAlgError):
            if wanted == "constant":
                raise
    if learner and learner.refitted:
        own = tuned_filter(model, data, tuned.outliers, options.horizon)
    if wanted != "constant":
        own = for_varying_gain(own, options.horizon)

    follows = learner is not None and safety.follows(learner.delivered, own)
    if learner and not (follows or wanted == "constant"):
        own = for_varying_gain(tuned, options.horizon) if learner.refitted else own
        learner, model = None, tuned.tuning.model
    times = None
    if learner and not (settles and wanted == "constant"):
        times, reason = _compared(learner.delivered, own, options.horizon_for(model))
    kind = (
        wanted if wanted != "auto" else "constant" if reason in ("as good", "close") else "varying"
    )
    reason = "asked" if options.gain != "auto" else "settles" if settles else reason
    decision = Decision(kind, reason, times, bool(data.referenced.any()))

    outcome = None
    if kind == "varying":
        outcome = own.cold_starts or ColdStarts(own.tuning).outcome(own.tuning)
        model, follows = with_turns(model, _slips(own, outcome)), safety.explains_outputs(own)
    return Learned(model, tuned, own, learner, follows, outcome, decision)


def _constant(
    given: Model, tuned: TunedFilter, options: Options, show: Progress
) -> tuple[Learner, Model]:
    """The constant gain, and the model that it runs."""
    learner = Learner(prepare(given, tuned, options), options, show)
    learner.run()
    model, data, best = tuned.tuning.model, tuned.tuning.data, learner.delivered
    if best.dynamics.equations or not tuned.steady:
        safety.check_follows(best, tuned.tuning.filter, data, options.to_vary)
    if best.dynamics.equations:
        return learner, safety.fit_for_wrong_starts(model, best, data, options.to_vary)
    if not learner.refitted:
        return learner, model
    y0 = best.dynamics.measure(model.x0[None], model.u0[None])[0]
    refitted = model.replace(A=best.dynamics.A, B=best.dynamics.B, y0=y0, start=None)
    if model.continuous_form is not None:
        refitted.continuous_form = continuous_form(refitted)
    return learner, refitted


def _slips(own: TunedFilter, outcome: Outcome) -> Mask:
    """(n,), the angles to wrap: those that slipped a turn, and hidden ones that never made one."""
    model, periods = own.tuning.model, own.tuning.data.state_periods
    within = np.abs(own.smoothed.states - model.x0).max(axis=0) < periods / 2
    hidden = np.isin(np.arange(model.n), hidden_states(model))
    return np.asarray(outcome.slipped | (within & hidden))


def _compared(constant: Candidate, own: TunedFilter, horizon: int) -> tuple[float, str]:
    """The constant gain's state error over the varying one's on the held-out rows, and its meaning.

    Without references, each is its distance from the smoother, with the smoother's own error added.
    A sensor's noise hides a part of that from forecasts, so their ratio is a floor.
    """
    data, smoothed, both = own.tuning.data, own.smoothed, (constant, own.tuning.filter)
    rows, scoring = data.held_out, Scoring(data, data.held_out, horizon)
    scores = ours, theirs = [Score(each, scoring) for each in both]
    if data.referenced.any():
        known = rows if np.isfinite(data.references[rows]).any() else data.scored
        errors, forecasts = np.array([score.states(known) for score in scores]), None
    else:
        apart = (shortest(s.trace.current - smoothed.states, data.state_periods) for s in scores)
        errors = np.sqrt([np.mean((d**2 + smoothed.variances)[rows], axis=0) for d in apart])
        forecasts = ratio(ours.forecasts(rows), theirs.forecasts(rows)) or 1
    errors = np.hypot(errors, [_left_by_a_cold_start(each, own.tuning) for each in both])
    if (times := min(max(ratio(*errors) or 1, forecasts or 0), 1e9)) <= _AS_GOOD:
        return times, "as good"
    near = np.all(errors[0] < _CLOSE * own.tuning.spreads)
    return times, "close" if forecasts and forecasts <= _AS_GOOD**2 and near else "worse"


def _left_by_a_cold_start(estimator: Estimator, tuning: Tuning) -> Array:
    """(n,), the RMS effect past the first tenth of a run of a start that is as wrong as may be.

    A run starts from what the logs themselves showed, which flatters a gain that settles slowly.
    """
    signals, model = tuning.data.signals, tuning.model
    hidden = np.isin(np.arange(model.n), hidden_states(model))
    error = hidden * np.sqrt(tuning.filter.variances.initial) * (tuning.data.state_periods == 0)
    starts = (signals, signals._replace(initial=signals.initial + error))
    usual, cold = (trace_of(estimator, each).current for each in starts)
    late = signals.age >= signals.age.max() // 10
    return np.asarray(
        np.sqrt(np.mean(shortest(cold - usual, tuning.data.state_periods)[late] ** 2, axis=0))
    )
