"""What a finished training hands back: the policy with its record, and its evaluation."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.formulas.linear import current_gains
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.choice.learner import Learner
from qnnobs.trainer.kalman.initial_state import prior_of, started
from qnnobs.trainer.kalman.outliers import gate_for
from qnnobs.trainer.kalman.recovery import settled_estimates
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.replay.gains import Candidate, Estimator, in_papers_form, widened_value
from qnnobs.trainer.replay.replay import replay
from qnnobs.trainer.review import advice, provenance, safety
from qnnobs.trainer.review.evaluation import Evaluation, compare


def assembled_policy(learner: Learner, logs: list[Samples]) -> Policy:
    """The last stage's observer, with a record of the others.

    Raises RunError for an observer with equations that fails the checks in `safety`.
    """
    initial, data = learner.starting_point.initial, learner.starting_point.problem.data
    *_, best = learner.stages.values()
    given = initial.model.replace(Q=None, R=None, gamma=None, start=None)
    given = given if best.dynamics.equations else given.linearised()
    adjusted = learner.starting_point.adjustable and len(best.dynamics.theta) > 0
    model = _adjusted(given, best) if adjusted else given
    if best.dynamics.equations:
        safety.check_follows(best, learner.starting_point.kalman, data)
        model = safety.fit_for_wrong_starts(model, best, data)

    _, K, M = _finished(best)
    estimates = replay(Candidate(best.dynamics, K, M), data.signals).current
    H = None if learner.H is None else widened_value(learner.H, model.n, model.p, best.window)
    gated = initial.false.any() if learner.options.gate is None else learner.options.gate
    seen = settled_estimates(best, data, model.x0)
    trained = _record(learner, logs, np.array([seen.min(axis=0), seen.max(axis=0)]))
    return Policy(
        model,
        K,
        H,
        trained.to_json(given if adjusted else None),
        M=M if best.M is None else None,
        prior=prior_of(model, data, initial.scales, estimates),
        gate=gate_for(best, data, initial.false) if gated else None,
    )


def evaluate_training(
    given: Model, policy: Policy, learner: Learner, logs: list[Samples]
) -> Evaluation:
    """The policy beside its baselines, on the rows that were held out if there are any."""
    data, held_out = learner.starting_point.problem.data, learner.options.method != "plain"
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
    *_, best = learner.stages.values()
    warnings = [
        *advice.about_training(given, policy, learner.starting_point, best),
        *learner.cautions(),
    ]
    return compare(
        policy, started(policy.model, data, policy.prior), rows, basis, held_out, warnings
    )


def _finished(candidate: Candidate) -> Candidate:
    """As a policy holds it. A correction that was learned after the step gets its M only now."""
    dynamics, K, M = candidate
    if M is None:
        return in_papers_form(candidate)
    return Candidate(dynamics, K, current_gains(dynamics.A, dynamics.C, K))


def _adjusted(model: Model, best: Candidate) -> Model:
    dynamics = best.dynamics
    y0 = dynamics.measure(model.x0[None], model.u0[None])[0]
    return model.replace(A=dynamics.A, B=dynamics.B, y0=y0)


def _record(learner: Learner, logs: list[Samples], state_range: Array) -> provenance.Provenance:
    starting_point, options, fit = learner.starting_point, learner.options, learner.options.fit
    start, weights = starting_point.problem.start, starting_point.weights
    *earlier, (delivered, best) = learner.stages.items()
    baselines: dict[str, Estimator] = {"start": _finished(start)}
    if ideal := learner.ideal:
        baselines["closed_form"] = _finished(Candidate(start.dynamics, ideal.K, ideal.K))
    baselines |= {"kalman": starting_point.kalman} | {
        name: _finished(stage) for name, stage in earlier
    }
    settings = {
        "method": options.method,
        "beta": float(fit.beta),
        "loss": fit.loss,
        "solver": fit.solver,
        "seed": options.seed,
        "rows": len(starting_point.problem.data.scored),
        "qnn_solves": learner.evaluate.solves,
        "gamma": weights.gamma,
        "horizon": options.near_horizon,
        "papers_cost": starting_point.papers_cost,
    }
    unchanged = best.dynamics is start.dynamics and np.array_equal(
        best.K, start.widened(best.window).K
    )
    return provenance.Provenance(
        settings,
        weights.Q,
        weights.R,
        baselines,
        delivered,
        not unchanged,
        provenance.signal_range(logs),
        starting_point.problem.error,
        [provenance.digest(log) for log in logs],
        learner.history,
        state_range,
        starting_point.initial.parameters,
    )
