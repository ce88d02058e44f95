import json

import cvxpy
import numpy as np
import pytest

import qnnobs
from benchmarks import rigs
from qnnobs import InputError, Log, QnnobsWarning, train
from qnnobs.trainer.qnn.sdp import Program
from tests.support import PAPER_COST, linear_log, pendulum, recursion, rms, swing


def output_error(policy, log):
    x = qnnobs.Observer(policy).run(log.u, log.y)
    return rms((log.y - x @ policy.model.C.T)[100:])


def test_default_training_solves_an_sdp_through_scs(monkeypatch):
    solved, solve = [], cvxpy.Problem.solve

    def spy(problem, **options):
        solve(problem, **options)
        solved.append(
            (problem.solver_stats.solver_name, sum(v.is_psd() for v in problem.variables()))
        )

    monkeypatch.setattr(cvxpy.Problem, "solve", spy)
    policy = train(pendulum(), swing()).policy
    assert set(solved) == {("SCS", 2), ("SCS", 1)}
    assert solved[-1] == ("SCS", 1)  # the stored H has no negative part
    assert policy.H.shape == (3 * policy.window,) * 2


@pytest.mark.parametrize("seed", [3, 6])
def test_the_same_seed_gives_the_same_bytes(tmp_path, seed):
    rig = rigs.random_rig(seed)
    log = Log(rig.train.u, rig.train.y)
    train(rig.model, log).policy.save(tmp_path / "a")
    train(rig.model, log).policy.save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


@pytest.mark.parametrize("seed", [0, 2, 3, 5])
def test_other_units_give_the_same_observer(seed):
    rig, rng = rigs.random_rig(seed), np.random.default_rng(seed)
    m, (u, y) = rig.model, (rig.train.u, rig.train.y)
    sx, su, sy = (rng.choice([57.3, 1000, 0.001], size) for size in (m.n, m.m, m.p))
    restated = m.replace(
        A=m.A * sx[:, None] / sx, B=m.B * sx[:, None] / su, C=m.C * sy[:, None] / sx
    )
    x = qnnobs.Observer(train(m, Log(u, y)).policy).run(u, y)
    other = qnnobs.Observer(train(restated, Log(u * su, y * sy)).policy).run(u * su, y * sy)
    assert (rms(other / sx - x) < 1e-5 * rms(x)).all()


def test_what_is_given_is_obeyed():
    model = pendulum(**PAPER_COST, start=[-0.3, 1.1])
    policy = train(model, swing(), window=3, method="guarded").policy
    record = policy.training
    assert (policy.window, record["Q"], record["R"]) == (3, [[10]], [[1, 0], [0, 1]])
    assert (record["settings"]["gamma"], record["baselines"]["start"]) == (0.6, [[-0.3], [1.1]])
    faint, strong = (
        train(model, swing(), method="plain", probing=size).policy.K for size in (0.2, 200)
    )
    ideal = qnnobs.closed_form(model).K
    assert np.abs(strong - ideal).max() < 0.01 < np.abs(faint - ideal).max()


def test_when_learning_does_not_help_the_starting_gain_is_returned():
    rig, gain = rigs.gaussian_rig(4)
    result = train(rig.model.replace(start=gain), Log(rig.train.u, rig.train.y))
    assert result.evaluation.verdict.startswith("Learning did not help")
    ours, start = (
        recursion(p, rig.test.u[:200], rig.test.y[:200])
        for p in (result.policy, qnnobs.Policy(rig.model, gain))
    )
    np.testing.assert_allclose(ours, start, atol=1e-12)


def test_exact_data_train_without_trouble():
    log = linear_log(pendulum(), 300, np.random.default_rng(0))
    assert output_error(train(pendulum(), log).policy, log) < 1e-6


def test_a_start_far_from_rest_does_not_steer_the_fit():
    rig, _ = rigs.gaussian_rig(3)
    m, log = rig.model, rig.train
    x, transient = 100 * np.linalg.pinv(m.C).sum(axis=1) + 50 * log.x.std(axis=0), []
    for _ in log.y:
        transient.append(m.C @ x)
        x = m.A @ x
    calm, far = (train(m, Log(log.u, log.y + extra)).policy for extra in (0, np.array(transient)))
    np.testing.assert_allclose(output_error(far, rig.test), output_error(calm, rig.test), rtol=0.01)


def test_missing_samples_do_not_steer_the_fit():
    log, unseen = swing(2000), swing(2000, seed=1)
    holed = log.y.copy()
    holed[np.random.default_rng(0).random(2000) < 0.03] = holed[200:260] = np.nan
    whole, gappy = (train(pendulum(), Log(log.u, y), window=2).policy for y in (log.y, holed))
    assert output_error(gappy, unseen) < 1.05 * output_error(whole, unseen)


def test_a_second_sensor_in_every_fifth_row():
    model = pendulum(C=[[0, 1], [1, 0]], outputs=["gyro", "camera"])
    log = swing(2000, references=["angle"])
    y = np.column_stack([log.y, np.where(np.arange(2000) % 5, np.nan, log.references["angle"])])
    result = train(model, Log(log.u, y))
    assert qnnobs.evaluate(result.policy, Log(log.u, y, log.references)).state_ratio < 1.1
    assert (output_error(result.policy, Log(log.u, y)) < 0.1).all()


def test_a_long_log_is_fitted_in_excerpts_and_says_so():
    evaluation = train(pendulum(), swing(4000), max_rows=1000).evaluation
    assert "used 1,000 of the 4,000 rows" in evaluation.basis


def test_a_failing_solver_stops_plain_but_not_refined(monkeypatch):
    monkeypatch.setattr(Program, "_attempts", lambda self: [{"solver": "SCS", "max_iters": 1}])
    with pytest.raises(qnnobs.RunError, match="scs stopped"):
        train(pendulum(), swing(), method="plain")
    with pytest.warns(QnnobsWarning, match="stopped early"):
        assert train(pendulum(**PAPER_COST), swing()).evaluation.ratio < 1


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (swing(20), {}, "too few rows: 20"),
        (swing(100), {"window": 8}, "needs 308"),
        (Log(np.zeros(300), np.full(300, 3.0)), {}, "too little excitation.*drive its inputs"),
        (Log(np.zeros((1, 300)), np.ones((1, 300))), {}, "Transpose"),
        (Log(np.zeros(300), np.full(300, np.nan)), {}, "too few rows"),
        (Log(swing().u, swing().y, {"angel": swing().y}), {}, "Did you mean 'angle'"),
        ([], {}, "no logs"),
        ((swing().u, swing().y), {}, r"qnnobs\.Log"),
        (swing(), {"method": "refine"}, "Did you mean 'refined'"),
        (swing(), {"window": 0}, "1 or more"),
        (swing(), {"window": 10**9}, "from 1 to 32"),
        (swing(), {"window": 1, "method": "plain"}, "Use 2 or more"),
        (swing(), {"probing": 0}, "above zero"),
        (swing(), {"horizon": 0}, "1 or more"),
        (swing(), {"horizon": 10**6}, "limit is 10000"),
        (swing(), {"gate": "on"}, "True, False or None"),
    ],
)
def test_bad_input(log, options, message):
    with pytest.raises(InputError, match=message):
        train(pendulum(), log, **options)


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (swing(), "no reference for 'angle'"),
        (swing(input="none"), "'torque' never changes"),
        (swing(angle=0, amplitude=0.001, noise=0.1), "barely rises above its noise"),
    ],
)
def test_warnings(log, message):
    with pytest.warns(QnnobsWarning, match=message):
        evaluation = train(pendulum(), log).evaluation
    assert message in json.dumps(evaluation.as_dict()["warnings"])
