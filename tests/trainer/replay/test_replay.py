"""The trainer's kernels, against the written-out equations and finite differences."""

import numpy as np
import pytest

from qnnobs.trainer.learn.margin import Margin
from qnnobs.trainer.replay.gains import Candidate, trimmed, widened, with_memory
from qnnobs.trainer.replay.replay import Signals, normal_equations, replay
from tests.support import random_policy, random_signals, recursion


def setting(n, m, p, window):
    policy = random_policy(1, n, m, p, window)
    (u, y), model = random_signals(policy, 300), policy.model
    about = y - model.y0 - (u - model.u0) @ model.D.T
    signals = Signals(model.C, u - model.u0, about, np.array([0, 120, 300]), np.zeros((2, n)))
    return policy, u, y, Candidate(model.A, model.B, policy.K), signals


def nudged(candidate):
    """Each parameter in turn, moved up and down by 1e-6, in the kernel's order."""
    A, B, K = candidate
    flat = np.append(K, np.hstack([A, B]))
    for step in 1e-6 * np.eye(len(flat)):
        pair = [
            (v[K.size :].reshape(len(A), -1), v[: K.size].reshape(K.shape))
            for v in (flat + step, flat - step)
        ]
        yield [Candidate(AB[:, : len(A)], AB[:, len(A) :], gains) for AB, gains in pair]


@pytest.mark.parametrize("sizes", [(2, 0, 1, 1), (3, 2, 2, 3)])
def test_each_run_follows_the_equations(sizes):
    policy, u, y, candidate, signals = setting(*sizes)
    expected = np.vstack(
        [recursion(policy, u[run], y[run])[:-1] for run in (slice(120), slice(120, None))]
    )
    np.testing.assert_allclose(replay(candidate, signals).x + policy.model.x0, expected, atol=1e-12)


@pytest.mark.parametrize("sizes", [(2, 0, 1, 1), (3, 2, 2, 3)])
def test_sensitivities(sizes):
    *_, candidate, signals = setting(*sizes)
    rng, trace = np.random.default_rng(0), replay(candidate, signals)
    G = rng.normal(size=(3, trace.table.shape[1]))
    r, counted = rng.normal(size=(300, 3)), rng.random((300, 3)) < 0.7
    changes = [
        replay(up, signals).table - replay(down, signals).table for up, down in nudged(candidate)
    ]
    J = np.array([(change @ G.T)[counted] / 2e-6 for change in changes]).T
    JJ, Jr = normal_equations(candidate, signals, trace, G, r, counted, free_model=True)
    np.testing.assert_allclose(JJ, J.T @ J, atol=1e-6 * np.abs(JJ).max())
    np.testing.assert_allclose(Jr, J.T @ r[counted], atol=1e-6 * np.abs(Jr).max())


@pytest.mark.parametrize("sizes", [(2, 0, 1, 1), (3, 0, 2, 3)])
def test_the_margins_gradient(sizes):
    policy, *_, candidate, signals = setting(*sizes)
    scales = np.arange(1.0, 1 + sizes[0]), np.full(sizes[2], 0.3)
    margin = Margin(signals.C, *scales, 0.95)
    expected = [(margin.charge(up) - margin.charge(down)) / 2e-6 for up, down in nudged(candidate)]
    by_A, by_K = margin.gradient(candidate)
    np.testing.assert_allclose(np.append(by_K, by_A), expected, atol=1e-5)
    assert Margin(signals.C, *scales, 0.999 * policy.spectral_radius).charge(candidate) == np.inf


def test_other_forms_of_a_gain_are_the_same_observer():
    *_, candidate, signals = setting(3, 2, 2, 1)
    signals = signals._replace(y=np.nan_to_num(signals.y, neginf=0))
    for K in (widened(candidate.K, 2, 3), with_memory(candidate.K, 0.9)):
        np.testing.assert_allclose(
            replay(candidate._replace(K=K), signals).x, replay(candidate, signals).x, atol=1e-12
        )
    np.testing.assert_array_equal(trimmed(widened(candidate.K, 2, 3), 2), candidate.K)
