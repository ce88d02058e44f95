"""Identification on simulated systems, against python-control and closed forms."""

import json
import math
import warnings

import control
import numpy as np
import pytest
from scipy.signal import lfilter

import qnnobs
from benchmarks import rigs
from benchmarks.identify import filtered
from qnnobs.trainer.identify import predictor, summary
from qnnobs.trainer.identify.identification import identified
from tests.support import rms, swing

DT = 0.01
FREQUENCIES = np.geomspace(2, 200, 30)
SPRING = control.c2d(control.ss([[0, 1], [-400, -8]], [[0], [400]], [[1, 0]], 0), DT)


def steps(rng, rows, m=1):
    return np.repeat(rng.normal(size=(rows // 5, m)), 5, axis=0)


def simulated(system, seed=0, rows=1500, feedback=0.0, noise=0.02, shake=0.05):
    """u, y and x, with a shake on the inputs and u = steps - feedback y."""
    rng, (A, B, C, D) = np.random.default_rng(seed), control.ssdata(system)
    u, x = steps(rng, rows, B.shape[1]), np.zeros((rows + 1, len(A)))
    y = noise * rng.normal(size=(rows, len(C)))
    for k in range(rows):
        y[k] += C @ x[k] + D @ u[k]
        u[k] -= feedback * y[k, 0]
        x[k + 1] = A @ x[k] + B @ (u[k] + shake * rng.normal(size=u.shape[1]))
    return u, y, x[:-1]


def random_system(seed):
    """A resonance and up to two lags, in a random basis; with a direct term for odd seeds."""
    rng = np.random.default_rng(seed)
    n, m, p = 2 + seed % 3, 1 + seed // 2 % 2, 2
    A = np.diag([0, 0, -8, -60][:n] * rng.uniform(0.7, 1.3, n))
    A[:2, :2] = rng.uniform(15, 50) * np.array([[-0.2, 1], [-1, -0.2]])
    B, C = (rng.uniform(0.5, 1.5, s) * rng.choice([-1, 1], s) for s in ((n, m), (p, n)))
    system = control.ss(A, 30 * B, C, seed % 2 * rng.normal(size=(p, m)))
    return control.c2d(control.similarity_transform(system, rng.normal(size=(n, n))), DT)


def assert_recovered(model, system, within=0.05):
    found = control.ss(model.A, model.B, model.C, model.D, DT)
    assert model.n == system.nstates
    for pole in np.log(control.poles(system)):
        assert np.abs(np.log(control.poles(found)) - pole).min() < within * abs(pole) + 1e-9
    ours, truth = (each(np.exp(1j * FREQUENCIES * DT)) for each in (found, system))
    assert np.abs(ours - truth).max() < within * np.abs(truth).max()


def write(path, **columns):
    rows = np.column_stack(list(columns.values()))
    lines = (",".join(map(repr, row)).replace("nan", "") for row in rows.tolist())
    path.write_text("\n".join([",".join(columns), *lines]) + "\n", "utf-8")
    return path


@pytest.mark.parametrize("seed", range(6))
def test_random_systems_are_recovered(seed):
    system = random_system(seed)
    u, y, _ = simulated(system, seed)
    with warnings.catch_warnings(action="error"):
        model = qnnobs.identify(qnnobs.Log(u, y), dt=DT)
    assert_recovered(model, system)
    assert model.D.any() == bool(seed % 2)


def test_exact_logs_give_the_exact_model():
    u, y, _ = simulated(SPRING, rows=500, noise=0, shake=0)
    assert_recovered(qnnobs.identify(qnnobs.Log(u, y), dt=DT), SPRING, 1e-4)


def test_an_unstable_plant_under_feedback():
    plant = control.c2d(control.ss([[5, 20], [0, -40]], [[0], [40]], [[1, 0]], 0), DT)
    u, y, _ = simulated(plant, rows=3000, feedback=1.5)
    model = qnnobs.identify(qnnobs.Log(u, y), dt=DT)
    assert_recovered(model, plant)
    assert not model.D.any()


def test_an_integrator_is_exact_so_speed_holds_far_from_the_logs():
    motor = control.c2d(control.ss([[0, 1], [0, -10]], [[0], [100]], [[1, 0]], 0), DT)
    u, y, x = simulated(motor, noise=0.002)
    model = qnnobs.identify(qnnobs.Log(u, y, {"speed": x[:, 1]}), dt=DT)
    assert_recovered(model, motor)
    assert summary.poles(model.A, DT)[0]["kind"] == "integrator"
    u, y, x = simulated(motor, seed=1, noise=0.002)
    speed = filtered(model, model.start, u, y + 1e5)[:, 0]
    assert rms((speed - x[:, 1])[300:]) < 0.05 * x[:, 1].std()


def test_with_no_inputs_the_resonance_is_found():
    _, y, _ = simulated(SPRING, rows=4000, shake=30)
    model = qnnobs.identify(qnnobs.Log(None, y), dt=DT, order=2)
    (pole,) = summary.poles(model.A, DT)
    assert (model.m, pole["frequency"]) == (0, pytest.approx(20 / math.tau, rel=0.05))
    assert pole["damping"] == pytest.approx(0.2, rel=0.25)


def test_a_reference_nears_the_true_kalman_filter_in_any_units():
    rig, gain = rigs.gaussian_rig(500, rows=2000)
    train, test = rig.train, rig.test
    best = filtered(rig.model, gain, test.u, test.y)
    log = qnnobs.Log(1e6 * train.u + 1e8, 1e-7 * train.y - 3e-4, {"x1": 1e4 * train.x[:, -1] + 9})
    model = qnnobs.identify(log, dt=rig.model.dt)
    ours = (filtered(model, model.start, 1e6 * test.u + 1e8, 1e-7 * test.y - 3e-4)[:, 0] - 9) / 1e4
    assert model.states[:2] == ("x1", "x2")
    assert rms((ours - test.x[:, -1])[200:]) < 1.1 * rms((best - test.x)[200:, -1])


def test_the_command_on_broken_logs_with_odd_names(cli, tmp_path):
    logs, name = [], "<b>θ$"
    for seed in range(2):
        u, y, x = simulated(SPRING, seed, rows=900)
        y[np.random.default_rng(seed).random(900) < 0.05] = np.nan
        x[1::2] = np.nan
        time = np.arange(900) * DT
        kept = (time < 3) | ((time > 6) & (np.arange(900) != 700))
        columns = {"time": time, "push": u, name: y, "tach": x[:, 1]}
        logs.append(write(tmp_path / f"{seed}.csv", **{k: v[kept] for k, v in columns.items()}))
    plant, report = tmp_path / "plant.toml", tmp_path / "fit.html"
    words = ["identify", *logs, "--input", "push", "--output", name, "--out", plant]

    done = cli(*words, "--reference", "rate=tach", "--report", report)
    model = qnnobs.Model.load(plant)
    assert_recovered(model, SPRING)
    assert (model.dt, model.states, model.references) == (DT, ("rate", "x1"), {"rate": "tach"})
    assert all(text in done.out for text in ("2 (chosen)", "time constant", "held-out", "3.1"))
    assert plant.read_text("utf-8").startswith("# Identified from")
    page = report.read_text("utf-8")
    assert (page.count("<img"), "<b>" in page, "&lt;b&gt;θ$" in page) == (2, False, True)

    assert "states have no physical meaning" in cli(*words, "--order", 2).out
    facts = json.loads(cli(*words, "--order", 3, "--json").out)
    assert (facts["order"], facts["states"]) == (3, ["x1", "x2", "x3"])
    assert facts["held_out_errors"][-1]["outputs"][name] == pytest.approx(0.023, rel=0.3)


def test_false_readings_and_a_slow_sensor():
    u, y, _ = simulated(SPRING)
    y[1::2], y[[300, 700, 702]] = np.nan, 999
    with pytest.warns(qnnobs.QnnobsWarning, match="3 false reading.*'y1', the first at index 300"):
        model = qnnobs.identify(qnnobs.Log(u, y), dt=DT, order=2)
    assert_recovered(model, SPRING)
    assert not model.D.any()


def test_a_nonlinear_rig_is_pointed_to_equations():
    log = swing(1500, references=["angle"], angle=3.0, amplitude=0.2, damping=0.01)
    with pytest.warns(qnnobs.QnnobsWarning, match="not linear.*equations"):
        qnnobs.identify(log, dt=0.1, order=2)


def test_a_reference_that_nothing_explains_is_named():
    u, y, _ = simulated(SPRING, rows=600)
    log = qnnobs.Log(u, y, {"other": np.random.default_rng(1).normal(size=600)})
    with pytest.warns(qnnobs.QnnobsWarning, match="explains 'other' badly.*equations"):
        qnnobs.identify(log, dt=DT, order=3)


U, Y, X = simulated(SPRING, rows=500)
SINE = np.sin(0.1 * np.arange(500))
NOISE = np.random.default_rng(0).normal(size=(2, 500))


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (qnnobs.Log(U[:60], Y[:60]), {}, "too few rows"),
        (qnnobs.Log(0 * U, Y), {}, "the input 'u1' is constant"),
        (qnnobs.Log(U, 0 * Y + 1), {}, "the output 'y1' is constant"),
        (qnnobs.Log(np.c_[U, 2 * U + 1], Y), {}, "'u2' only repeats the input 'u1'"),
        (qnnobs.Log(U, Y, {"a": X[:, 0], "b": -X[:, 0]}), {}, "'b' only repeats"),
        (qnnobs.Log(SINE.round(3), lfilter([0, 1], [1, -0.9], SINE)), {}, "a single sine"),
        (qnnobs.Log(-2 * Y, Y), {}, "as under feedback alone"),
        (qnnobs.Log(*NOISE), {}, "only noise"),
        (qnnobs.Log(U, np.where(np.arange(500) % 50, np.nan, Y[:, 0])), {}, "'y1' has 10 value"),
        (qnnobs.Log(U, Y, {"a": np.r_[X[:50, 0], np.full(450, np.nan)]}), {}, "check on others"),
        ([qnnobs.Log(U[i : i + 10], Y[i : i + 10]) for i in range(400)], {}, "without a break"),
        (qnnobs.Log(U, Y), {"dt": None}, "Give the sample time"),
        (qnnobs.Log(U, Y), {"order": 2.5}, "whole number from 1 to 32"),
        (qnnobs.Log(U, Y, {"a": X[:, 0], "b": X[:, 1]}), {"order": 1}, "from 2 to 32"),
        (qnnobs.Log(U, Y), {"outputs": []}, "no outputs"),
        (qnnobs.Log(U, Y), {"references": ["a"]}, "must pair states with columns"),
        ([], {}, "no logs"),
    ],
)
def test_what_is_refused(log, options, message):
    with pytest.raises(qnnobs.InputError, match=message):
        qnnobs.identify(log, **{"dt": DT} | options)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--reference", "rate"], "STATE=COLUMN"),
        (["--reference", "a=y", "--reference", "a=u"], "twice"),
        (["--reference", "rate=absent"], "no log has values for the reference 'rate'"),
        (["--input", "absent"], "no column for 'absent'"),
        (["--dt", "0.02"], "sample time is 0.01 s"),
    ],
)
def test_what_the_command_refuses(cli, tmp_path, words, message):
    log = write(tmp_path / "log.csv", time=np.arange(500) * DT, u=U, y=Y)
    done = cli("identify", log, "--output", "y", "--out", tmp_path / "plant.toml", *words)
    assert (done.code, message in done.err) == (2, True)
    assert ("plant file" in done.err) <= ("no plant file yet" in done.err)
    assert not (tmp_path / "plant.toml").exists()


def test_the_slopes_are_those_of_the_errors():
    y = np.where(np.arange(500) % 7 == 3, np.nan, Y[:, 0])
    records = identified(qnnobs.Log(U, y, {"rate": X[:, 1]}), dt=DT, order=2).records
    rng = np.random.default_rng(0)
    shapes = [(2, 2), (2, 1), (1, 2), (1, 1), (1, 2), (2, 1), (1, 1), (1, 1), (1, 1), (2, 1)]
    at = predictor.Predictor(*(0.3 * rng.normal(size=shape) for shape in shapes))
    at = at._replace(G=0 * at.G)
    slopes = np.concatenate([e for _, e, _ in predictor.chunks(at, records, slopes=True)])[:, :, 1:]
    step = 1e-6 * rng.normal(size=slopes.shape[2])
    after, before = (
        predictor.replay(at.with_flat(at.flat() + s), records)[0] for s in (step, -step)
    )
    np.testing.assert_allclose(slopes @ step, np.nan_to_num(after - before) / 2, atol=1e-12)


def test_poles_in_seconds_and_hertz():
    A = control.c2d(control.ss(control.tf([1], np.poly([0, 2, -3 + 4j, -3 - 4j]))), DT).A
    assert [list(pole.values()) for pole in summary.poles(A, DT)] == [
        ["integrator", None, None, None],
        ["grows", pytest.approx(0.5), None, None],
        ["decays", pytest.approx(1 / 3), pytest.approx(5 / math.tau), pytest.approx(0.6)],
    ]
