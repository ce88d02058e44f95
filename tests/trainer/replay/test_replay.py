"""The trainer's kernels, against the runtime and the plain recursion."""

import numpy as np
import pytest

import qnnobs
from benchmarks.policies import swing_policy
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.forecast import forecaster
from qnnobs.trainer.replay.gains import Candidate, in_papers_form, trimmed, with_memory
from qnnobs.trainer.replay.replay import Signals, replay
from tests.support import random_policy, random_signals, recursion

RUNS = (slice(120), slice(120, None))


def signals_for(policy, bounds=(0, 120, 300)):
    (u, y), model = random_signals(policy, 300), policy.model
    starts = np.tile(model.x0, (len(bounds) - 1, 1))
    return Signals(
        u, np.where(np.isfinite(y), y, np.nan), model.output_periods, np.array(bounds), starts
    )


@pytest.mark.parametrize("sizes", [(2, 0, 1, 1), (3, 2, 2, 3)])
def test_each_run_follows_the_equations(sizes):
    policy = random_policy(1, *sizes)
    s, candidate = signals_for(policy), Candidate(Dynamics.of(policy.model), policy.K, policy.M)
    expected = np.vstack([recursion(policy, s.u[run], s.y[run])[:-1] for run in RUNS])
    np.testing.assert_allclose(replay(candidate, s).x, expected, atol=1e-12)


@pytest.mark.parametrize("policy", [random_policy(1, 3, 2, 2, 3), swing_policy(2)])
def test_a_candidate_that_corrects_first_is_the_runtimes_observer(policy):
    s, candidate = signals_for(policy), Candidate(Dynamics.of(policy.model), policy.K / 2)
    _, K, M = in_papers_form(candidate)
    stored = qnnobs.Policy(policy.model, K, M=M)
    expected = [qnnobs.Observer(stored).run(s.u[run], s.y[run], current=True) for run in RUNS]
    np.testing.assert_allclose(replay(candidate, s).current, np.vstack(expected), atol=1e-9)


@pytest.mark.parametrize("policy", [random_policy(1, 3, 2, 2, 1), swing_policy(1)])
def test_forecasts_are_the_model_stepped_on(policy):
    s, dynamics = signals_for(policy), Dynamics.of(policy.model)
    starts, horizons = np.array([0, 7, 200]), np.array([1, 2, 7, 24])
    x = states = np.random.default_rng(0).normal(size=(3, policy.model.n))
    expected = []
    for h in range(1, 25):
        x = dynamics.advance(x, s.u[starts + h - 1])
        expected += [dynamics.measure(x, s.u[starts + h])] * (h in horizons)
    found = forecaster(dynamics, s.u, starts, horizons)(states)
    np.testing.assert_allclose(found, np.stack(expected, axis=1), atol=1e-10)


def test_other_forms_of_a_gain_are_the_same_observer():
    policy = random_policy(1, 3, 2, 2, 1)
    candidate, signals = Candidate(Dynamics.of(policy.model), policy.K / 2), signals_for(policy)
    signals = signals._replace(y=np.nan_to_num(signals.y))
    for other in (candidate.widened(3), candidate._replace(K=with_memory(candidate.K, 0.9))):
        np.testing.assert_allclose(
            replay(other, signals).x, replay(candidate, signals).x, atol=1e-12
        )
    np.testing.assert_array_equal(trimmed(candidate.widened(3).K, 2), candidate.K)
