"""A motor whose tachometer shows only k/R, so that nothing but a prior scales its current."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

import qnnobs
from benchmarks import hard_rigs, mobile_rigs
from benchmarks.families import FAMILIES, judged
from examples import make_log
from qnnobs import Log, Model, Observer, Policy, QnnobsWarning, train
from qnnobs.runtime.policy.policy import with_constant_gain
from qnnobs.trainer.logs.loading import load_all
from qnnobs.trainer.replay import dataset
from qnnobs.trainer.uncertainty.error_bars import unwhiteness
from tests.support import current_estimates, rms
from tests.trainer.export.compiled import Header

pytestmark = pytest.mark.usefixtures("interpreted")


def motor(R=2.6, k=300, c=4):
    """R is really 2, k is 400 and c is 5."""
    rates = {"speed": "k*current - c*speed", "current": "(volts/R - current)/0.02"}
    settings = {"measurements": {"tach": "speed"}, "parameters": {"R": R, "k": k, "c": c}}
    return Model(dt=0.002, inputs=["volts"], derivatives=rates, **settings)


@cache
def logged(seed):
    _, columns, truth = make_log.drive(np.random.default_rng(seed), 1500)
    return Log(columns["volts"], columns["tach"]), truth["current"]


def checked_on(rows):
    log, current = logged(0)
    return Log(log.u, log.y, {"current": np.where(np.isin(range(1500), rows), current, np.nan)})


def error_of(policy):
    log, current = logged(1)
    return rms((current_estimates(policy, log)[:, 1] - current)[100:]) / rms(current)


@cache
def unchecked():
    return train(motor(), logged(0)[0], gain="varying")


def test_a_tolerance_keeps_the_hidden_scale_and_narrows_its_bar():
    R, k = {"guess": 2.04, "tolerance": "5%"}, {"guess": 200, "tolerance": "200%"}
    policy = train(motor(R, k), logged(0)[0]).policy
    assert error_of(policy) < 0.04
    assert policy.error_bars.lasting[1, 1] == pytest.approx(0.025, rel=0.3)


def test_limits_hold_and_are_named_as_is_a_broken_tolerance():
    model = motor({"guess": 2.2, "min": 2.1}, {"guess": 300, "tolerance": "25%"})
    found = train(model, logged(0)[0]).evaluation
    assert found.parameters["R"].value == pytest.approx(2.1, abs=1e-12)
    assert "'R' was fitted as 2.1, the limit of its range" in " ".join(found.warnings)
    assert "outside the tolerance of its guess of 300" in " ".join(found.warnings)


def test_a_delay_is_not_fitted_below_zero():
    log, model = logged(0)[0], motor(2, 400, 5)
    late = model.replace(parameters=model.parameters | {"lag": 0}, delays={"tach": "lag"})
    early = train(late, Log(log.u[:-1], log.y[1:]))
    assert early.evaluation.parameters["lag"].value == 0


def test_a_fit_that_rescales_a_hidden_state_says_how_far_and_through_what():
    wanted = r"makes 'current' [12]\.\d times as large.*through 'R'.*R = \{ guess = 4, tolerance"
    with pytest.warns(QnnobsWarning, match=wanted):
        train(motor(4, {"guess": 400, "tolerance": "1%"}), logged(0)[0])


def test_an_open_scale_gives_a_bar_that_holds_and_grows_with_the_state(cli, tmp_path):
    (log, current), policy = logged(1), unchecked().policy
    assert "may put 'current' out by" in " ".join(unchecked().evaluation.warnings)
    assert error_of(policy) > 0.2 and not policy.error_bars.calibrated.any()
    assert (
        qnnobs.evaluate(policy, Log(log.u, log.y, {"current": current})).coverage["current"] > 0.95
    )

    policy.save(tmp_path / "p.json")
    rows = np.c_[0.002 * np.arange(1500), log.u, log.y]
    np.savetxt(tmp_path / "log.csv", rows, "%.17g", ",", header="time,volts,tach", comments="")
    files = (tmp_path / "p.json", tmp_path / "log.csv", "--out", tmp_path / "x.csv")
    assert "unchecked" in cli("replay", *files, "--current", "--deviation").err
    bars = np.genfromtxt(tmp_path / "x.csv", delimiter=",", names=True)["current_sd"][100:]
    assert rms(bars) < 0.5 * rms(current)
    assert np.corrcoef(bars, np.abs(current[100:]))[0, 1] > 0.95
    assert "Spot checks of 'current' would help most" in cli("evaluate", *files[:2]).out


@pytest.mark.parametrize("gain", ["constant", "varying"])
def test_c_gives_the_same_bars(tmp_path, require, gain):
    require("gcc")
    unchecked().policy.save(tmp_path / "p.json")
    policy, log = Policy.load(tmp_path / "p.json"), logged(1)[0]
    policy = with_constant_gain(policy) if gain == "constant" else policy
    assert policy.error_bars.lasting[1, 1] > 0.1
    both = Observer(policy), Header(tmp_path, policy)
    for u, y in zip(log.u[:200], log.y[:200], strict=True):
        found = [(each.update(y), each.deviation, each.predict(u), each.deviation) for each in both]
        np.testing.assert_allclose(*found, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("rows", [[720, 1220], [40, 1499], range(120, 1500, 150)], ids=len)
def test_spot_checks_mend_the_scale_wherever_they_are_and_claim_no_score(rows):
    result = train(motor(), checked_on(rows))
    assert error_of(result.policy) < 0.04
    log, current = logged(1)
    unseen = qnnobs.evaluate(result.policy, Log(log.u, log.y, {"current": current}))
    assert unseen.coverage["current"] > 0.9 and not result.policy.error_bars.calibrated.any()
    assert f"'current' has {len(rows)} spot check(s)" in result.evaluation.basis
    assert result.evaluation.state_ratio is None and not result.evaluation.coverage


def test_of_a_batterys_hidden_states_the_charge_is_the_one_to_check():
    physics = hard_rigs.cell(rng := np.random.default_rng(500))
    run = mobile_rigs.simulate(physics, rng, 1000)
    policy = train(physics.model, Log(run.u, run.y)).policy
    assert policy.training["settings"]["to_check"] == "soc"


def test_a_long_log_keeps_both_of_its_spot_checks():
    rows, model = np.arange(90_000), motor()
    checks = {"current": np.where(np.isin(rows, [5, 89_999]), 1.0, np.nan)}
    data = dataset.build(model, load_all(Log(np.sin(rows), np.cos(rows), checks), model))
    short = dataset.shortened(data, 12_000)
    assert len(short.scored) < 16_000 and short.spot_checks.sum() == 2


def test_a_verdict_on_a_few_values_says_how_few():
    verdict = qnnobs.evaluate(unchecked().policy, checked_on([300, 600, 900])).verdict
    assert "only 3 of current" in verdict


@pytest.mark.parametrize(("seed", "checks"), [(500, 2), (501, 2), (502, 2), (500, 20)])
def test_spot_checks_do_not_spoil_a_filter_that_is_right(seed, checks):
    assert judged(FAMILIES["tracker"](seed), checks).ratio < 1.1


def test_white_corrections_add_nothing_and_others_give_their_closed_forms():
    white = np.random.default_rng(0).normal(size=200_000)
    lasting = lfilter([1], [1, -0.8], white)
    factor, copied = unwhiteness(np.c_[white, lasting, np.diff(lasting, prepend=0)], 1000)
    np.testing.assert_allclose(factor, [1, 1.8 / 0.2, 1], rtol=0.15)
    assert copied[0] == 0 and copied[2] == pytest.approx(lasting.var(), rel=0.15)


def test_a_bar_allows_for_the_sensors_errors_that_the_filter_copies():
    physics = hard_rigs.beacons(rng := np.random.default_rng(500))
    run, test = (mobile_rigs.simulate(physics, rng, 1500) for _ in range(2))
    policy = train(physics.model, Log(run.u, run.y), gain="varying").policy
    covered = np.mean([mobile_rigs.judged(policy, physics, test)[0].coverage[s] for s in "xy"])
    policy.error_bars = policy.error_bars._replace(lasting=None)
    bare = np.mean([mobile_rigs.judged(policy, physics, test)[0].coverage[s] for s in "xy"])
    assert bare < 0.85 < 0.9 < covered
