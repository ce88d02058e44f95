"""Training on equations, with simulated rigs whose true numbers are known."""

import json

import numpy as np
import pytest

import qnnobs
from benchmarks import nonlinear_rigs
from examples import make_log
from qnnobs import Log, Model, QnnobsWarning, train
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.kalman import likeliest
from tests.support import PAPER_COST, current_estimates, rms, swing

pytestmark = pytest.mark.usefixtures("interpreted")


def guessed(k=8, c=0.2, b=1.2, **settings):
    return Model(
        dt=0.1,
        inputs=["torque"],
        derivatives={"angle": "rate", "rate": "-k*sin(angle) - c*rate + b*torque"},
        measurements={"gyro": "rate"},
        parameters={"k": k, "c": c, "b": b},
        **settings,
    )


def angle_error(policy):
    unseen = swing(references=["angle"], angle=2.5, seed=7)
    error = current_estimates(policy, unseen)[100:, 0] - unseen.references["angle"][100:]
    return rms(shortest(error[:, None], policy.model.state_periods[:1]))[0]


@pytest.mark.parametrize("guess", [{"k": 7}, {"k": 13, "c": 0}])
def test_parameters_are_found_from_wrong_guesses(guess):
    result = train(guessed(**guess), swing(400, angle=2.5))
    found = result.evaluation.parameters
    assert found["k"].guess == guess["k"]
    for name, truth in {"k": 10, "c": 0.1, "b": 1}.items():
        assert found[name].value == result.policy.model.parameters[name]
        assert abs(found[name].value - truth) < 5 * found[name].uncertainty < 0.05 * truth
    assert found["k"].value == pytest.approx(10, rel=0.001)
    assert angle_error(result.policy) < 0.005
    assert "tuned EKF" in result.evaluation.verdict
    assert "recovered from 48 of 48 wrong starts" in result.evaluation.recovery


def test_a_parameter_that_the_logs_cannot_show_is_held_and_named():
    with pytest.warns(QnnobsWarning, match="cannot determine 'b', so the guess was held"):
        found = train(guessed(), swing(400, input="none")).evaluation.parameters
    assert (found["b"], found["k"].value) == ((1.2, 1.2, None), pytest.approx(10, rel=0.001))


def test_a_gyros_bias_does_not_trap_the_fit():
    swinging, log = guessed().derivatives, swing(1200, references=["angle"], dt=0.01)
    model = guessed().replace(
        dt=0.01,
        states=["angle", "rate", "bias"],
        x0=None,
        derivatives=swinging | {"bias": 0},
        measurements={"gyro": "rate + bias"},
    )
    biased = Log(log.u, log.y + 0.05)
    policy = train(model, biased).policy
    x = current_estimates(policy, biased)[600:]
    assert policy.model.parameters["k"] == pytest.approx(10, rel=0.001)
    assert rms(x[:, 0] - log.references["angle"][600:]) < 0.01
    assert x[:, 2].mean() == pytest.approx(0.05, abs=0.005)


def test_a_guess_of_the_wrong_sign_is_not_passed_over():
    with pytest.warns(QnnobsWarning, match="'c' was fitted as .* far from its guess of -0.2"):
        train(guessed(c=-0.2), swing(400))


def test_a_hidden_states_scale_is_kept_and_linear_equations_give_a_linear_policy(tmp_path):
    """The outputs show only the product of `drive` and `coupling`."""
    model = Model(
        dt=0.1,
        inputs=["u"],
        derivatives={"core": "drive*u - core", "skin": "coupling*core - 3*skin"},
        measurements={"y": "skin"},
        parameters={"coupling": 2.6, "drive": 1.0},
    )
    truth, rng = model.replace(parameters={"coupling": 2}), np.random.default_rng(0)
    u, x = np.repeat(rng.normal(size=40), 20), np.zeros((801, 2))
    for k, push in enumerate(u + 0.02 * rng.normal(size=800)):
        x[k + 1] = truth.A @ x[k] + truth.B[:, 0] * push
    result = train(model, Log(u, x[:-1, 1] + 0.002 * rng.normal(size=800)))
    found = result.evaluation.parameters
    assert [found["drive"].value, found["coupling"].value] == pytest.approx([1, 2], rel=0.01)
    assert found["drive"].uncertainty > 0.2
    result.policy.save(tmp_path / "p.json")
    assert json.loads((tmp_path / "p.json").read_text())["format"] == 1
    np.testing.assert_allclose(qnnobs.Policy.load(tmp_path / "p.json").model.A, truth.A, atol=0.002)


@pytest.mark.parametrize("seed", [0, 2, 3, 5])
def test_random_rigs_come_near_the_tuned_ekf(seed):
    _, over_all_knowing, over_tuned = nonlinear_rigs.error_ratios(
        nonlinear_rigs.nonlinear_rig(seed)
    )
    assert np.isfinite(over_all_knowing)
    assert over_tuned < 1.2


@pytest.mark.parametrize("method", ["plain", "refined"])
def test_the_papers_cost_works_with_equations(method):
    policy = train(guessed(**PAPER_COST), swing(400, angle=1), method=method).policy
    assert (policy.training["Q"], policy.training["settings"]["papers_cost"]) == ([[10]], True)
    assert angle_error(policy) < 0.05


@pytest.mark.parametrize("noise", [0, 0.002])
def test_a_force_that_the_equations_lack_is_not_taken_for_noise_on_the_angle(noise, monkeypatch):
    """Linear equations, a wide swing and a precise gyro."""
    model = guessed().replace(derivatives={"angle": "rate", "rate": "-k*angle - c*rate + b*torque"})
    log, unseen = (swing(600, ["angle"], angle=1.5, noise=noise, seed=seed) for seed in (0, 1))

    def error():
        x = current_estimates(train(model, Log(log.u, log.y), gain="varying").policy, unseen)
        return rms((x[:, 0] - unseen.references["angle"])[100:])

    with_the_rule = error()
    monkeypatch.setattr(likeliest, "_WHITE", np.inf)
    monkeypatch.setattr(likeliest, "_WANDERING", 0)
    assert error() > 2 * with_the_rule


def test_a_knock_that_throws_the_observer_is_named():
    calm, wild = swing(500, angle=0.5), swing(300, angle=2.9, seed=1)
    with pytest.warns(QnnobsWarning, match=r"loses its way near index (49|50)\d"):
        train(guessed(), Log(np.vstack([calm.u, wild.u]), np.vstack([calm.y, wild.y])))


def test_a_constant_gain_that_cannot_follow_the_logs_is_not_written():
    """The slope of a square changes sign with every half swing."""
    model = guessed(x0=[0, 1]).replace(measurements={"gyro": "rate^2"})
    log = swing(400, angle=1, damping=0.02, input="none")
    with pytest.raises(qnnobs.RunError, match=r"no constant gain.*Leave out --gain constant"):
        train(model, Log(log.u, log.y**2), gain="constant")


def test_a_constant_gain_that_cannot_find_its_way_is_not_written():
    """A ball in one of two like wells. Once it lies still, its speed cannot tell which."""
    wells = {"x": "v", "v": "4*(x - x^3) - v + push"}
    model = Model(dt=0.1, inputs=["push"], derivatives=wells, measurements={"y": "v"}, x0=[1, 0])
    push, x = 3 * np.sin(0.1 * np.arange(800)) * (np.arange(800) < 300), [np.array([1.0, 0])]
    for u in push[:-1]:
        x.append(model.equations.advance(x[-1], [u]))
    noisy = np.array(x)[:, 1] + 0.01 * np.random.default_rng(0).normal(size=800)
    with pytest.raises(
        qnnobs.RunError, match=r"failed from \d+ of \d+ wrong starts.*--method guarded"
    ):
        train(model, Log(push, noisy), method="guarded")


def test_an_angle_that_can_slip_a_turn_unseen_is_wrapped():
    with pytest.warns(QnnobsWarning, match="'angle' from itself plus a turn"):
        policy = train(guessed(), swing(600, angle=3, amplitude=6)).policy
    assert policy.model.state_periods.tolist() == [2 * np.pi, 0]
    assert angle_error(policy) < 0.005


def pendulum(rng):
    log = swing(500, references=["angle"], amplitude=1, seed=int(rng.integers(99)))
    return 0.1, {"torque": log.u[:, 0], "gyro": log.y[:, 0]}, {"angle": log.references["angle"]}


@pytest.mark.parametrize(
    ("name", "share"),
    [("pendulum", 0.01), ("tilt", 0.02), ("motor", 0.01), ("altitude", 0.1), ("thermal", 0.01)],
)
def test_each_template_trains(cli, tmp_path, name, share):
    plant, log, unseen, policy, out = (tmp_path / f for f in ("p.toml", "a", "b", "p.json", "c"))
    rig = make_log.RIGS.get(name, pendulum)
    make_log.write(log, rig)
    ((state, truth),) = make_log.write(unseen, rig, seed=1).items()
    cli("init", plant, "--template", name)
    trained = cli("train", log, "--model", plant, "--out", policy)
    assert (trained.code, "implausible" in trained.err) == (0, False)
    assert cli("replay", policy, unseen, "--current", "--out", out).code == 0
    error = np.genfromtxt(out, delimiter=",", names=True)[state] - truth
    error = shortest(error, np.array(2 * np.pi)) if state == "angle" else error
    assert rms(error[len(error) // 5 :]) < share * truth.std()
    scored = cli("evaluate", policy, unseen, "--reference", f"{state}=true_{state}", "--json")
    figure = [*json.loads(scored.out)["stages"].values()][-1]["state_error"][state]
    assert figure == pytest.approx(rms(error[min(100, len(error) // 10) :]), rel=1e-4)
