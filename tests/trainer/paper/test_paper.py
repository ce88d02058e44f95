"""The closed form and plain policy iteration, against the paper and python-control."""

import control
import numpy as np
import pytest

import qnnobs
from qnnobs.trainer.iteration.value import settle
from qnnobs.trainer.paper import experiments as paper
from tests.support import PAPER_K, linear_log, recursion, swing

IDEAL = qnnobs.closed_form(paper.MODEL)
PRINTED_H = [
    [1.3, -0.8, 1.9, 1.9, 2.5, -2.0],
    [-0.8, 10.7, -11.2, -10.9, -21.0, 11.4],
    [1.9, -11.2, 12.9, 12.5, 22.9, -13.1],
    [1.9, -10.9, 12.5, 12.2, 22.3, -12.7],
    [2.5, -21.0, 22.9, 22.3, 41.8, -23.2],
    [-2.0, 11.4, -13.1, -12.7, -23.2, 13.2],
]


def test_the_papers_matrices():
    np.testing.assert_allclose(IDEAL.M_w, [[-1, 0, -0.95, -0.92], [0, -1, 0.98, 0.95]], atol=5e-3)
    np.testing.assert_allclose(IDEAL.M_y, [[-0.82, 0.96], [1.89, -0.99]], atol=5e-3)
    np.testing.assert_allclose(IDEAL.P, [[1.2804, -0.7840], [-0.7840, 10.7605]], atol=5e-5)
    np.testing.assert_allclose(IDEAL.K, PAPER_K, atol=5e-5)
    np.testing.assert_allclose(IDEAL.H, PRINTED_H, atol=0.1)
    assert IDEAL.spectral_radius == pytest.approx(0.4851, abs=5e-5)


@pytest.mark.parametrize("seed", range(10))
def test_h_converges_to_the_riccati_h_from_a_random_gain(seed):
    H = paper.iterate(paper.free_swing(paper.linear_outputs(), np.zeros(2)), seed).values[-1]
    assert np.linalg.norm(H - IDEAL.H) < 1e-5 * np.linalg.norm(IDEAL.H)


@pytest.mark.parametrize("seed", range(10))
def test_the_nonlinear_pendulum_ends_below_the_closed_form(seed):
    signals = paper.free_swing(swing(300, angle=3, input="none", noise=0).y, np.zeros(2))
    K = paper.iterate(signals, seed).gains[-1]
    assert paper.cost_to_go(K, signals) < paper.cost_to_go(IDEAL.K, signals)


@pytest.mark.parametrize(
    ("seed", "n", "p", "radius", "window"),
    [
        (0, 1, 1, 1.2, None),
        (1, 2, 1, 0.9, None),
        (2, 3, 1, 1.1, None),
        (3, 3, 2, 0.95, 3),
        (4, 4, 2, 1.1, None),
        (5, 4, 1, 0.9, None),
        (6, 5, 2, 1.05, None),
        (7, 6, 2, 0.9, None),
        (8, 6, 2, 1.1, 4),
        (9, 6, 1, 1.05, None),
    ],
)
def test_random_plants_follow_the_riccati_observer(seed, n, p, radius, window):
    rng = np.random.default_rng(seed)
    A, C, gamma = rng.normal(size=(n, n)), rng.normal(size=(p, n)), 0.9
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    model = qnnobs.Model(
        A, rng.normal(size=(n, 1)), C, rng.normal(size=(p, 1)), dt=1, Q=10, R=1, gamma=gamma
    )
    solver = "lstsq" if n / p > 4 else "scs"  # the same optimum, where H has 42 rows
    log = linear_log(model, 1200, rng)
    policy = qnnobs.train(model, log, method="plain", window=window, solver=solver).policy
    G = control.dlqr(np.sqrt(gamma) * A, np.sqrt(gamma) * np.eye(n), 10 * (C.T @ C), np.eye(n))[0]

    ideal = qnnobs.closed_form(model, policy.window).H
    assert np.linalg.norm(policy.H - ideal) < 1e-5 * np.linalg.norm(ideal)

    # Once its window is full, the observer's error must evolve as under the optimal feedback.
    truth = [rng.normal(size=n)]
    for _ in range(20):
        truth.append(A @ truth[-1])
    errors = (truth - recursion(policy, np.zeros((20, 1)), np.array(truth[:-1]) @ C.T))[
        policy.window :
    ]
    np.testing.assert_allclose(
        errors[1:], errors[:-1] @ (A - G).T, atol=1e-5 * np.abs(truth[0]).max()
    )


def test_an_unstable_optimum_gives_a_stable_policy_and_a_warning():
    model = qnnobs.Model([[1.1, 0.1], [0, 1.05]], [0, 1], [1, 0], dt=1, Q=1, R=10, gamma=0.6)
    assert qnnobs.closed_form(model).spectral_radius == pytest.approx(1.02, abs=0.005)
    with pytest.warns(qnnobs.QnnobsWarning, match="improved policy is unstable"):
        result = qnnobs.train(
            model, linear_log(model, 300, np.random.default_rng(0)), method="plain"
        )
    assert result.policy.spectral_radius < 1
    assert result.evaluation.stages["closed_form"].cost is None


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "clarabel"},
        {"solver": "lstsq"},
        {"loss": "huber", "solver": "osqp"},
        {"loss": "absolute"},
        {"beta": 1e-3},
    ],
    ids=str,
)
def test_other_solvers_and_losses_find_the_same_policy(options):
    log = linear_log(paper.MODEL, 300, np.random.default_rng(0))
    policy = qnnobs.train(paper.MODEL, log, method="plain", **options).policy
    np.testing.assert_allclose(policy.K, IDEAL.K, atol=2e-3)


def test_lemma_2_stops_at_the_fixed_point_from_any_start():
    rng = np.random.default_rng(0)
    T, c = 0.9 * np.linalg.qr(rng.normal(size=(21, 21)))[0], rng.normal(size=21)
    found = settle(lambda h: c + T @ h, 100 * rng.normal(size=21), 1e-7)
    np.testing.assert_allclose(found, np.linalg.solve(np.eye(21) - T, c), atol=1e-4)
    with pytest.raises(qnnobs.RunError, match="did not settle"):
        settle(lambda h: h + np.ones(21), np.zeros(21), 1e-7)
