import copy
import json
import pickle
import sys

import control
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from qnnobs import InputError, Model
from qnnobs.runtime.model import dynamics
from qnnobs.runtime.model.model import arguments
from tests.support import pendulum, run

SWING = {"angle": "rate", "rate": "-k*sin(angle) - c*rate + b*torque"}
GUESSES = {"k": 10, "c": 0.1, "b": 1}


def swinging(**changes):
    tables = {"derivatives": SWING, "measurements": {"gyro": "rate"}, "parameters": GUESSES}
    return Model(**(tables | {"dt": 0.1, "inputs": ["torque"]} | changes))


def first_order(derivative, measurement="x", **settings):
    settings = {"dt": 0.1, "inputs": ["u"]} | settings
    return Model(derivatives={"x": derivative}, measurements={"y": measurement}, **settings)


def exactly(x, torque, dt):
    slope = lambda _, s: [s[1], torque - 0.1 * s[1] - 10 * np.sin(s[0])]  # noqa: E731
    return solve_ivp(slope, (0, dt), x, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


@pytest.mark.parametrize(("method", "order"), [("midpoint", 2), ("rk4", 4)])
def test_integrators_converge_on_scipys_at_their_order(method, order):
    steps = [swinging(integrator=(method, n)).equations.advance([2, 1], [0.5]) for n in (4, 8)]
    coarse, fine = np.linalg.norm(steps - exactly([2, 1], 0.5, 0.1), axis=1)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_leading_axes_broadcast_and_domain_errors_are_silent():
    tank = first_order("u - a*sqrt(x)", "2*x + u", parameters={"a": 1}, x0=1).equations
    x, theta = np.array([4.0, -1.0])[:, None, None], np.array([[1.0], [2.0], [3.0]])
    np.testing.assert_array_equal(tank.rates(x, [1], theta)[..., 0], [[-1, -3, -5], [np.nan] * 3])
    assert tank.advance(x, [1], theta).shape == tank.measure(x, [1], theta).shape == (2, 3, 1)


def test_the_matrices_are_the_slopes_at_the_operating_point():
    fine = swinging(integrator=("rk4", 64))
    np.testing.assert_allclose(np.c_[fine.A, fine.B], np.c_[pendulum().A, pendulum().B], atol=1e-10)
    moving = swinging(x0=[2, 1], u0=0.5, integrator=("rk4", 8), measurements={"y": "rate^2*torque"})
    for i, d in enumerate(1e-5 * np.eye(2)):
        slope = (exactly(moving.x0 + d, 0.5, 0.1) - exactly(moving.x0 - d, 0.5, 0.1)) / 2e-5
        np.testing.assert_allclose(moving.A[:, i], slope, atol=1e-6)
    assert (moving.C.tolist(), moving.D.tolist(), moving.y0.tolist()) == ([[0, 1]], [[1]], [0.5])


@pytest.mark.parametrize(
    ("term", "slope"),
    [
        ("sign(x)", 0),
        ("abs(x)", 0),
        ("x*abs(x)", 0),
        ("max(x, 0)", 0.5),
        ("min(x, 0) + max(x, 0)", 1),
        ("min(max(x, -1), 1)", 1),
        ("x*sqrt(x^2 + u^2)", 0),
        ("abs(x)^1.5", 0),
    ],
)
def test_slopes_at_corners(term, slope):
    assert first_order("u - x", f"x + {term}").C[0, 0] == 1 + slope


def test_the_default_integrator_suits_the_sample_time():
    for k in (45, 64, 84):
        assert swinging(dt=0.01, parameters=GUESSES | {"k": k}).integrator == ("midpoint", 1)
    for k in (7, 10, 13):
        assert swinging(parameters=GUESSES | {"k": k}).integrator == ("rk4", 1)
    fast = first_order("u - 300*tanh(x)")
    assert fast.integrator.substeps > 8
    assert abs(fast.A[0, 0]) < 2e-4


def test_the_cheapest_integrator_within_a_tolerance_is_chosen():
    x, u = np.random.default_rng(0).uniform(-3, 3, (20, 2)), np.zeros((20, 1))
    truth = [exactly(row, 0, 0.1) for row in x]

    def error(integrator):
        found = swinging(integrator=integrator).equations.advance(x, u)
        return np.sqrt(np.mean((found - truth) ** 2, axis=0))

    for wanted in (("midpoint", 1), ("rk4", 1), ("rk4", 4)):
        assert swinging().equations.integrator_for(x, u, 1.01 * error(wanted)) == wanted
        assert swinging().equations.integrator_for(x, u, 0.99 * error(wanted)) != wanted


def test_stiffness_that_only_the_logs_reach_is_refused():
    model, u = first_order("u - x^3"), np.zeros((2, 1))
    for far in (35.0, 1e4):
        with pytest.raises(InputError, match="too stiff"):
            model.equations.integrator_for(np.full((2, 1), far), u, np.array([1e-6]))


def test_the_pendulums_step_wastes_no_operations():
    program = dynamics.advance_program(swinging(dt=0.01))
    assert len(program.steps) == 18  # twice a sine, two products and two sums; and four x + h k
    squared = dynamics.sensor_program(first_order("u - x", "x + 2*3*x^2/4"))
    assert [step.operation for step in squared.steps] == ["mul", "mul", "add"]


@pytest.mark.parametrize(
    ("derivative", "linear"),
    [
        ("(k*u - x)/exp(k)", True),
        ("-k*(x - 20)", True),
        ("u - k", True),
        ("k", False),
        ("k - 2", False),  # at rest only for this very k
        ("k*u*x - x", False),
        ("u - k*abs(x)", False),
        ("u - k/(x + 1)", False),
    ],
)
def test_what_is_linear_after_all(derivative, linear):
    assert first_order(derivative, parameters={"k": 2}).equations.is_linear == linear
    assert not first_order(derivative, "sin(x)", parameters={"k": 2}).equations.is_linear


@pytest.mark.parametrize("seed", range(10))
def test_linear_equations_lose_nothing_as_matrices(seed):
    rng = np.random.default_rng(seed)
    units, c = 10 ** rng.uniform(-3, 3, 3), rng.normal(size=3)
    A, B = rng.normal(size=(3, 3)) * units[:, None] / units, rng.normal(size=3) * units
    derivatives = {
        f"x{i}": f"k*({A[i, 0]}*x0 + {A[i, 1]}*x1 + {A[i, 2]}*x2) + {B[i]}*u + {c[i] * units[i]}"
        for i in range(3)
    }
    model = swinging(
        derivatives=derivatives,
        measurements={"y": "x0 + k*u + 5"},
        parameters={"k": 1},
        inputs=["u"],
    )
    held = control.c2d(control.ss(3 * A, np.c_[B, c * units], [1, 0, 0], [3, 5]), 0.1)
    x, u = rng.normal(size=3) * units, rng.normal(size=1)
    expected = np.r_[held.A @ x + held.B @ [*u, 1], held.C @ x + held.D @ [*u, 1]]

    d = model.equations.discrete([3])
    np.testing.assert_allclose(np.r_[d.A @ x + d.B @ u + d.f, d.C @ x + d.D @ u + d.g], expected)
    m = model.replace(parameters={"k": 3}).linearised()
    dx, du = x - m.x0, u - m.u0
    found = np.r_[m.x0 + m.A @ dx + m.B @ du, m.y0 + m.C @ dx + m.D @ du]
    np.testing.assert_allclose(found, expected)
    assert (m.equations, m.states) == (None, model.states)


def test_an_input_takes_up_an_offset_before_a_state_does():
    falling = {"height": "climb", "climb": "az - bias - 9.81", "bias": 0}
    model = Model(derivatives=falling, measurements={"y": "height"}, inputs=["az"], dt=0.1)
    assert (model.linearised().x0.tolist(), model.linearised().u0.tolist()) == ([0, 0, 0], [9.81])


def test_linear_equations_are_never_too_stiff():
    assert first_order("1e7*(u - x)").B[0, 0] == pytest.approx(1)


def test_replace():
    model = swinging(dt=0.01, references={"angle": 4})
    stiffer = model.replace(parameters={"k": 400})
    assert list(stiffer.parameters.items()) == [("k", 400), ("c", 0.1), ("b", 1)]
    assert stiffer.A[1, 0] == pytest.approx(-4, rel=1e-3)
    assert (stiffer.integrator, stiffer.references) == (("midpoint", 1), {"angle": 4})
    assert model.replace(dt=0.1).integrator == ("rk4", 1)
    assert model.replace(parameters={}, constants=GUESSES).A.tolist() == model.A.tolist()
    with pytest.raises(InputError, match="Did you mean 'k'"):
        model.replace(parameters={"K": 1})


@pytest.mark.parametrize("make", [swinging, pendulum])
def test_a_model_survives_json_and_pickle(make):
    extras = {"signals": {"gyro": "raw/n"}, "wrap": {"gyro": "2*n"}, "columns": {"raw": 3}}
    model = make(constants={"n": np.int64(4), "half": "n/2"}, **extras)

    def text(model):
        return json.dumps([arguments(model), model.A, model.output_periods], default=list)

    rebuilt = Model(**json.loads(text(model))[0])
    for other in (
        rebuilt,
        model.replace(),
        copy.deepcopy(model),
        pickle.loads(pickle.dumps(model)),
    ):
        assert text(other) == text(model)


def test_equations_import_nothing_heavy():
    code = (
        "import sys, qnnobs;"
        "qnnobs.Model(derivatives={'x': '-sin(x)'}, measurements={'y': 'x'}, dt=1, wrap={'y': 1});"
        "print({'sympy', 'scipy', 'numba'} & set(sys.modules))"
    )
    assert run(sys.executable, "-c", code).strip() == "set()"


def test_an_output_may_share_a_states_name():
    assert swinging(measurements={"angle": "2*angle"}).C.tolist() == [[2, 0]]


LONG = "+".join(f"sin({i}*angle + {{0}})*cos({i}*rate + {{0}})" for i in range(2, 92))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"derivatives": SWING | {"angle": "2*rat"}},
            r"\[derivatives\] angle: character 3 .* Did you mean 'rate'",
        ),
        ({"derivatives": SWING | {"angle": "gyro"}}, "'gyro' is an output"),
        ({"states": ["angle", "rate", "bias"]}, "nothing for 'bias'"),
        ({"outputs": ["gyros"]}, r"'gyro' in \[measurements\]. Did you mean 'gyros'"),
        ({"inputs": ["torque in"]}, "To use 'torque in' here, rename it"),
        ({"parameters": GUESSES | {"m": 1}}, "'m' is in no equation"),
        ({"parameters": GUESSES | {"k": "c"}}, r"\[parameters\] k: .*unknown name 'c'"),
        ({"parameters": GUESSES | {"k 2": 1}}, "Rename it"),
        ({"parameters": 3}, "must pair names"),
        ({"constants": {"k": 1}}, "both a parameter and a constant"),
        ({"constants": {"rate": 1}}, "both a state and a constant"),
        ({"constants": {"gyro": 1}}, "input or output too"),
        ({"constants": {"pi": 3.14}}, "built in"),
        ({"inputs": ["torque", "rate"]}, "both a state and an input"),
        ({"measurements": {"y": "angle/(k - 10)"}}, r"y: its value is not finite"),
        ({"measurements": {"y": "sqrt(angle)"}}, r"y: its slope is not finite.*operating_point"),
        ({"parameters": GUESSES | {"c": 1e6}}, "too stiff.*1e\\+06 rad/s"),
        ({"derivatives": SWING | {"angle": "1e-3*log(angle)"}, "x0": [1e-5, 0]}, "one sample"),
        ({"measurements": {f"y{j}": LONG.format(j) for j in range(6)}}, "limit is 2000"),
        ({"y0": 1}, "Leave y out"),
        ({"A": [[1]]}, "not both"),
        ({"integrator": ("euler", 1)}, '"midpoint" or "rk4"'),
        ({"integrator": ("rk4", 10**9)}, "1 to 64"),
        ({"signals": {"gyr": "x"}}, "Did you mean 'gyro'"),
        ({"signals": {"gyro": "k*x"}}, "'k' is a parameter"),
        ({"signals": {"gyro": "x"}, "columns": {"gyro": 2}}, "unknown name 'gyro' in columns"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_equations(change, message):
    with pytest.raises(InputError, match=message):
        swinging(**change)


def test_matrices_have_no_parameters():
    with pytest.raises(InputError, match="belong with equations"):
        pendulum(parameters={"k": 1})
