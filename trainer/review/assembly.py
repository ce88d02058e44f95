"""What a finished training hands back: the policy with its record, and its evaluation."""

from collections.abc import Iterator

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.linear import current_gains
from qnnobs.runtime.model.model import arguments
from qnnobs.runtime.model.saving import as_plain
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.kalman.initial_state import is_hidden, prior_for_use
from qnnobs.trainer.kalman.turns import with_turns
from qnnobs.trainer.replay.filters import Estimator, trace_of
from qnnobs.trainer.replay.forecast import useful_horizon
from qnnobs.trainer.replay.gains import Candidate, in_papers_form
from qnnobs.trainer.review import advice, provenance
from qnnobs.trainer.review.diagnosis.loose_parameters import to_check
from qnnobs.trainer.review.diagnosis.staleness import surprises
from qnnobs.trainer.review.evaluation import Evaluation, compare
from qnnobs.trainer.review.outcome import Outcome
from qnnobs.trainer.review.scoring import rms
from qnnobs.trainer.review.value_matrix import changes, value_of
from qnnobs.trainer.uncertainty.error_bars import error_bars


def assembled_policy(outcome: Outcome) -> Policy:
    """The chosen gain, with any constant one to fall back on, and a record of the others."""
    *_, tuned, learned, choice, posterior = outcome
    model = with_turns(tuned.model, _slips(outcome)).replace(Q=None, R=None, gamma=None, start=None)
    constant = _finished(learned.gain) if learned else None
    return Policy(
        model,
        constant and constant.K,
        constant and value_of(constant, outcome),
        _record(outcome).to_json(),
        M=constant.M if constant and learned and learned.gain.M is None else None,
        prior=prior_for_use(model, tuned.prior),
        gate=choice.winner.gate,
        variances=tuned.filter.variances if choice.decision.kind == "varying" else None,
        error_bars=error_bars(tuned, posterior, constant),
    )


def evaluate_training(policy: Policy, outcome: Outcome) -> Evaluation:
    """The policy beside its baselines, on the rows and by the figure that chose it."""
    data, held_out = outcome.tuned.data, outcome.options.method != "plain"
    basis = "Held out from fitting: blocks spread through the logs, which also chose the policy."
    if not held_out:
        basis = "Not held out: the plain method fits to every row."
    total, used = sum(len(log.y) for log in outcome.logs), len(data.scored)
    if used < total:
        basis += f" Training used {used:,} of the {total:,} rows, in evenly spread excerpts."
    basis += "".join(_about_spot_checks(outcome))
    warnings = list(advice.about_training(policy, outcome))
    if outcome.learned and not policy.variances:
        warnings += outcome.learned.cautions
    rows = outcome.options.scored_rows(data)
    return compare(policy, data, rows, basis, held_out, warnings, outcome.tuned.false)


def _about_spot_checks(outcome: Outcome) -> Iterator[str]:
    model, tuned = outcome.given, outcome.tuned
    counts, used = (data.spot_checks.sum(axis=0) for data in (tuned.data, tuned.fit.space.data))
    missed = np.sqrt(np.broadcast_to(tuned.fit.missed, model.n))
    for i in np.flatnonzero(counts):
        yield f" {model.states[i]!r} has {counts[i]} spot check(s), too few to score it."
        if used[i] < counts[i]:
            yield f" The logs are long, and {used[i]} lay in the stretches that were tuned on."
        if used[i] > 1 and np.isfinite(missed[i]):
            yield f" With each left out of the fit in turn, they are missed by {missed[i]:.2g} RMS."


def _finished(candidate: Candidate) -> Candidate:
    """As a policy holds it. A correction that was learned after the step gets its M only now."""
    dynamics, K, M = candidate
    if M is None:
        return in_papers_form(candidate)
    return Candidate(dynamics, K, current_gains(dynamics.A, dynamics.C, K))


def _slips(outcome: Outcome) -> Mask:
    """(n,), the angles to wrap: those that slipped a turn, and hidden ones that never made one."""
    model, tuned, choice = outcome.tuned.model, outcome.tuned, outcome.choice
    within = np.abs(tuned.smoothed.states - model.x0).max(axis=0) < tuned.data.state_periods / 2
    return np.asarray(choice.winner.recovery.slipped | (within & is_hidden(model)))


def _record(outcome: Outcome) -> provenance.Provenance:
    _, logs, options, tuned, learned, choice, posterior = outcome
    data, model, fit, starts = tuned.data, tuned.model, options.fit, choice.winner.recovery
    error = rms(trace_of(tuned.filter, data.signals).e, data.readings(data.fitted))
    error, varies = error + tuned.scales.resolution, choice.decision.kind == "varying"
    gains = {name: _finished(gain) for name, gain in learned.stages.items()} if learned else {}
    stages: dict[str, Estimator] = {k: gains.pop(k) for k in ("start", "closed_form") if k in gains}
    stages |= {"kalman": tuned.filter, **gains}
    delivered = "varying" if varies else stages.popitem()[0]
    settings = {
        "method": options.method,
        "beta": float(fit.beta),
        "loss": fit.loss,
        "solver": fit.solver,
        "seed": options.seed,
        "rows": len(data.scored),
        "qnn_solves": learned.evaluator.solves if learned else 0,
        "solver_status": learned and learned.evaluator.status,
        "gamma": learned and learned.weights.gamma,
        "horizon": options.horizon or useful_horizon(model),
        "stated_noise": model.noise,
        "papers_cost": bool(learned and learned.papers_cost),
        "made_by": learned and learned.made_by,
        "network": options.network and bool(data.well_referenced.any()),
        "to_check": to_check(tuned, posterior),
    }
    return provenance.Provenance(
        settings,
        learned.weights.Q if learned else np.diag(error**-2),
        learned.weights.R if learned else np.zeros((model.n, model.n)),
        stages,
        delivered,
        varies or settings["made_by"] != "start",
        provenance.signal_range(logs),
        error,
        sorted(map(provenance.digest, logs)),
        learned.history | {"H": changes(learned.values)} if learned else {},
        _state_range(outcome),
        posterior.parameters,
        tuned.filter.variances,
        choice.decision,
        choice.winner.follows,
        (starts.tried - starts.failures, starts.tried, starts.rows) if varies else None,
        np.nan_to_num(surprises(tuned.filter, data, data.scored)) if varies else np.ones(model.p),
        as_plain(arguments(model)) if model.equations else None,
    )


def _state_range(outcome: Outcome) -> Array:
    data, centre = outcome.tuned.data, outcome.tuned.model.x0
    seen = centre + shortest(outcome.tuned.smoothed.states - centre, data.state_periods)
    return np.array([seen.min(axis=0), seen.max(axis=0)])
