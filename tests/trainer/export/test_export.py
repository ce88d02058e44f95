import numpy as np
import pytest

from qnnobs import InputError, Model, Observer, Policy, QnnobsWarning, c_header
from tests.support import PAPER_K, pendulum, random_policy, random_signals, run
from tests.trainer.export.compiled import STRICT, Header

PAPER = Policy(pendulum(), PAPER_K)


def in_c(folder, policy, kind, us, ys, start=None):
    header = Header(folder, policy, kind)
    header.reset(start)
    return header.steps(us, ys)


@pytest.mark.parametrize(("kind", "tolerance"), [("double", 1e-9), ("float", 1e-4)])
@pytest.mark.parametrize(
    "policy",
    [
        PAPER,
        random_policy(0, 1, 0, 1, 1),
        random_policy(0, 3, 2, 2, 3),
        Policy(pendulum(), [[0, 0, -0.3, 0], [0, 0, 1.1, 0]]),
        Policy(Model([[0, 1], [0, 0]], [0, 0], [[1, 0], [0, -1]], dt=1), [[0.5, 0], [0, 0]]),
        Policy(Model(0.5, 1, 1, dt=1), [[0]]),
    ],
)
def test_the_header_matches_python(tmp_path, policy, kind, tolerance):
    us, ys = random_signals(policy)
    observer = Observer(policy)
    expected = np.vstack([observer.run(us, ys)[1:], observer.x])
    scale = np.abs(expected).max() if kind == "float" else 1
    np.testing.assert_allclose(
        in_c(tmp_path, policy, kind, us, ys), expected, rtol=0, atol=tolerance * scale
    )


def test_starting_from_a_given_state(tmp_path):
    policy = random_policy(0, 3, 2, 2, 3)
    (us, ys), observer = random_signals(policy, 10), Observer(policy)
    observer.reset([1, 2, 3])
    np.testing.assert_allclose(
        in_c(tmp_path, policy, "double", us, ys, [1, 2, 3])[:-1], observer.run(us, ys)[1:]
    )


@pytest.mark.parametrize("compiler", [("gcc", "-std=c99"), ("g++", "-std=c++11", "-x", "c++")])
def test_twice_from_two_files_with_two_prefixes_under_arduinos_macros(tmp_path, compiler):
    evil = pendulum(states=["a */ b", "line\nend \\"], inputs=["/* ??/"], outputs=["θ"])
    (tmp_path / "a.h").write_text(c_header(Policy(evil, PAPER_K), prefix="for"), "ascii")
    (tmp_path / "b.h").write_text(
        c_header(random_policy(0, 3, 0, 2, 2), prefix="FOR", type="double")
    )
    macros = "".join(f"#define {name} (\n" for name in ("A0", "B0", "B1", "D0", "F", "min", "PI"))
    includes = macros + '#include "a.h"\n#include "b.h"\n' * 2
    (tmp_path / "one.c").write_text(
        includes + "int other(void) { FOR_state s; FOR_reset(&s); return (int)s.x[0]; }\n"
    )
    (tmp_path / "two.c").write_text(
        includes
        + "int other(void);\nint main(void) { for_state s; for_reset(&s); return other(); }\n"
    )
    run(*compiler, *STRICT, "one.c", "two.c", "-o", "both", cwd=tmp_path)
    assert run(tmp_path / "both") == ""


@pytest.mark.parametrize("prefix", ["2-axis", "", "_x", "a__b", "a b", "é", "x\n"])
def test_bad_prefixes(prefix):
    with pytest.raises(InputError, match="not a C name"):
        c_header(PAPER, prefix=prefix)


@pytest.mark.parametrize(("kind", "real"), [("float", np.float32), ("double", np.float64)])
def test_literals_keep_every_digit(tmp_path, kind, real):
    gain = 3.123456789012345e-7
    x = in_c(tmp_path, Policy(Model(0.5, None, 1, dt=1), [[gain]]), kind, [], [[1]])
    assert x[0, 0] == real(gain)


@pytest.mark.parametrize(("pole", "message"), [(1 - 1e-8, "unstable"), (1 - 1e-6, "may drift")])
def test_what_float_would_ruin_is_refused(pole, message):
    policy = (
        Policy(Model(1, None, 1, dt=1), [[1 - pole]])
        if message != "unstable"
        else Policy(Model(pole, None, 1, dt=1), [[0]])
    )
    with pytest.raises(InputError, match=f"{message}.*--type double"):
        c_header(policy)
    assert "typedef double obs_real" in c_header(policy, type="double")


def test_a_large_offset_is_warned_of_and_does_not_drift(tmp_path):
    policy = Policy(Model(0.999, None, 1, dt=1, x0=1e5), [[0.001]])
    ys = np.full((20_000, 1), 1e5 + 1)
    with pytest.warns(QnnobsWarning, match="steps of 0.0078"):
        x = in_c(tmp_path, policy, "float", [], ys)
    assert x[-1, 0] == pytest.approx(Observer(policy).run(None, ys)[-1, 0], abs=0.008)
