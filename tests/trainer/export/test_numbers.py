"""The header's own arithmetic: its functions, fast math, and a float over the hours."""

import ctypes
import random
import warnings

import numpy as np
import pytest

from qnnobs import InputError, Log, Model, Observer, Policy, QnnobsWarning, c_header, train
from qnnobs.runtime.policy.gate import Gate
from tests.runtime.formulas.test_expressions import random_formula
from tests.support import PAPER_K, pendulum, random_signals, run, shaft, swinging, tanks
from tests.trainer.export.compiled import STRICT, Header, library

FAST_MATH = ["-O2", "-Ofast", "-ffast-math -fno-finite-math-only", "-funsafe-math-optimizations"]
BUSY = Policy(swinging(wrap={"angle": "2*pi"}), [-0.02, 0.3], gate=Gate([2.5], 2))
POINT = {"inputs": ["x", "y"], "u0": [0.3, 0.7]}
ERRORS = """#include "obs.h"
void errors(long rows, const obs_real *x, obs_real *e)
{
    const obs_real y[obs_N_OUTPUTS] = {0};
    for (long k = 0; k < rows; k++)
        obs_errors_(x, x + k * obs_N_INPUTS + 1, y, e + k * obs_N_OUTPUTS);
}
"""
TURNING = """#include "obs.h"
/* The mean square error of the rate over the last of `seconds`, for a shaft at 10 rad/s. */
double error(long seconds, double turn)
{
    obs_state s;
    float x[2] = {0, 10};
    double angle = 0, sum = 0;
    obs_reset_to(&s, x);
    for (long k = 0; k < 1000 * seconds; k++) {
        const float y = (float)angle;
        obs_step(&s, 0, &y, x);
        angle += angle + 0.01 < turn ? 0.01 : 0.01 - turn;
        if (k >= 1000 * (seconds - 1)) sum += (double)((x[1] - 10) * (x[1] - 10));
    }
    return sum / 1000;
}
"""


def in_c(folder, formulas, points, kind, compiler=("gcc",)):
    """Formulas of the inputs x and y at points (N, 2), as the sensors of an exported model."""
    sensors = {f"f{i}": f"s + ({formula})" for i, formula in enumerate(formulas)}
    model = Model(dt=1, derivatives={"s": "-s^3 - s"}, measurements=sensors, **POINT)
    header = c_header(Policy(model, np.zeros((1, model.p))), type=kind)
    real = np.float32 if kind == "float" else np.float64
    given, errors = np.append(0, points).astype(real), np.empty((len(points), model.p), real)
    library(folder, header, ERRORS, compiler).errors(
        ctypes.c_long(len(points)), given.ctypes, errors.ctypes
    )
    return -errors, model, header


@pytest.mark.parametrize(("kind", "reach", "error"), [("float", 1e4, 1e-6), ("double", 1e8, 2e-15)])
@pytest.mark.parametrize("compiler", [("gcc",), ("gcc", "-Ofast"), ("clang", "-Ofast")])
def test_its_own_sine_and_cosine(require, tmp_path, compiler, kind, reach, error):
    require(compiler[0])
    wide = np.random.default_rng(0).uniform(-reach, reach, 50_000)
    x = np.concatenate([np.linspace(-7, 7, 50_001), wide, [1e-20]]).astype("f4").astype(float)
    found, _, header = in_c(tmp_path, ["sin(x)", "cos(x)"], np.c_[x, x], kind, compiler)
    np.testing.assert_allclose(found, np.c_[np.sin(x), np.cos(x)], rtol=0, atol=error)
    assert found[-1, 0] == x[-1]
    assert "#include" not in header


@pytest.mark.parametrize("seed", range(8))
def test_a_random_expression_has_one_value_in_python_and_c(tmp_path, seed):
    rng, formulas = random.Random(seed), []
    while len(formulas) < 16:
        formula = random_formula(rng, 4)
        try:
            Model(dt=1, derivatives={"s": "-s"}, measurements={"f": f"s + ({formula})"}, **POINT)
        except InputError:  # it has no value at the operating point
            continue
        formulas.append(formula)
    points = np.random.default_rng(seed).uniform(-2, 2, (200, 2))
    found, model, _ = in_c(tmp_path, formulas, points, "double")
    expected = model.equations.measure([0.0], points)
    perturbed = model.equations.measure([0.0], points * (1 + 1e-13))
    with np.errstate(invalid="ignore"):
        known = np.abs(perturbed - expected) < 1e-9 * (
            1 + np.abs(expected)
        )  # not where rounding rules
    assert known.mean() > 0.5
    np.testing.assert_allclose(found[known], expected[known], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("flags", FAST_MATH)
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize(
    ("policy", "kind"), [(Policy(pendulum(), PAPER_K), "float"), (BUSY, "float"), (BUSY, "double")]
)
def test_fast_math_hides_no_missing_sample(require, tmp_path, compiler, flags, policy, kind):
    require(compiler)
    (us, ys), observer = random_signals(policy), Observer(policy)
    observer.reset([3.1, 0])
    header = Header(tmp_path, policy, kind, (compiler, *flags.split()))
    header.reset([3.1, 0])
    np.testing.assert_allclose(header.steps(us, ys)[:-1], observer.run(us, ys)[1:], atol=1e-4)


@pytest.mark.parametrize(
    "compiler",
    [("g++", "-std=c++11", "-x", "c++"), ("avr-gcc", "-mmcu=atmega328p", "-std=c99", "-Os")],
)
def test_every_feature_compiles_as_cpp_and_with_16_bit_ints(require, tmp_path, compiler):
    require(compiler[0])
    every = "tan(a) + abs(a) + sign(a) + min(a, b) + exp(a) + atan2(a, 2) + cos(b) + tanh(b)"
    sensors = {f"y{i}": every if i == 15 else "ab"[i % 2] for i in range(16)}
    rates = {"a": "-a", "b": "asin(a) - b"}
    model = Model(dt=0.1, derivatives=rates, measurements=sensors, wrap={"y0": 360})
    policy = Policy(model, np.full((2, 34), 1e-3), gate=Gate(np.ones(16), 10_000))
    (tmp_path / "obs.h").write_text(c_header(policy))
    (tmp_path / "a.c").write_text(
        '#include "obs.h"\nvoid all(obs_state *s, float *x) { obs_start(s, 0, x); '
        "obs_update(s, 0, x, x); obs_predict(s, 0, x); obs_step(s, 0, x, x); }\n"
    )
    # avr-libc's float functions are its double ones, which are floats too.
    lenient = ["-Wno-double-promotion", "-Wno-float-conversion"] * ("avr" in compiler[0])
    assert run(*compiler, *STRICT, *lenient, "-c", "a.c", cwd=tmp_path) == ""


def test_ten_hours_of_turning_cost_a_wrapped_float_nothing(tmp_path):
    def errors(period, seconds):
        header = c_header(Policy(shaft(period), [0.1, 5.0]))
        error = library(tmp_path, header, TURNING).error
        error.restype, error.argtypes = ctypes.c_double, [ctypes.c_long, ctypes.c_double]
        return [error(time, period or np.inf) ** 0.5 for time in (2, seconds)]

    (first, last), (fresh, stale) = errors(2 * np.pi, 36_000), errors(None, 3000)
    assert last < 1.5 * first < 1e-3
    assert stale > 100 * fresh


@pytest.mark.parametrize(
    ("rate", "offset", "period", "warned"),
    [(10, 0, None, True), (0, 3e4, None, True), (0, 0, None, False), (10, 0, 2 * np.pi, False)],
)
def test_export_warns_of_a_state_that_grows(rate, offset, period, warned):
    time, noise = np.arange(3000) * 1e-3, np.random.default_rng(0).normal(0, 2e-3, 3000)
    angle = offset + rate * time + np.sin(5 * time) + noise
    trained = train(shaft(), Log(None, angle)).policy
    prior = ([angle.mean(), rate + 0.2], np.diag([angle.var(), 12]), [4e-6])
    policy = Policy(shaft(period), trained.K, training=trained.training, prior=prior)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QnnobsWarning)
        c_header(policy, type="double")
        assert not caught
        c_header(policy)
    assert any("'angle' can grow without bound" in str(w.message) for w in caught) == warned


def test_users_words_stay_in_the_comment(tmp_path):
    model = Model(
        dt=0.1,
        inputs=["int"],
        derivatives={"for": "-while*sin(for)**3 - for + int"},
        measurements={"*/ y": "for"},
        parameters={"while": 2},
        constants={"θ": 9.81},
        signals={"*/ y": "atan2(-ay,\nax)*θ/2"},
    )
    header = c_header(Policy(model, [0.5]))
    comment, code = header.split("*/", 1)
    assert "y = atan2(-ay, ax) * <U+03B8>/2" in comment
    assert "<U+03B8> = 9.81" in comment
    assert code.startswith("\n#ifndef")
    assert Header(tmp_path, Policy(model, [0.5])).step([1], [0])[0] == pytest.approx(0.095, 0.01)


def test_maths_is_included_only_where_it_is_needed():
    assert "#include" not in c_header(BUSY)
    assert "#include <math.h>" in c_header(Policy(tanks(), [0.5, 1.0]))


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("variances", [None, ([0, 1], [0], [1], [1, 1])])
def test_the_headers_own_missing_value_survives_fast_math(require, tmp_path, compiler, variances):
    require(compiler)
    source = """#include "obs.h"
    void coast(int seen, float *x) {
        const float u = 1, y = seen ? 5 : obs_NO_READING;
        obs_state s;
        obs_reset(&s);
        obs_step(&s, &u, &y, x);
    }\n"""
    policy, x = Policy(pendulum(), PAPER_K, variances=variances), np.empty(2, np.float32)
    library(tmp_path, c_header(policy), source, (compiler, "-ffast-math")).coast(0, x.ctypes)
    np.testing.assert_allclose(x, policy.model.B[:, 0], rtol=1e-6)
