"""The network that corrects the estimates: its fit, and that it runs alike everywhere."""

import copy
import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import qnnobs
from benchmarks.families import FAMILIES, judged
from qnnobs import QNN, InputError, Log, Model, Observer, Policy, QnnobsWarning, train
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.network.network import Network, Signals, sizes
from qnnobs.runtime.policy.gate import Gate
from qnnobs.runtime.policy.policy import with_constant_gain, with_network
from qnnobs.trainer.network.path import optima
from qnnobs.trainer.qnn.quadratic import features
from tests.support import current_estimates, random_policy, random_signals, rms
from tests.trainer.export.compiled import Header

FROZEN = Path(__file__).parents[2] / "frozen"
LAG = Model([[0.9]], [[0.1]], [[1]], dt=0.1, states=["level"], inputs=["valve"], outputs=["gauge"])


@cache
def tank(seed, rows=1200):
    """The valve's flow has a square in it, which the matrices lack. The gauge is noisy."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, rows // 6), 6)
    x = lfilter([0, 0.1], [1, -0.9], u + u**2 + 0.05 * rng.normal(size=rows))
    return Log(u, x + 0.3 * rng.normal(size=rows), {"level": x})


@cache
def trained(gain="auto"):
    return train(LAG, [tank(0), tank(1)], gain=gain)


def error_of(policy):
    return rms((current_estimates(policy, tank(2))[:, 0] - tank(2).references["level"])[100:])


def with_random_network(policy, seed=0):
    model, rng, L = policy.model, np.random.default_rng(seed), 3
    (s, d), every = sizes(model, np.ones(model.n, bool)), np.ones(model.n, bool)
    signals = Signals(every, rng.normal(0, 0.1, s), rng.uniform(0.2, 0.6, s))
    numbers = rng.normal(0, 0.1, d), rng.uniform(0.4, 0.8, d), rng.normal(size=(L, d + 1))
    measured = np.ones(model.n), rng.uniform(0.5, 1, (2, model.n))
    V = rng.normal(size=(model.n, L)) * (np.arange(model.n) != 1)[:, None]
    return with_network(policy, Network(signals, *numbers, V, *measured))


def frozen(name):
    policy = Policy.load(FROZEN / name)
    rows, rng = np.arange(300)[:, None], np.random.default_rng(0)
    us = np.cos(rows / 30 + range(policy.model.m))
    ys = 3 * np.sin(rows / 40 + range(policy.model.p)) + 0.05 * rng.normal(
        size=(300, policy.model.p)
    )
    ys[150:170], ys[120, 0] = np.nan, 99
    return policy, us, ys


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("gain", ["constant", "varying"])
def test_it_learns_what_the_model_lacks_and_its_bars_hold(gain):
    policy = trained(gain).policy
    assert policy.gain == gain and 1 <= policy.network.neurons <= 12
    assert error_of(policy) < 0.8 * error_of(with_network(policy, None))
    unseen = qnnobs.evaluate(policy, tank(2))
    assert unseen.stages["network"].state_error["level"] == pytest.approx(error_of(policy))
    assert 0.9 < unseen.coverage["level"] < 0.995 and unseen.verdict.startswith("Better")
    assert json.loads(json.dumps(unseen.as_dict()))["network"]["neurons"] == policy.network.neurons


@pytest.mark.usefixtures("interpreted")
def test_off_gives_the_same_gain_and_spot_checks_get_none():
    off = train(LAG, [tank(0), tank(1)], gain="constant", network="off").policy
    assert off.network is None and off.hash == with_network(trained("constant").policy, None).hash
    log = tank(0)
    few = np.where(np.arange(1200) % 20, np.nan, log.references["level"])
    assert train(LAG, Log(log.u, log.y, {"level": few})).policy.network is None
    with pytest.raises(InputError, match="auto or off"):
        train(LAG, log, network="on")


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("family", ["exact matrices", "tracker"])
@pytest.mark.parametrize("seed", [500, 501])
def test_with_an_exact_model_it_stays_off(family, seed):
    assert judged(FAMILIES[family](seed), "full").network is None


def test_the_quick_path_reaches_the_sdps_optimum():
    rng = np.random.default_rng(0)
    Z = np.c_[rng.normal(size=(400, 5)), np.full(400, 4.0)]
    y = Z[:, 0] * Z[:, 1] + Z[:, 2] + 0.3 * rng.normal(size=400)
    F = features(Z)
    v, W = (part[0, 0] for part in optima(F.T @ F / 400, y[None] @ F / 400, np.array([0.3]), 6))
    np.testing.assert_allclose(W.T * v @ W, QNN.fit(Z, y, beta=0.3 * 400).H[:-1, :-1], atol=2e-3)


def test_it_computes_the_stated_formula_and_never_feeds_back():
    """Against the formula in NumPy, with a gap, and signals that leave their ranges."""
    bare = random_policy(0, 2, 1, 1, 2)
    policy, (us, ys) = with_random_network(bare), random_signals(bare)
    ys[80:90], model, net = np.nan, bare.model, policy.network
    before, now = (Observer(bare).run(us, ys, current=current) for current in (False, True))
    e = ys - model.y0 - (before - model.x0) @ model.C.T - (us - model.u0) @ model.D.T
    raw = (np.c_[e, np.roll(us, 1), before] - net.signals.middle) * net.signals.scale
    for k in np.flatnonzero(~np.isfinite(raw[:, 0])):
        raw[k, 0] = raw[k - 1, 0] if k else 0
    raw[0, 1] = 0
    s = raw.clip(-1, 1)
    clipped = 4 * np.sum(np.minimum(np.abs(raw - s), 1) ** 2, axis=1)

    def mean(column, span):
        found = [0]
        for value, trust in zip(s[:, column], (1 - clipped).clip(0), strict=True):
            found.append(found[-1] + (value - found[-1]) * trust / span)
        return np.array(found[1:])

    z = (
        np.c_[s, mean(0, 8), mean(0, 64), s[:, 1] - mean(1, 4), s[:, 1] - mean(1, 32)] - net.mean
    ) * net.weight
    distance = np.sum(z**2, axis=1) + clipped
    fade = np.clip(2 - distance, 0, 1) * np.minimum(np.arange(len(z)) / 64, 1)
    assert (fade == 0)[1:].any() and (fade == 1).any() and (raw != s).any()
    correction = (np.c_[z, np.ones(len(z))] @ net.W.T) ** 2 @ net.V.T * fade[:, None]

    np.testing.assert_allclose(
        Observer(policy).run(us, ys, current=True), now + correction, atol=1e-9
    )
    later = before[1:] + correction[:-1]
    np.testing.assert_allclose(Observer(policy).run(us, ys)[1:], later, atol=1e-9)
    observer = Observer(policy)  # compiled, where `run` is not
    stepped = [observer.step(u, y) for u, y in zip(us[:-1], ys[:-1], strict=True)]
    np.testing.assert_allclose(stepped, later, atol=1e-9)


@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("name", ["policy-2.json", "policy-3.json", "policy-3-both.json"])
def test_c_agrees_with_python_through_any_order_of_calls(tmp_path, require, name):
    require("gcc")
    bare, us, ys = frozen(name)
    policy, rng = with_random_network(bare), np.random.default_rng(1)
    everyone = (
        Observer(policy),
        Header(tmp_path, policy),
        Header(tmp_path, policy, "float"),
        Observer(bare),
    )
    orders = [
        ["step"],
        ["update", "predict"],
        ["predict"],
        ["other", "update", "predict"],
        ["other", "step"],
    ]
    orders += [["update", "uneven"]] * bool(bare.variances)
    largest, periods = 0, policy.model.state_periods
    for k, (u, y) in enumerate(zip(us, ys, strict=True)):
        calls = {
            "start": ("start", y, u), "step": ("step", u, y), "update": ("update", y, u),
            "predict": ("predict", u), "other": ("update", y + 0.1, u),
            "uneven": ("predict", u, 1.5 * policy.model.dt),
        }  # fmt: skip
        for call in ["start"] * (k in (0, 200)) + orders[rng.integers(len(orders))]:
            verb, *arguments = calls[call]
            ours, double, single, plain = (getattr(o, verb)(*arguments) for o in everyone)
            if call == "start":
                continue
            np.testing.assert_allclose(shortest(double - ours, periods), 0, atol=1e-8)
            np.testing.assert_allclose(shortest(single - ours, periods), 0, atol=2e-2)
            largest = max(largest, np.abs(shortest(ours - plain, periods)).max())
            if bare.error_bars:
                np.testing.assert_allclose(everyone[1].deviation, everyone[0].deviation, rtol=1e-7)
    assert largest > 0.2


@pytest.mark.usefixtures("interpreted")
def test_it_is_bounded_whatever_comes_in(tmp_path, require):
    require("gcc")
    policy = trained("constant").policy
    bare, rng = with_network(policy, None), np.random.default_rng(0)
    us, ys = (np.tile(np.reshape(v, (-1, 1)), (2, 1)) for v in (tank(2).u, tank(2).y))
    wild = rng.choice([-1, 1], (2, 600, 1)) * 10 ** rng.uniform(-1, 25, (2, 600, 1))
    us[200:800], ys[200:800], ys[300:400:3], ys[310] = *wild, np.nan, np.inf
    for run in (
        lambda p: Observer(p).run(us, ys),
        lambda p: Header(tmp_path, p, "float").steps(us, ys),
    ):
        apart = np.abs(run(policy) - run(bare))
        assert apart.max() < 1 and apart[250:800].max() == 0 < apart[-500:].max()


@pytest.mark.usefixtures("interpreted")
def test_a_rejected_reading_is_a_missing_one_and_a_copy_carries_on():
    own = trained("constant").policy
    policy = Policy(own.model, own.K, M=own.M, gate=Gate([2.0], 3), network=own.network)
    us, false, missing = tank(2).u[:300], tank(2).y[:300].copy(), tank(2).y[:300].copy()
    false[200], missing[200] = 50, np.nan
    np.testing.assert_array_equal(*(Observer(policy).run(us, y) for y in (false, missing)))

    (observer := Observer(policy)).run(us[:150], false[:150])
    others = copy.copy(observer), pickle.loads(pickle.dumps(observer)), observer
    for other in others:
        np.testing.assert_array_equal(
            other.run(us[150:], false[150:]), Observer(policy).run(us, false)[150:]
        )


@pytest.mark.usefixtures("interpreted")
def test_the_commands_carry_it_or_say_what_leaving_it_out_costs(cli, tmp_path):
    policy, log, file = copy.copy(trained("constant").policy), tank(2), tmp_path / "p.json"
    policy.variances = trained("varying").policy.variances  # so that it has both gains
    policy.save(file)
    rows = np.c_[0.1 * np.arange(1200), log.u, log.y, log.references["level"]]
    np.savetxt(
        csv := tmp_path / "log.csv", rows, "%.17g", ",", header="time,valve,gauge,true", comments=""
    )
    cli("replay", file, csv, "--current", "--out", tmp_path / "x.csv")
    replayed = np.genfromtxt(tmp_path / "x.csv", delimiter=",", names=True)["level"]
    np.testing.assert_allclose(replayed, current_estimates(policy, log)[:, 0], atol=1e-7)

    report = tmp_path / "report.html"
    out = cli("evaluate", file, csv, "--reference", "level=true", "--report", report).out
    for text in (" ".join(out.split()), report.read_text("utf-8")):
        assert f"QNN of {policy.network.neurons} neuron" in text
        assert "operations a sample" in text and "without the network" in text

    def exported(*options):
        done = cli("export", file, "--out", tmp_path / "obs.h", *options)
        assert done.code == 0, done.err
        return "network_" in (
            tmp_path / "obs.h"
        ).read_text(), "times as large in 'level'" in done.err

    assert exported() == (True, False) and exported("--network", "off") == (False, False)
    assert exported("--type", "fixed") == exported("--gain", "constant") == (False, True)
    assert with_constant_gain(policy).hash in (tmp_path / "obs.h").read_text()
    with pytest.warns(QnnobsWarning, match="leaves out the policy's network"):
        qnnobs.c_header(trained("constant").policy, type="fixed")


@pytest.mark.usefixtures("interpreted")
def test_the_loop_carries_it(cli, tmp_path):
    with_random_network(bare := Policy.load(FROZEN / "policy-1.json")).save(
        file := tmp_path / "p.json"
    )
    bare.save(tmp_path / "bare.json")
    recording = tmp_path / "run.csv"
    assert (
        cli("hil", file, "--port", "sim://pendulum", "--samples", 150, "--record", recording).code
        == 0
    )
    recorded, found = np.genfromtxt(recording, delimiter=",", names=True)["angle_estimate"], []
    for policy in (file, tmp_path / "bare.json"):
        cli("replay", policy, recording, "--out", tmp_path / "x.csv")
        found.append(np.genfromtxt(tmp_path / "x.csv", delimiter=",", names=True)["angle"])
    assert np.abs(found[0] - recorded).max() < 1e-6 < 0.1 < np.abs(found[1] - recorded).max()


@pytest.mark.usefixtures("interpreted")
def test_the_frozen_file_still_opens_whole_and_computes_the_same(tmp_path):
    """Never regenerate the file or these numbers."""
    (policy := Policy.load(FROZEN / "policy-4.json")).save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (FROZEN / "policy-4.json").read_text()
    assert (policy.hash, json.loads((tmp_path / "again.json").read_text())["format"]) == (
        "c513b57df02e63b3",
        4,
    )
    rows, observer = np.arange(200), Observer(policy)
    estimates = observer.run(np.cos(rows / 9), 0.4 + np.sin(rows / 9) / 2, current=True)[
        [90, 199], 0
    ]
    np.testing.assert_allclose(
        [*estimates, *observer.deviation],
        [0.155347363, 0.309415059, 0.082956759],
        rtol=0,
        atol=1e-7,
    )


@pytest.mark.parametrize(
    "damage",
    [
        lambda d: d.pop("network"),
        lambda d: d.update(network=None),
        lambda d: d["network"].pop("V"),
        lambda d: d["network"].update(W=[]),
        lambda d: d["network"].update(W="none"),
        lambda d: d["network"].update(signals=3),
        lambda d: d["network"]["W"][0].pop(),
        lambda d: d["network"]["mean"].append(1),
        lambda d: d["network"]["signals"].update(states=[not d["network"]["signals"]["states"][0]]),
        lambda d: d["network"].update(weight=[1e200] * len(d["network"]["weight"])),
        lambda d: d["network"].update(narrowing=[[0], [1]]),
        lambda d: d.update(format=3),
    ],
)
def test_a_damaged_network_is_a_clear_error(tmp_path, damage):
    damage(document := json.loads((FROZEN / "policy-4.json").read_text()))
    (tmp_path / "p.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="network"):
        Policy.load(tmp_path / "p.json")
