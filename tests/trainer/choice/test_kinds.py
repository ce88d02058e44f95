"""Training with both kinds of gain, on simulated rigs whose true filter is known."""

import json
import re
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qnnobs
from benchmarks import mobile_rigs as rigs
from benchmarks import nonlinear_rigs
from qnnobs import InputError, Log, Model, QnnobsWarning, train
from tests.support import PAPER_COST, pendulum, rms, swing

pytestmark = pytest.mark.usefixtures("interpreted")
ROBOT, TRACKER, SLOW, LASTING = 8, 1, 6, 3  # seeds


def truth_of(physics, run):
    return dict(zip(physics.model.states, run.x.T, strict=False))


@cache
def trained(seed, referenced=False, rows=2000):
    physics, run, _ = rigs.mobile_rig(seed, rows)
    return train(physics.model, Log(run.u, run.y, truth_of(physics, run) if referenced else {}))


def on_test_run(seed, referenced=False, rows=2000):
    physics, _, test = rigs.mobile_rig(seed, rows)
    return rigs.judged(trained(seed, referenced, rows).policy, physics, test)


def test_a_robot_gets_a_varying_gain_and_says_why():
    result = trained(ROBOT)
    assert (result.policy.gain, result.policy.K) == ("varying", None)
    assert "reveal every state at the operating point" in result.evaluation.gain["why"]
    assert "recovered from" in result.evaluation.recovery
    assert not [text for text in result.evaluation.warnings if "no reference" not in text]
    assert on_test_run(ROBOT)[1].max() < 1.2
    json.dumps(result.evaluation.as_dict(), allow_nan=False)


def test_a_tracker_keeps_the_constant_gain_and_comes_near_the_true_filter():
    assert trained(TRACKER).policy.gain == "constant"
    assert "as good as a varying one" in trained(TRACKER).evaluation.gain["why"]
    assert on_test_run(TRACKER)[1].max() < 1.15


def test_a_slow_sensor_gives_a_true_verdict_and_no_warning(tmp_path, recwarn):
    physics, run, _ = rigs.mobile_rig(SLOW)
    rows = np.c_[0.02 * np.arange(len(run.u)), run.u, run.y]
    np.savetxt(tmp_path / "log.csv", rows, "%.10g", ",", header="time,u1,y1", comments="")
    evaluation = qnnobs.evaluate(trained(SLOW, rows=4000).policy, tmp_path / "log.csv")
    assert trained(SLOW, rows=4000).evaluation.gain["ratio"] > 0.9
    assert physics.every > 5 and evaluation.forecast_ratio < 1.06
    assert not [w for w in recwarn if "missing" in str(w.message)]
    assert on_test_run(SLOW, rows=4000)[1][0] < 1.25


def test_a_smooth_drive_is_not_taken_for_a_drifting_sensor():
    model = Model([[0, 1], [0, 0]], None, [1, 0], dt=0.2, continuous=True)
    position = 0.2 * np.cumsum(8 + 4 * np.sin(np.arange(1500) / 20))
    noisy = position + np.random.default_rng(0).normal(size=1500)
    evaluation = qnnobs.evaluate(
        train(model, Log(None, noisy)).policy, Log(None, noisy, {"x1": position})
    )
    assert evaluation.stages["refined"].state_error["x1"] < 0.75


def test_what_was_assumed_of_a_lasting_error_is_said_and_a_stated_noise_settles_it():
    physics, run, _ = rigs.mobile_rig(LASTING)
    white, lasting = physics.deviations[2][0], run.x[:, 2].std()
    model, log = physics.model, Log(run.u, run.y)
    smooth = Log(run.u, run.y - (run.y - run.x[:, :1] - run.x[:, 2:]) * 0.9)
    with pytest.warns(QnnobsWarning, match=r"cannot tell a drifting sensor.*\[noise\], as in y1 ="):
        sensor = train(
            model, Log(smooth.u, np.convolve(smooth.y[:, 0], np.ones(9) / 9, "same"))
        ).evaluation.sensors["y1"]
    assert sensor["residual"] > 0.7 * lasting > 5 * sensor["white_noise"]
    for stated in (white, lasting):
        result = train(model.replace(noise={"y1": stated}), log)
        assert result.evaluation.sensors["y1"]["residual"] == pytest.approx(stated, rel=0.6)
        assert result.policy.training["variances"]["outputs"] == pytest.approx([stated**2])
        assert "drifting" not in str(result.evaluation.warnings)


def test_a_state_that_is_never_revealed_is_carried_and_named():
    rng, speed = np.random.default_rng(0), np.sin(np.arange(1001) / 50)
    model = Model(
        dt=0.1,
        inputs=["push"],
        derivatives={"way": "speed", "speed": "push"},
        measurements={"wheel": "speed"},
    )
    log = Log(
        np.diff(speed) / 0.1 + 0.01 * rng.normal(size=1000),
        speed[:-1] + 0.01 * rng.normal(size=1000),
    )
    with pytest.warns(QnnobsWarning, match="never reveal 'way', so"):
        policy = train(model, log).policy
    way = qnnobs.smooth(policy, log)[:, 0]
    assert rms(way - way[0] - 5 * (1 - np.cos(np.arange(1000) / 50))) < 0.05
    with pytest.raises(InputError, match=r"'way' may not. Leave out --gain constant"):
        train(model, log, gain="constant")


def test_a_robot_at_rest_does_not_reveal_its_heading():
    fixes = np.random.default_rng(0).normal(size=(500, 2))
    with pytest.warns(QnnobsWarning, match="never reveal 'heading', so"):
        assert train(rigs.robot_model(), Log(np.zeros((500, 2)), fixes)).policy.gain == "varying"


def test_a_constant_gain_that_loses_the_heading_is_refused_or_claims_no_recovery():
    def constant(seed):
        physics, run, _ = rigs.mobile_rig(seed, 1000)
        moving, log = physics.model.replace(u0=[1, 0]), Log(run.u, run.y)
        assert train(moving, log).policy.gain == "varying"
        return train(moving, log, gain="constant").evaluation

    with pytest.raises(qnnobs.RunError, match="Leave out --gain constant"):
        constant(ROBOT)
    evaluation = constant(20)
    assert evaluation.recovery is None and "do not follow" in str(evaluation.warnings)


def test_a_varying_gain_may_be_asked_for_and_keeps_the_constant_one(tmp_path):
    result = train(pendulum(), swing(), gain="varying")
    result.policy.save(tmp_path / "p.json")
    again = qnnobs.Policy.load(tmp_path / "p.json")
    assert (json.loads((tmp_path / "p.json").read_text())["format"], again.hash) == (
        3,
        result.policy.hash,
    )
    assert list(qnnobs.evaluate(again, swing(seed=1)).stages)[-2:] == ["refined", "varying"]
    with pytest.warns(
        QnnobsWarning, match=f"{result.evaluation.gain['ratio']:.2f} times the varying"
    ):
        assert "int16_t" in qnnobs.c_header(again, type="fixed")


@pytest.mark.parametrize("referenced", [False, True])
@pytest.mark.parametrize("seed", [TRACKER, SLOW])
def test_one_figure_chooses_the_gain_and_gives_the_verdict(seed, referenced):
    evaluation = trained(seed, referenced).evaluation
    kind, ratio = evaluation.gain["kind"], evaluation.gain["ratio"]
    assert (kind == "constant") == (ratio <= 1.05) and "Worse" not in evaluation.verdict
    assert (
        f"{ratio:.2f} times its error" if kind == "constant" else "itself"
    ) in evaluation.verdict


def test_the_stage_that_made_a_gain_gets_the_credit():
    assert (
        "starting gain, which learning did not improve" in trained(TRACKER).evaluation.gain["why"]
    )
    for method, maker in (("plain", "policy iteration made"), ("refined", "Refinement made")):
        evaluation = train(pendulum(**PAPER_COST), swing(), method=method).evaluation
        assert maker in evaluation.gain["why"]


def test_the_varying_gain_is_the_same_if_no_constant_one_passes(monkeypatch):
    physics, run, _ = rigs.mobile_rig(TRACKER, 1000)
    both = train(physics.model, Log(run.u, run.y), gain="varying").policy
    monkeypatch.setattr("qnnobs.trainer.choice.contest._follows", lambda *_: False)
    alone = train(physics.model, Log(run.u, run.y), gain="varying").policy
    assert both.K is not None and alone.K is None
    np.testing.assert_equal(alone.variances, both.variances)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (pendulum(), {"gain": "varing"}, "Did you mean 'varying'"),
        (pendulum(), {"gain": "varying", "method": "plain"}, "not go with --method plain"),
        (pendulum(**PAPER_COST), {"gain": "varying"}, "not go with Q and R"),
        (pendulum().replace(A=np.diag([1.1, 0.5])), {}, "unstable in 'angle'"),
    ],
)
def test_what_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        train(model, swing(), **options)


def test_an_unstable_plants_parameters_lie_within_their_deviations():
    rig = nonlinear_rigs.balanced_rig(0, 1000)
    result = train(rig.model, Log(rig.train.u, rig.train.y))
    k = result.evaluation.parameters["k"]
    assert max(nonlinear_rigs.parameter_misses(rig, result)) < 3
    assert k.uncertainty < 0.05 * k.value
    assert "times as large as your guesses" not in " ".join(result.evaluation.warnings)


def test_a_hidden_state_that_rests_on_vague_parameters_is_named():
    rig = nonlinear_rigs.nonlinear_rig(514)  # two tanks
    with pytest.warns(QnnobsWarning, match="uncertainty may put 'upper' out") as said:
        train(rig.model, Log(rig.train.u, rig.train.y))
    assert not [w for w in said if "'lower' out" in str(w.message)]


def test_a_tank_that_runs_empty_does_not_stall_the_fit():
    rig = nonlinear_rigs.nonlinear_rig(46)
    found = train(rig.model, Log(rig.train.u, rig.train.y)).evaluation.parameters
    assert rig.train.x[:, 0].min() < 0.002
    for name, truth in rig.physics.parameters.items():
        assert found[name].value == pytest.approx(truth, rel=0.02)


def test_a_constant_gain_that_settles_slowly_is_said_to():
    physics, run, _ = rigs.mobile_rig(203)
    with pytest.warns(QnnobsWarning, match="to forget a wrong start.*--gain varying"):
        assert train(physics.model, Log(run.u, run.y)).policy.gain == "constant"


@pytest.mark.parametrize("seed", [ROBOT, TRACKER])
def test_with_a_reference_two_deviations_hold_most_errors(seed):
    assert all(trained(seed, True).policy.error_bars.calibrated)
    assert all(0.85 < share < 0.995 for share in on_test_run(seed, True)[0].coverage.values())


@pytest.mark.parametrize("seed", [ROBOT, TRACKER])
def test_replay_gives_the_runtimes_deviations_and_the_smoother(cli, tmp_path, seed):
    (physics, _, test), policy = rigs.mobile_rig(seed, 2000), trained(seed).policy
    model, (path, log, out) = physics.model, (tmp_path / name for name in ("p.json", "a", "b"))
    policy.save(path)
    rows = np.c_[model.dt * np.arange(2000), test.u, test.y]
    np.savetxt(
        log,
        rows,
        "%.17g",
        ",",
        header=",".join(["time", *model.inputs, *model.outputs]),
        comments="",
    )

    def replayed(*options):
        done = cli("replay", path, log, "--out", out, "--deviation", *options)
        assert "own opinion, and may be far too small" in done.err
        table = np.genfromtxt(out, delimiter=",", names=True)
        return [
            np.column_stack([table[name + end] for name in model.states]) for end in ("", "_sd")
        ]

    observer, expected = qnnobs.Observer(policy), []
    observer.start(test.y[0])
    for u, y in zip(test.u, test.y, strict=True):
        expected.append((observer.deviation, observer.update(y), observer.deviation))
        observer.predict(u)
    before, now, after = np.swapaxes(expected, 0, 1)
    np.testing.assert_allclose(replayed("--current"), [now, after], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(replayed()[1], before, rtol=1e-6)
    assert 0.5 < observer.surprise < 2

    smoothed, narrower = replayed("--smooth")
    np.testing.assert_allclose(smoothed, qnnobs.smooth(policy, log), rtol=1e-6, atol=1e-9)
    assert (
        rigs.state_error(physics, smoothed, test) < 0.8 * rigs.state_error(physics, now, test)
    ).all()
    assert (narrower[:-50] < after[:-50]).all()


def test_an_older_policy_has_no_smoother_or_error_bars(cli, policy, tmp_path):
    cli("simulate", "pendulum", "--out", log := tmp_path / "log.csv")
    for option in ("--smooth", "--deviation"):
        done = cli("replay", policy, log, "--out", tmp_path / "x.csv", option)
        assert (done.code, "Train it again" in done.err) == (2, True)
    for name in ("deviation", "surprise"):
        with pytest.raises(InputError, match="Train it again"):
            getattr(qnnobs.Observer(qnnobs.Policy.load(policy)), name)


def test_the_report_of_a_varying_gain(tmp_path):
    on_test_run(ROBOT)[0].write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "The gain is varying" in page and "own opinion" in page and "Poles" not in page


TERMS = [
    "0",
    "{b}",
    "u",
    "u - {b}",
    "-k*{a} + {b}",
    "k*{a} + u",
    "-k*sin({a}) + u",
    "{b}*cos({a})",
    "-{a}*abs({a}) + u",
]
SENSORS = ["{a}", "{a} + {b}", "sin({a})", "{a}^2 + {b}", "sqrt({a}^2 + {b}^2 + 1)", "k*{a} + u"]


@settings(max_examples=15)
@given(st.integers(0, 2**32))
def test_any_model_and_log_ends_in_a_finite_policy_or_a_clear_error(seed):
    rng = np.random.default_rng(seed)
    states, rows = list("abc")[: rng.integers(1, 4)], int(rng.choice([40, 120, 400]))

    def formula(forms, own):
        return rng.choice(forms).format(a=own, b=rng.choice(states))

    derivatives = {name: formula(TERMS, name) for name in states}
    measurements = {
        f"y{i}": formula(SENSORS, rng.choice(states)) for i in range(rng.integers(1, 3))
    }
    guessed = "k" in "".join([*derivatives.values(), *measurements.values()])
    numbers = {"parameters" if guessed else "constants": {"k": rng.uniform(0.1, 3)}}
    model = Model(
        dt=0.05, inputs=["u"], derivatives=derivatives, measurements=measurements, **numbers
    )

    u, x = rigs.wander(rng, rows, 0.9)[:, None] * (rng.random() < 0.8), [rng.normal(size=model.n)]
    for push in u[:-1]:
        x.append(model.equations.advance(x[-1], push).clip(-1e3, 1e3))
    y = model.equations.measure(np.array(x), u) + 10 ** rng.uniform(-6, 0) * rng.normal(
        size=(rows, model.p)
    )
    pattern = [
        np.zeros(y.shape),
        rng.random(y.shape) < 0.5,
        np.arange(rows)[:, None] % rng.integers(2, 9, model.p),
    ]
    y[pattern[rng.integers(3)] > 0] = np.nan
    truth = {"a": np.array(x)[:, 0]} if rng.random() < 0.3 else {}
    gain = rng.choice(["auto", "auto", "varying", "constant"])
    try:
        result = train(model, Log(u, y, truth), gain=gain)
    except qnnobs.QnnobsError as error:
        assert "broke down" not in str(error) and ". " in str(error)
        assert gain == "constant" or re.search("too few rows|is constant|unstable in", str(error))
    else:
        json.dumps([result.evaluation.as_dict(), result.policy.training], allow_nan=False)
        assert np.isfinite(qnnobs.smooth(result.policy, Log(u, y))).all()
