"""The H that a policy stores, against the cost that its stored gain really runs up."""

import re

import numpy as np
import pytest

import qnnobs
from tests.support import PAPER_COST, pendulum, swing


def true_and_stated_values(policy, x, gamma):
    """From an error x of the state, with the model exact: the cost to come, and X'HX."""
    model, L = policy.model, policy.window
    ws, es = [np.zeros(model.n)] * L, [np.zeros(model.p)] * L
    for _ in range(80):
        es.append(model.C @ x)
        ws.append(policy.K @ np.concatenate([*ws[:-L:-1], *es[: -L - 1 : -1]]))
        x = model.A @ x - ws[-1]
    costs = [10 * e @ e + w @ w for e, w in zip(es[2 * L :], ws[2 * L :], strict=True)]
    X = np.concatenate([*ws[2 * L - 1 : L - 1 : -1], *es[2 * L - 1 : L - 1 : -1]])
    return gamma ** np.arange(len(costs)) @ costs, X @ policy.H @ X


def test_the_stored_h_gives_the_cost_of_the_stored_gain():
    model = pendulum(**PAPER_COST)
    log = swing(angle=0.01, amplitude=0.01, noise=0)  # so small that the model is exact
    policy = qnnobs.train(model, log, method="guarded", gain="constant").policy
    for x in np.random.default_rng(0).normal(size=(5, 2)):
        true, stated = true_and_stated_values(policy, x, PAPER_COST["gamma"])
        assert stated == pytest.approx(true, rel=0.02)


@pytest.mark.parametrize("solver", ["scs", "lstsq"])
def test_a_value_is_never_negative(solver):
    H = qnnobs.train(pendulum(), swing(400, angle=2.8), gain="constant", solver=solver).policy.H
    values = np.linalg.eigvalsh(H)
    assert values[0] > -1e-12 * values[-1] < 0


def test_the_report_credits_each_stage_with_its_own_error(tmp_path):
    result = qnnobs.train(pendulum(), swing(references=["angle"], angle=2.5), gain="constant")
    result.evaluation.write_report(tmp_path / "report.html")
    said = dict(re.findall("<dt>(.*)</dt><dd>(.*)</dd>", (tmp_path / "report.html").read_text()))
    errors = {name: stage.state_error["angle"] for name, stage in result.evaluation.stages.items()}
    for stage, name in (("Policy iteration", "qnn"), ("Refinement", "refined")):
        assert said[stage].endswith(f" {errors[name] / errors['kalman']:.2f}.")
