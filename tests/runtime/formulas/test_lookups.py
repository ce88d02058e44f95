"""Tables and definitions, in each of the ways that a program is run."""

from ctypes import c_double

import numpy as np
import pytest
from scipy.interpolate import make_interp_spline

from qnnobs import InputError, Model
from qnnobs.runtime.formulas import batch, native
from qnnobs.runtime.formulas.routines import Memory, written
from qnnobs.runtime.model import dynamics, linearisation

RNG = np.random.default_rng(0)
X, Y = np.cumsum(RNG.uniform(0.1, 1, 37)) - 9, RNG.normal(size=37)
AT = np.r_[X, RNG.uniform(-15, 20, 100)]


def curve(x=X, y=Y, output="f(x)", **settings):
    settings = {"tables": {"f": {"x": x, "y": y}}} | settings
    return Model(dt=0.1, derivatives={"x": "-x"}, measurements={"y": output}, **settings)


def fitted():
    """A curve with three parameters, other values for them, and the lines that those make."""
    y = ["first", *Y[1:5], "fifth", *Y[6:-1], "last"]
    model, theta = curve(y=y, parameters={"last": 1, "first": 2, "fifth": 3}), [0.3, -0.4, 0.5]
    return model, theta, make_interp_spline(X, np.r_[-0.4, Y[1:5], 0.5, Y[6:-1], 0.3], k=1)


@pytest.mark.parametrize("points", [2, 3, 4, 37])
def test_a_table_is_straight_between_its_points_and_beyond(points):
    equations = curve(X[:points], Y[:points]).equations
    lines = make_interp_spline(X[:points], Y[:points], k=1)
    np.testing.assert_allclose(equations.measure(AT[:, None], [])[:, 0], lines(AT), atol=1e-12)
    np.testing.assert_allclose(equations.jacobians(AT[:, None], [])[2].ravel(), lines(AT, 1))
    assert np.isnan(equations.measure([np.nan], []))


def test_parameters_in_a_table_reach_numpy_and_numba():
    model, theta, lines = fitted()
    both = model.equations.measure(AT[:, None, None], [], [theta, model.equations.theta])
    np.testing.assert_allclose(both[:, 0, 0], lines(AT), atol=1e-12)
    assert both[0, 1, 0] == 2
    measure, out = native.entry_points(model.equations)[1], (c_double * 1)()
    for x in AT:
        measure.ctypes((c_double * 1)(x), None, (c_double * 3)(*theta), out)
        assert out[0] == pytest.approx(lines(x), abs=1e-12)


def test_parameters_in_a_table_reach_the_interpreter_within_a_branch():
    model, theta, lines = fitted()

    def sensor(w):
        with w.below(w.given("x", 1)[0], 10):
            y, H = linearisation.linearised(w, dynamics.programs(model, False)[1], w.given("x", 1))
            w.store("out", [y[0], H[0, 0]])

    memory = Memory(routines := written(sensor), {})
    assembler = batch.Assembler(routines, memory)
    code = assembler.code("sensor")
    for at in (AT, AT + 100):
        r = assembler.registers(len(at))
        r[memory.arrays["x"]], r[memory.arrays["theta"]] = at, np.c_[theta]
        batch.execute(code, r)
        expected = np.where(np.abs(at) < 10, [lines(at), lines(at, 1)], 0)
        np.testing.assert_allclose(r[memory.arrays["out"]], expected, atol=1e-12)


def test_more_points_take_no_more_steps():
    def steps(count):
        y = ["p", *np.sin(np.arange(count - 1))]
        model = curve(np.arange(count) ** 2, y, parameters={"p": 1})
        return [len(dynamics.programs(model, fixed)[1].steps) for fixed in (False, True)]

    assert steps(512) == steps(5)


def test_a_table_of_a_number_leaves_the_model_linear():
    model = curve([0, 2], [1, "p"], "f(0.5)*x", parameters={"p": 5})
    assert model.equations.is_linear
    assert model.linearised().C == 2


def test_definitions_are_shared_and_not_pasted_out():
    doubled = {"d0": "sin(x)"} | {f"d{i + 1}": f"d{i} + d{i}" for i in range(60)}
    model = curve(output="d60/2^60", definitions=doubled)
    assert model.equations.measure([0.3], []) == pytest.approx(np.sin(0.3))


def wide(name):
    return "+".join(f"({'+'.join(f'sin({i}.{j}*{name})' for j in range(14))})" for i in range(14))


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"x": [0, 2, 1], "y": [1, 2, 3]}, "point 3 has 1 after 2"),
        ({"x": [0, 1, 1], "y": [1, 2, 3]}, "x must rise"),
        ({"x": [0, 1], "y": [1, 2, 3]}, "x has 2 values, and y has 3"),
        ({"x": [0], "y": [1]}, "from 2 to 512"),
        ({"x": np.arange(513), "y": np.arange(513)}, "from 2 to 512"),
        ({"x": [0, 1], "y": [1, np.nan]}, r"\[tables\] f"),
        ({"x": [0, 1], "y": [1, [2]]}, "not an expression"),
        ({"x": [0, 1], "y": [1, 1e300]}, "beyond 1e30"),
        ({"x": "01", "y": "12"}, "two lists"),
        ({"tables": {"f": [[0, 1], [1, 2]]}}, "two lists"),
        ({"tables": {"sin": {"x": [0, 1], "y": [0, 1]}}}, "function of that name"),
        ({"x": [0, "p"], "y": [1, 2], "parameters": {"p": 1}}, "only y may be fitted"),
        ({"x": [0, 1], "y": [1, "2*p"], "parameters": {"p": 1}}, "must stand alone"),
        ({"x": [0, 1], "y": [1, "p"], "parameters": {"p": 1}, "output": "x"}, "in no equation"),
        ({"output": "f(x, x)"}, r"Write f\(x\)"),
        ({"output": "f"}, "f is a function"),
        ({"output": "fresh(x)"}, r"under \[signals\]"),
        ({"definitions": {"a": "a + 1"}}, "cannot form a loop"),
        ({"definitions": {"a": "b", "b": "a"}}, r"\[definitions\] a.*not defined above"),
        ({"definitions": {"x": "1"}}, "both a state and a definition"),
        ({"definitions": {"a": "1e200", "b": "a*a"}}, r"\[definitions\] b.*comes to inf"),
        ({"definitions": {"d0": "x"} | {f"d{i + 1}": f"d{i}*d{i}" for i in range(200)}}, "deep"),
        (
            {"definitions": {k: wide("x") for k in "abcd"} | {"e": "a + b + c + d"}},
            r"\[definitions\] e.*limit is 2000",
        ),
    ],
)
def test_a_bad_table_or_definition_is_refused(settings, said):
    with pytest.raises(InputError, match=said):
        curve(**settings)
