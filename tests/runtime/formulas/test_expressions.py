import math
import random

import numpy as np
import pytest

from qnnobs import InputError, Model
from qnnobs.runtime.formulas.expressions import FUNCTIONS, parse
from qnnobs.runtime.formulas.program import Builder, Variable
from qnnobs.runtime.formulas.tables import resolver

SCOPE = {"x": 0.7, "y": -1.3, "lambda": 2.0, "θ": 0.5, "\N{MICRO SIGN}": 3.0, "max": 4.0}
X, Y = SCOPE["x"], SCOPE["y"]


def program_of(text):
    builder, scope = Builder(), {name: Variable("x", i) for i, name in enumerate(SCOPE)}
    return builder.finish([builder.expression(parse(text, resolver(scope, {})), scope)])


def value_of(text):
    return program_of(text).run(list(SCOPE.values()))[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*x^2", 1 + 2 * X**2),
        ("-y^2", -(Y**2)),
        ("2^3^2", 512),
        ("x**-2 * 3", 3 / X**2),
        ("x - y - 1", X - Y - 1),
        ("x / y / 2", X / Y / 2),
        ("x * -y + +1", -X * Y + 1),
        ("1.e1 + .5 + 2E-1 + 007", 17.7),
        ("lambda*θ", 1),
        ("\N{GREEK SMALL LETTER MU} * π", 3 * math.pi),
        ("\N{MINUS SIGN}x \N{MULTIPLICATION SIGN} y\N{MIDDLE DOT}2\xa0÷ 4", -X * Y / 2),
        ("y² + 10⁻³", Y**2 + 1e-3),
        ("x.^2 .* y ./ 2", X**2 * Y / 2),
        ("max(max, x)\n + min(x,y)", 4 + Y),
        ("atan2(y, x) * sign(y)", -math.atan2(Y, X)),
        (3, 3),
        ("(x > y) + 2*(x < y) + 4*(x >= x) + 8*(x > x) + 16*(x \N{LESS-THAN OR EQUAL TO} 0.7)", 21),
        ("y < 0 < x < 1 - x", 0),
        ("-2 < y <= x", 1),
        ("x and y", 1),
        ("x > 1 and y > 1 or not x > 1", 1),
        ("not not y", 1),
        ("not (x > 0 or y > 0)", 0),
    ],
)
def test_formulas_as_people_type_them(text, expected):
    assert value_of(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + lamda", r"character 5 of 'x \+ lamda': unknown name 'lamda'. Did you mean 'lambda'"),
        ("2x", r"character 2 .* missing before 'x'. For a product, write \*"),
        ("(x)(y)", "operator is missing"),
        ("x(1 + y)", r"unknown function 'x'.*for a product"),
        ("arctan(x)", "Did you mean 'atan'"),
        ("log10(x)", r"log\(x\)/log\(10\)"),
        ("sin x", "sin is a function"),
        ("atan2(x)", r"atan2\(a, b\)"),
        ("max(0,5, x)", "given 3"),
        ("0,5*x", "decimals with a point"),
        ("2 * (x + sin(y)", "character 5 .* never closed"),
        ("x)", "closes no bracket"),
        ("x +", "character 4 .* missing"),
        ("", "missing"),
        ("x = y", "right-hand side"),
        ("x == 0", "Compare with < or >"),
        ("x > 0 && x < 1", "Write and, or or not"),
        ("x >", "something is missing"),
        ("x.real", "without dots"),
        ("__import__('os')", "unknown function"),
        ("x\x1b[2J", r"unexpected '\\x1b'"),
        ("1e999", "too large"),
        ("9**9**9", "comes to inf"),
        ("x + 1/0", "comes to inf"),
        ("(" * 101 + "x" + ")" * 101, "over 100"),
        ("-" * 3000 + "x", "over 100"),
        ("x+" * 1000 + "x", "over 100"),
        ("x" + " " * 4000, "at most 4000"),
        (True, "not an expression"),
        (["x"], "not an expression"),
        (math.inf, "finite"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_mistakes(text, message):
    with pytest.raises(InputError, match=message):
        program_of(text)


def test_the_deepest_expression_allowed_works():
    expected = X
    for _ in range(99):
        expected = math.sin(expected)
    assert value_of("sin(" * 99 + "x" + ")" * 99) == pytest.approx(expected)


def random_formula(rng, depth):
    """Text that means the same to Python."""
    if not depth or rng.random() < 0.1:
        return rng.choice(["x", "y", "x", "y", "0.0", "1.0", "2.0", "0.5", "3.7"])
    a, b = random_formula(rng, depth - 1), random_formula(rng, depth - 1)
    name = rng.choice(list(FUNCTIONS))
    call = f"{name}({a}, {b})" if FUNCTIONS[name] == 2 else f"{name}({a})"
    power = f"({a})**{rng.choice(['2', '3', '-1', '-2', '0.5', '-0.5', '1.5', '0', '7', 'x'])}"
    return rng.choice([call, call, power, f"-{a}", f"({a})", *(f"{a} {o} {b}" for o in "+-*/")])


def by_python(text, x, y):
    functions = vars(math) | {"sign": lambda a: (a > 0) - (a < 0)}
    try:
        value = eval(text, functions, {"x": x, "y": y})
    except (ArithmeticError, ValueError, TypeError):
        return None
    return None if isinstance(value, complex) or abs(value) > 1e4 else value


def test_random_formulas_and_their_slopes_match_python():
    rng, checked = random.Random(0), 0
    for text in (random_formula(rng, 3) for _ in range(600)):
        near = [by_python(text, X + dx, Y) for dx in (0, 1e-6, -1e-6)]
        # Python takes the size of a complex root, and tells 0.0 from -0.0 in an angle.
        if None in near or ("abs" in text and "**" in text) or ("atan2" in text and "0" in text):
            continue
        program, at = program_of(text), list(SCOPE.values())
        assert program.run(at)[0] == pytest.approx(near[0], rel=1e-9, abs=1e-12), text
        slope = (near[1] - near[2]) / 2e-6
        assert program.jacobian(at)[0, 0] == pytest.approx(slope, rel=1e-4, abs=1e-5), text
        checked += 1
    assert checked > 300


def test_random_text_gives_a_model_or_our_error(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sound = [*"xxxuk+-*/^() ", "**", "sin(", "sqrt(", "exp(", "max(", "pi", "0", "9", "1e300"]
    hostile = [*"'\"[]{}:;=.,\\\0\n²θ\ud800", "lambda", "open('made', 'w')", "__class__", "if"]
    rng, accepted = random.Random(1), 0
    for _ in range(1500):
        text = "".join(rng.choices(sound + hostile * rng.randrange(2), k=rng.randrange(1, 9)))
        tables = {
            "derivatives": {"x": "k*u - x"},
            "measurements": {"y": "x"},
            "parameters": {"k": 2},
            "signals": {"y": "y"},
            "wrap": {"y": 1},
        }
        table = tables[rng.choice([*tables, "derivatives", "measurements"])]
        key = next(iter(table))
        table[key] = rng.choice([text, f"{table[key]} + {text}"])
        try:
            accepted += np.isfinite(Model(dt=0.1, inputs=["u"], **tables).A).all()
        except InputError as error:
            assert str(error).isprintable()
    assert accepted > 30
    assert not list(tmp_path.iterdir())
