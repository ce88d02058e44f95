"""The fixed-point header: compiled, against the exact observer and against export's own trials."""

import re
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from qnnobs import InputError, Log, Model, Observer, Policy, QnnobsWarning, c_header, train
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.gate import Gate
from qnnobs.runtime.policy.prior import Prior
from qnnobs.trainer.export.fixed.c_source import fixed_header
from qnnobs.trainer.export.fixed.choice import choose
from qnnobs.trainer.export.fixed.conversion import counts_of
from qnnobs.trainer.export.fixed.machine import Machine
from qnnobs.trainer.export.fixed.sums import largest
from tests.support import (
    PAPER_K,
    both_estimates,
    kalman_update,
    pendulum,
    random_policy,
    random_signals,
    rms,
    run,
    shaft,
    swing,
    swinging,
)
from tests.trainer.export.compiled import STRICT

DRIVER = Path(__file__).with_name("fixed_driver.c")
STEP, HALVES, START, RESET, RESET_TO = range(5)
SANITISED = ["-O1", "-fsanitize=undefined", "-fno-sanitize-recover=all"]
TRACKING = [0.1, 5.0]
PAPER = Policy(pendulum(), PAPER_K)
SWINGS = {"torque": 5, "gyro": 8}


def full(noise):
    """Two inputs and outputs, three states, window 3, and every offset."""
    policy = random_policy(0, 3, 2, 2, 3)
    prior = Prior([1, 0, -1], np.eye(3) + 0.5, [noise**2] * 2)
    return Policy(policy.model, policy.K, prior=prior), dict.fromkeys(["u1", "u2", "y1", "y2"], 8)


def chain():
    """Four integrators in a row, which limits trap in a cycle."""
    model = Model(np.eye(4, k=1), None, [1, 0, 0, 0], dt=0.1, continuous=True)
    gain = model.A @ kalman_update(model)[0]
    return Policy(model, gain), {"x1": 40, "x2": 4, "x3": 4, "x4": 40}


CASES = {
    "paper": lambda: (PAPER, SWINGS),
    "full": lambda: full(0.5),
    "full, wide": lambda: full(1e-3),
    "chain": chain,
    "wrapped": lambda: (
        Policy(shaft(360, x0=[180, 0]), TRACKING, gate=Gate([9], 3)),
        {"rate": 2e4},
    ),
    "wrapped, wide": lambda: (
        Policy(shaft(7), TRACKING, gate=Gate([0.2], 3), prior=Prior([0, 0], np.eye(2), [1e-10])),
        {"rate": 400},
    ),
}


@cache
def chosen(case):
    return choose(*CASES[case]())


def in_c(folder, choice, us, ys, verbs=STEP, xs=0, uno=False):
    """x[k|k] and x[k+1] in counts, and the rejections so far."""
    n, gated = choice.design.policy.model.n, ["-DGATED"] * bool(choice.design.gate)
    rows = np.c_[np.broadcast_to(verbs, len(ys)), us, ys, np.broadcast_to(xs, (len(ys), n))]
    (folder / "obs.h").write_text(fixed_header(choice, "obs"), "ascii")
    (folder / "samples.inc").write_text(
        "".join(f"{{{str(row)[1:-1]}}},\n" for row in rows.tolist())
    )
    if uno:
        run("avr-gcc", "-mmcu=atmega328p", "-std=gnu99", "-Os", *gated, "-I.", DRIVER, cwd=folder)
        command = ["simavr", "-m", "atmega328p", "-f", "16000000", "a.out"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
        printed = done.stderr
    else:
        run("gcc", "-std=c99", *STRICT, *SANITISED, *gated, "-I.", DRIVER, cwd=folder)
        printed = run(folder / "a.out")
    return np.hsplit(np.array(re.findall(r"(-?\d+)\.", printed), int).reshape(len(ys), -1), [n, -1])


def estimates(folder, choice, us, ys, first=RESET):
    """x[k|k] and x[k+1] in the states' units, for signals in theirs."""
    verbs = np.append(first, np.arange(1, len(ys)) % 2)
    *found, rejected = in_c(folder, choice, *counts_of(choice.design, np.c_[us, ys]), verbs)
    return np.array(found) / choice.design.split(choice.design.scales)[2], rejected[-1, 0]


def wild_script(design, rows):
    """Every verb, with words that are extreme, missing, random or small."""
    rng, top, model = np.random.default_rng(0), largest(design.bits), design.policy.model
    shape = (rows, len(design.scales))
    extreme = np.repeat(rng.choice([-top - 1, -top, top], shape), 3, axis=0)[:rows]
    sizes = np.repeat(rng.choice([0, 1, 30, 1000], rows), 10)[:rows, None]
    words = np.where(sizes, rng.integers(-top, top, shape) // np.maximum(sizes, 1), extreme)
    words[:, model.m : -model.n][rng.random((rows, model.p)) < 0.1] = -top - 1
    verbs = np.append(RESET, rng.choice(5, rows - 1, p=[0.45, 0.45, 0.05, 0.01, 0.04]))
    return verbs, *design.split(words)


def simulated(design, verbs, us, ys, xs):
    machine, results = Machine(design), []
    for verb, u, y, x in zip(verbs, us[:, None], ys[:, None], xs[:, None], strict=True):
        if verb == START:
            machine.start(u, y)
        elif verb > START:
            machine.reset(x if verb == RESET_TO else None)
        results.append(np.hstack([*machine.step(u, y), machine.rejected[:, :1]])[0])
    return np.array(results)


def test_the_cases_cover_both_widths_and_both_ways_to_recover():
    assert {case: chosen(case).design.bits for case in CASES} == {
        case: 32 if "wide" in case else 16 for case in CASES
    }
    assert chosen("chain").design.restarts
    assert not chosen("full").design.restarts


@pytest.mark.parametrize("uno", [False, True], ids=["sanitised", "uno"])
@pytest.mark.parametrize("case", CASES)
def test_export_simulates_the_header_exactly_whatever_the_signals(require, tmp_path, case, uno):
    require(*["avr-gcc", "simavr"] * uno)
    choice = chosen(case)
    verbs, us, ys, xs = wild_script(choice.design, 100 if uno else 1500)
    found = np.hstack(in_c(tmp_path, choice, us, ys, verbs, xs, uno))
    np.testing.assert_array_equal(found, simulated(choice.design, verbs, us, ys, xs))
    assert found.min() >= -largest(choice.design.bits)  # an estimate is never "missing"


@pytest.mark.parametrize("seed", range(12))
def test_no_sum_can_overflow(seed):
    policy = random_policy(seed, 1 + seed % 5, seed % 3, 1 + seed % 2, 1 + seed % 3)
    model, rng = policy.model, np.random.default_rng(seed)
    ranges = {name: 10 ** rng.uniform(1, 3) for name in model.inputs + model.outputs}
    design = choose(policy, ranges).design
    word = 2 ** (design.bits - 1)

    def most(sums):
        assert np.abs(sums.factor).max() < word
        products = np.abs(sums.factor).astype(object) * word >> sums.shift.astype(object)
        return (products + 1).sum(axis=1) + np.abs(sums.constant).astype(object)

    state = word * 2 ** design.fraction.astype(object)
    totals = [state + most(design.drift) + most(design.K), state + most(design.M)]
    totals += [word + most(sums) for sums in (design.errors, *design.starts.values())]
    assert max(map(max, totals)) < 2 * word**2


@pytest.mark.parametrize("case", ["paper", "full", "full, wide"])
def test_it_follows_the_equations_as_closely_as_it_reports(tmp_path, case):
    choice = chosen(case)
    policy = choice.design.policy
    us, ys = (signals / 2 for signals in random_signals(policy))
    misses = estimates(tmp_path, choice, us, ys)[0] - both_estimates(policy, us, ys)
    assert (rms(np.vstack(misses)) < 3 * choice.error).all()
    assert (rms(np.vstack(misses)) > choice.error / 10).all()


@pytest.mark.parametrize("y", [[1, 2], [np.nan, 2], [1, np.nan], [np.nan, np.nan]])
def test_start_gives_the_likeliest_state(y):
    design = chosen("full, wide").design
    observer, machine = Observer(design.policy), Machine(design)
    observer.start(y, [1, -1])
    machine.start(*counts_of(design, np.array([[1, -1, *y]])))
    np.testing.assert_allclose(machine.x[0] / design.scales[-3:], observer.x, atol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_it_recovers_after_saturating(tmp_path, case):
    choice = chosen(case)
    design, model, calm = choice.design, choice.design.policy.model, 1200
    _, us, ys, _ = wild_script(design, 200)
    still = counts_of(design, np.tile(np.append(model.u0, model.y0), (calm, 1)))
    us, ys = np.vstack([us, still[0]]), np.vstack([ys, still[1]])
    top = largest(design.bits)
    found = in_c(tmp_path, choice, us, ys, np.append(RESET_TO, [STEP] * (len(ys) - 1)), top)[1]
    miss = shortest(found[-1] / design.scales[-model.n :] - model.x0, model.state_periods)
    assert (np.abs(miss) < np.maximum(choice.noise, 3 * choice.error)).all()


def test_an_estimate_beyond_its_range_stays_at_the_limit(tmp_path):
    choice = choose(Policy(Model(0.9, 1, 1, dt=1), [[0.05]]), {"u1": 8, "x1": 8})
    for sign in (1, -1):
        (_, following), _ = estimates(tmp_path, choice, [7 * sign] * 50, [100 * sign] * 50)
        np.testing.assert_allclose(following[2:], 8 * sign, rtol=1e-4)


@pytest.mark.parametrize("case", ["wrapped", "wrapped, wide"])
def test_wrapping_and_the_gate_act_as_in_python(tmp_path, case):
    choice = chosen(case)
    policy = choice.design.policy
    period, x0 = policy.model.state_periods[0], policy.model.x0[0]
    turns = 3 * (1 - np.cos(np.arange(2000) * 2e-3))
    turns[900:] += 0.2  # a real jump
    turns[[300, 301, 1500]] += 0.3  # false readings
    turns[::37] = np.nan
    ys, observer = turns * period % period, Observer(policy)
    expected = observer.run(None, ys, current=True)
    (now, _), rejected = estimates(tmp_path, choice, np.empty((2000, 0)), ys)
    assert rejected == observer.rejected[0] >= 6
    assert (rms(shortest(now - expected, policy.model.state_periods)) < 3 * choice.error).all()
    assert 0.49 * period < np.abs(now[:, 0] - x0).max() <= period / 2


def test_scales_come_from_training_with_room_for_three_times_as_much(tmp_path):
    choice = choose(train(pendulum(), swing(1500, amplitude=0.3)).policy)
    policy, log = choice.design.policy, swing(1500, ["angle", "rate"], amplitude=0.9, seed=7)
    truth = np.column_stack(list(log.references.values()))
    exact = Observer(policy).run(log.u, log.y, current=True)
    (now, _), _ = estimates(tmp_path, choice, log.u, log.y)
    assert choice.design.bits == 16
    assert (rms((now - truth)[100:]) < 1.05 * rms((exact - truth)[100:])).all()


def test_a_shaft_may_be_anywhere_on_another_day(tmp_path):
    time, rng = np.arange(3000) * 1e-3, np.random.default_rng(0)
    angle, rate = np.sin(5 * time), 5 * np.cos(5 * time)
    policy = train(shaft(), Log(None, angle + rng.normal(0, 2e-3, 3000)), window=1).policy
    choice, ys = choose(policy), angle + rng.normal(0, 2e-3, 3000)
    assert "nothing pulls 'angle' back" in choice.why_wide
    exact = Observer(policy).run(None, ys, current=True)
    for first in (START, RESET):
        (now, _), _ = estimates(tmp_path, choice, np.empty((3000, 0)), ys + 2000, first)
        errors = [rms((x - np.c_[angle, rate])[2000:]) for x in (now - [2000, 0], exact)]
        assert (errors[0] < 1.05 * errors[1]).all()
    assert choose(policy, {"angle": 2}).design.bits == 16
    with pytest.warns(QnnobsWarning, match="'angle' reached 1.* beyond its given range of 0.9"):
        choose(policy, {"angle": 0.9})
    turning = Prior([0, 10], np.eye(2), [4e-6])
    with pytest.warns(QnnobsWarning, match="'angle' ran one way"):
        choose(Policy(shaft(), policy.K, training=policy.training, prior=turning))


def test_the_header_states_its_scales_and_holds_no_float(require, tmp_path):
    require("arm-none-eabi-gcc")
    for prefix, case in (("a", "wrapped"), ("b", "chain"), ("c", "full, wide")):
        (tmp_path / f"{prefix}.h").write_text(fixed_header(chosen(case), prefix))
    calls = (
        "{0}_start(s, x, x); {0}_update(s, x, x, x); {0}_predict(s, x, x); {0}_step(s, x, x, x);"
    )
    (tmp_path / "all.c").write_text(
        "".join(
            f'#include "{p}.h"\nvoid {p}({p}_state *s, {p}_real *x) {{ {calls.format(p)} }}\n'
            for p in "abc"
        )
    )
    chip = ["-mcpu=cortex-m0plus", "-mthumb", "-ffreestanding"]
    run("arm-none-eabi-gcc", *chip, *STRICT, "-std=c99", "-c", "all.c", cwd=tmp_path)
    assert run("arm-none-eabi-nm", "-uj", "all.o", cwd=tmp_path).split() == ["__aeabi_lmul"]
    run("g++", "-std=c++11", *STRICT, "-x", "c++", "-fsyntax-only", "all.c", cwd=tmp_path)
    header = c_header(PAPER, type="fixed", ranges=SWINGS | {"angle": 3.2})
    assert "#define obs_Y_SCALES {4096.0}\n#define obs_X_SCALES {8192.0, 4096.0}" in header


FAR = Policy(Model(0.5, None, 1, dt=1, x0=1e12), [[0.1]], prior=Prior([1e12], [[1]], [1e-2]))
BARELY_STABLE = Policy(Model([[0, 1 - 1e-11], [-1, 0]], None, [1, 0], dt=1), [0, 0])


@pytest.mark.parametrize(
    ("policy", "ranges", "message"),
    [
        (Policy(swinging(), [-0.02, 0.3]), SWINGS, "has equations. Export with --type float"),
        (PAPER, None, "no training record.*--range torque=SIZE --range gyro=SIZE"),
        (PAPER, {"torque": 1, "giro": 1}, "'giro', which is not among torque, gyro, angle, rate"),
        *((PAPER, SWINGS | {"gyro": bad}, "one number above 0") for bad in (0, np.nan, (1, 2))),
        (PAPER, SWINGS | {"gyro": "8"}, "real numbers"),
        (Policy(shaft(7), TRACKING), {"angle": 4}, "its period sets its range"),
        (FAR, {"y1": 1e12 + 9}, "even with 32-bit words, rounding is too coarse"),
        (BARELY_STABLE, {"y1": 1, "x2": 1}, "even with 32-bit words, the rounded .* is unstable"),
        (Policy(pendulum(), PAPER_K, gate=Gate([1e-12], 3)), SWINGS, "for the gate's threshold"),
    ],
)
def test_refusals_give_the_cause_and_the_remedy(policy, ranges, message):
    with pytest.raises(InputError, match=message):
        c_header(policy, type="fixed", ranges=ranges)


def test_only_fixed_point_takes_ranges():
    with pytest.raises(InputError, match="Add --type fixed"):
        c_header(PAPER, ranges=SWINGS)


def test_the_command_reports_scales_and_error(cli, policy, tmp_path):
    export = ["export", policy, "--out", tmp_path / "o.h", "--type", "fixed", "--range", "torque=5"]
    for wrong, message in (("gyro", "gyro=35"), ("gyro=-8:8", "gyro=35"), ("torque=1", "twice")):
        done = cli(*export, "--range", wrong)
        assert (done.code, message in done.err, (tmp_path / "o.h").exists()) == (2, True, False)
    done = cli(*export, "--range", "gyro = 8")
    assert re.search(r"(?s)rate +4096 +8 +0.000\d+\n.*16-bit integer", done.out)
    assert (tmp_path / "o.h").read_text() == c_header(PAPER, type="fixed", ranges=SWINGS)
