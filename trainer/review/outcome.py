"""What a finished training hands back: the policy with its record, and its evaluation."""

import numpy as np

from qnnobs.runtime.linear import window_of
from qnnobs.runtime.policy import Policy
from qnnobs.trainer.learn.learner import Learner
from qnnobs.trainer.logs.log import Samples
from qnnobs.trainer.replay.gains import widened, widened_value
from qnnobs.trainer.review import advice, provenance
from qnnobs.trainer.review.evaluation import Evaluation, compare


def assembled_policy(learner: Learner, logs: list[Samples]) -> Policy:
    """The last stage's observer, with a record of the others."""
    problem, model, ideal = learner.problem, learner.problem.model, learner.ideal
    *earlier, (delivered, best) = learner.stages.items()
    gains = {"start": problem.start} | ({"closed_form": ideal.K} if ideal else {})
    baselines = {
        name: problem.with_gains(K) for name, K in (gains | {"kalman": problem.kalman}).items()
    }
    L = window_of(best.K, model.p)
    unchanged = best.A is model.A and np.array_equal(best.K, widened(problem.start, model.p, L))
    options, fit = learner.options, learner.options.fit
    settings = {
        "method": options.method,
        "beta": float(fit.beta),
        "loss": fit.loss,
        "solver": fit.solver,
        "seed": options.seed,
        "rows": len(problem.data.scored),
        "qnn_solves": learner.evaluate.solves,
        "gamma": problem.weights.gamma,
    }
    trained = provenance.Provenance(
        settings,
        problem.weights.Q,
        problem.weights.R,
        baselines | dict(earlier),
        delivered,
        not unchanged,
        provenance.signal_range(logs),
        problem.error,
        [provenance.digest(log) for log in logs],
        learner.history,
    )
    H = None if learner.H is None else widened_value(learner.H, model.n, model.p, L)
    in_use = model.replace(A=best.A, B=best.B, Q=None, R=None, gamma=None, start=None)
    return Policy(in_use, best.K, H, trained.to_json(best))


def evaluate_training(policy: Policy, learner: Learner, logs: list[Samples]) -> Evaluation:
    """The policy beside its baselines, on the rows that were held out if there are any."""
    data, held_out = learner.problem.data, learner.options.method != "plain"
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
    warnings = [*advice.about_training(learner.problem), *learner.cautions()]
    return compare(policy, data, rows, basis, held_out, warnings)
