import control
import numpy as np
import pytest
from scipy import signal

from qnnobs import InputError, Model
from qnnobs.runtime.formulas.linear import observability
from qnnobs.runtime.model.dynamics import check_detectable
from tests.support import pendulum

A, B, C, D = [[0, 1], [-10, -0.1]], [[0], [1]], [[0, 1]], [[0.5]]


def test_discretisation_matches_python_control():
    expected = control.c2d(control.ss(A, B, C, 0), 0.1)
    np.testing.assert_allclose(pendulum().A, expected.A, atol=1e-14)
    np.testing.assert_allclose(pendulum().B, expected.B, atol=1e-14)


@pytest.mark.parametrize(
    ("system", "dt"),
    [
        (control.ss(A, B, C, D), 0.1),
        (control.c2d(control.ss(A, B, C, D), 0.1), None),
        (signal.StateSpace(A, B, C, D), 0.1),
        (signal.StateSpace(np.array(A, float), B, C, D).to_discrete(0.1), None),
    ],
)
def test_systems_from_other_libraries(system, dt):
    model = Model.from_system(system, dt=dt)
    np.testing.assert_allclose(model.A, pendulum().A, atol=1e-14)
    assert (model.dt, model.D.tolist()) == (0.1, D)


@pytest.mark.parametrize("system", [control.tf([1], [1, 2]), signal.TransferFunction([1], [1, 2])])
def test_transfer_functions(system):
    assert Model.from_system(system, dt=0.1).A[0, 0] == pytest.approx(np.exp(-0.2))


def test_a_system_needs_one_sample_time():
    with pytest.raises(InputError, match="Pass dt"):
        Model.from_system(control.ss(A, B, C, D))
    with pytest.raises(InputError, match=r"system's is 0\.1"):
        Model.from_system(control.ss(A, B, C, D, 0.1), dt=0.2)


def test_the_operating_output_follows_from_the_state_and_input():
    assert Model(A, B, C, D, dt=1, x0=[1, 2], u0=4).y0.tolist() == [4]


def test_no_inputs():
    model = Model(A, None, C, dt=0.1, continuous=True)
    assert (model.B.shape, model.D.shape, model.inputs) == ((2, 0), (1, 0), ())


def test_an_unseen_state_is_refused_only_if_it_grows():
    def model(*poles):
        A = np.diag(poles) + 0.01 * np.diag([0, 1, 1], 1)
        return Model(A, None, [1, 0, 0, 0], dt=1, states=["seen", "a", "b", "c"])

    check_detectable(model(1.2, 1, 1, 1))
    with pytest.raises(InputError, match="unstable in 'a', which the outputs cannot reveal"):
        check_detectable(model(0.9, 1.001, 1, 0.5))


@pytest.mark.parametrize("seed", range(20))
def test_observability_is_seen_through_any_units_and_fast_sampling(seed):
    rng = np.random.default_rng(seed)
    F, G = rng.normal(size=(6, 6)), rng.normal(size=(1, 6))
    units = np.diag(10 ** rng.uniform(-5, 5, 6))
    model = Model(
        units @ F @ np.linalg.inv(units), None, G @ np.linalg.inv(units), dt=1e-3, continuous=True
    )
    assert observability(model.A, model.C) == (6, [])

    F[:4, 4:], G[:, 4:] = 0, 0
    mix = units @ np.linalg.qr(rng.normal(size=(6, 6)))[0]
    model = Model(
        mix @ F @ np.linalg.inv(mix), None, G @ np.linalg.inv(mix), dt=1e-2, continuous=True
    )
    assert observability(model.A, model.C)[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 2, 3], [4, 5, 6]]}, r"A must be 2 x 2 \(states x states\), but is 2 x 3"),
        ({"A": [[1, 2], [3]]}, "rows of different lengths"),
        ({"A": [[1, "2"], [3, 4]]}, "only real numbers"),
        ({"B": [[0, 1]]}, "B must be 2 x 1"),
        ({"B": None}, "B is missing"),
        ({"C": [0, np.nan]}, "NaN"),
        ({"dt": 0}, "above zero"),
        ({"gamma": 1}, r"\[0, 1\)"),
        ({"gamma": -0.1}, r"\[0, 1\)"),
        ({"R": [1, 0]}, "R must be positive definite"),
        ({"R": [[1, 2], [2, 1]]}, "R must be positive definite"),
        ({"R": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"Q": -1}, "semidefinite"),
        ({"start": [5, 5]}, "starting gain L is unstable"),
        ({"x0": [1, 2, 3]}, "must hold 2"),
        ({"states": ["a", "a"]}, "already taken"),
        ({"inputs": ["gyro"]}, "both an input and an output"),
        ({"columns": {"gyr": 2}}, "Did you mean 'gyro'"),
        ({"columns": {"gyro": 0}}, "position from 1"),
        ({"states": [f"s{i}" for i in range(33)]}, "1 to 32 states"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InputError, match=message):
        pendulum().replace(**change)


def test_systems_that_leave_the_model_open_are_refused():
    with pytest.raises(InputError, match="continuous or discrete"):
        Model.from_system(control.ss(A, B, C, D, None), dt=0.1)
    two_inputs = control.tf([[[1], [2]]], [[[1, 2], [1, 3]]])
    for system in (two_inputs, signal.TransferFunction([1, 0, 0], [1, 2])):
        with pytest.raises(InputError, match="Pass a state-space system"):
            Model.from_system(system, dt=0.1)


@pytest.mark.parametrize("cost", [{"Q": np.eye(2), "R": 0.1}, {"Q": [1, 2]}, {"R": [[0.1]]}])
def test_a_kalman_filters_variances_are_recognised(cost):
    with pytest.raises(InputError, match=r"must be \d x \d.*not a Kalman filter's noise variances"):
        pendulum(**cost)
