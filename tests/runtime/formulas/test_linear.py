import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from qnnobs.runtime.formulas.linear import current_gains, observer_radius


def kalman(A, C):
    P = solve_discrete_are(A.T, C.T, np.eye(len(A)), np.eye(len(C)))
    return P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(len(C)))


def with_poles(rng, *poles):
    modes = rng.normal(size=(len(poles),) * 2)
    return modes @ np.diag(poles) @ np.linalg.inv(modes)


@pytest.mark.parametrize("fastest", [0.6, 0.1, 1e-3, 1e-6])
@pytest.mark.parametrize("p", [1, 2])
def test_a_kalman_gain_gives_the_filters_update(fastest, p):
    rng = np.random.default_rng(p)
    for _ in range(20):
        A, C = with_poles(rng, 1.02, 0.8, fastest), rng.normal(size=(p, 3))
        M = kalman(A, C)
        np.testing.assert_allclose(current_gains(A, C, A @ M), M, atol=1e-4)


@pytest.mark.parametrize("fastest", [(1e-3, 0.7), (1e-9, 0.7), (0, 0.7), (0, 1e-5), (0, 0)])
@pytest.mark.parametrize("window", [1, 2])
def test_fast_poles_magnify_nothing_in_any_units(fastest, window):
    rng = np.random.default_rng(0)
    for _ in range(20):
        modes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        A, C = modes @ np.diag([0.95, *fastest]) @ modes.T, rng.normal(size=(2, 3))
        K = 0.1 * rng.normal(size=(3, 5 * window - 3))
        M, units = current_gains(A, C, K), 10.0 ** rng.integers(-6, 7, size=3)
        assert np.abs(M).max() < 10 * np.abs(K).max()
        columns = np.concatenate([np.tile(units, window - 1), np.ones(2 * window)])
        rescaled = current_gains(
            units[:, None] * A / units, C / units, units[:, None] * K / columns
        )
        np.testing.assert_allclose(rescaled / units[:, None] * columns, M, atol=1e-6)


def test_a_delayed_reading_corrects_the_delay_state_too():
    A, C = np.array([[0.9, 0], [1, 0]]), np.array([[0.0, 1]])
    P = solve_discrete_are(A.T, C.T, np.diag([1.0, 0]), 1)
    M = P @ C.T / (P[1, 1] + 1)
    np.testing.assert_allclose(current_gains(A, C, A @ M), M)


def test_a_correction_that_enters_through_the_model():
    rng = np.random.default_rng(0)
    A, C, M = rng.normal(size=(3, 3)), rng.normal(size=(2, 3)), rng.normal(size=(3, 7))
    K = A @ M  # on the past w = A c, where M is on the past c
    K[:, :3] = K[:, :3] @ np.linalg.inv(A)
    assert observer_radius(A, C, M, current=True) == pytest.approx(observer_radius(A, C, K))
