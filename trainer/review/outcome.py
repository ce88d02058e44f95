"""What a finished training hands back: the policy with its record, and its evaluation."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.linear import current_gains
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.choice.kinds import Learned
from qnnobs.trainer.choice.learner import Learner
from qnnobs.trainer.choice.options import Options
from qnnobs.trainer.kalman.initial_state import prior_of, started
from qnnobs.trainer.kalman.outliers import gate_for
from qnnobs.trainer.kalman.recovery import settled_estimates
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.loss.scoring import rms
from qnnobs.trainer.replay.filters import Estimator, trace_of
from qnnobs.trainer.replay.gains import Candidate, in_papers_form, widened_value
from qnnobs.trainer.review import advice, deviations, provenance
from qnnobs.trainer.review.evaluation import Evaluation, compare


def assembled_policy(learned: Learned, options: Options, logs: list[Samples]) -> Policy:
    """The chosen gain, with any constant one to fall back on, and a record of the others."""
    tuning, learner, varies = (
        learned.own.tuning,
        learned.learner,
        learned.decision.kind == "varying",
    )
    model, data = learned.model.replace(Q=None, R=None, gamma=None, start=None), tuning.data
    constant = learned.constant and _finished(learned.constant)
    chosen = _chosen(learned)
    H = None
    if learner and constant and learner.H is not None:
        H = widened_value(learner.H, model.n, model.p, constant.window)
    outliers = learned.baseline.outliers
    gated = outliers.any() if options.gate is None else options.gate
    original = learned.baseline.tuning.model if learner and learner.refitted else None
    return Policy(
        model,
        constant and constant.K,
        H,
        _record(learned, options, logs).to_json(original),
        M=constant.M if constant and learned.constant and learned.constant.M is None else None,
        prior=prior_of(model, data, tuning.scales, trace_of(chosen, data.signals).current),
        gate=gate_for(chosen, data, outliers) if gated else None,
        variances=learned.filter.variances if varies else None,
        error_bars=deviations.measured(learned.filter, constant, data),
    )


def evaluate_training(
    given: Model, policy: Policy, learned: Learned, options: Options, logs: list[Samples]
) -> Evaluation:
    """The policy beside its baselines, on the rows that were held out if there are any."""
    data, held_out = learned.baseline.tuning.data, options.method != "plain"
    if held_out:
        rows = data.held_out
        basis = (
            "Held out from fitting: blocks spread through the logs, which also chose the policy."
        )
    else:
        rows, basis = data.scored, "Not held out: the plain method fits to every row."
    total, used = sum(len(log.y) for log in logs), len(data.scored)
    if used < total:
        basis += f" Training used {used:,} of the {total:,} rows, in evenly spread excerpts."
    warnings = list(advice.about_training(given, policy, learned, _chosen(learned)))
    if learned.learner and not policy.variances:
        warnings += learned.learner.cautions()
    data = started(policy.model, data, policy.prior)
    return compare(policy, data, rows, basis, held_out, warnings, learned.baseline.outliers)


def _chosen(learned: Learned) -> Estimator:
    constant = learned.decision.kind == "constant" and learned.constant
    return _finished(constant) if constant else learned.filter


def _finished(candidate: Candidate) -> Candidate:
    """As a policy holds it. A correction that was learned after the step gets its M only now."""
    dynamics, K, M = candidate
    if M is None:
        return in_papers_form(candidate)
    return Candidate(dynamics, K, current_gains(dynamics.A, dynamics.C, K))


def _record(learned: Learned, options: Options, logs: list[Samples]) -> provenance.Provenance:
    learner, tuning, fit = learned.learner, learned.baseline.tuning, options.fit
    data, model, varies = tuning.data, tuning.model, learned.decision.kind == "varying"
    readings = np.isfinite(data.signals.y) & data.fitted[:, None]
    error = (
        rms(trace_of(learned.baseline.estimator, data.signals).e, readings)
        + tuning.scales.resolution
    )
    kalman = learned.baseline.steady or tuning.filter.with_variances(
        lost=learned.filter.variances.lost
    )
    stages = _stages(learner, kalman) if learner else {"kalman": kalman}
    delivered = "varying" if varies else stages.popitem()[0]
    weights = learner and learner.starting_point.weights
    settings = {
        "method": options.method,
        "beta": float(fit.beta),
        "loss": fit.loss,
        "solver": fit.solver,
        "seed": options.seed,
        "rows": len(data.scored),
        "qnn_solves": learner.evaluate.solves if learner else 0,
        "gamma": weights and weights.gamma,
        "horizon": options.horizon_for(model),
        "stated_noise": model.noise,
        "papers_cost": bool(learner and learner.starting_point.papers_cost),
    }
    starts = learned.cold_starts
    return provenance.Provenance(
        settings,
        weights.Q if weights else np.diag(error**-2),
        weights.R if weights else np.zeros((model.n, model.n)),
        stages,
        delivered,
        varies or not (learner and learner.unchanged),
        provenance.signal_range(logs),
        error,
        [provenance.digest(log) for log in logs],
        learner.history if learner else {},
        _state_range(learned),
        learned.baseline.parameters,
        learned.filter.variances,
        learned.decision,
        learned.follows,
        starts and (starts.tried - starts.failures, starts.tried, starts.rows),
    )


def _stages(learner: Learner, kalman: Estimator) -> dict[str, Estimator]:
    start = learner.starting_point.problem.start
    stages: dict[str, Estimator] = {"start": _finished(start)}
    if ideal := learner.ideal:
        stages["closed_form"] = _finished(Candidate(start.dynamics, ideal.K, ideal.K))
    return stages | {"kalman": kalman} | {k: _finished(v) for k, v in learner.stages.items()}


def _state_range(learned: Learned) -> Array:
    data, centre, chosen = learned.own.tuning.data, learned.model.x0, _chosen(learned)
    if isinstance(chosen, Candidate):
        seen = settled_estimates(chosen, data, centre)
    else:
        seen = centre + shortest(
            learned.own.smoothed.states[data.scored] - centre, data.state_periods
        )
    return np.array([seen.min(axis=0), seen.max(axis=0)])
