"""Noticing a stale model, training again from a policy, and comparing with what runs today."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

from qnnobs import Model, Observer, Policy, c_header, evaluate, train
from tests.support import rms
from tests.trainer.export.compiled import library

pytestmark = pytest.mark.usefixtures("interpreted")
CART = Model(
    dt=0.02,
    inputs=["force"],
    derivatives={"place": "speed", "speed": "force/mass - speed"},
    measurements={"encoder": "place"},
    parameters={"mass": {"guess": 1.2, "min": 0.1}},
)


def logged(path, seed, mass=1.0):
    """With the true speed, and that of a filter which only smooths the encoder's differences."""
    rng = np.random.default_rng(seed)
    force, pole = np.repeat(rng.normal(0, 2, 60), 20), np.exp(-0.02)
    speed = lfilter([0, 1 - pole], [1, -pole], force / mass + rng.normal(0, 0.05, 1200))
    encoder = rng.normal(np.append(0, np.cumsum(speed[1:] + speed[:-1]) / 100), 0.002)
    old = lfilter([25, -25], [1, -0.5], encoder)
    table = np.c_[0.02 * np.arange(1200), force, encoder, speed, old]
    np.savetxt(path, table, "%.10g", ",", header="time,force,encoder,true,old", comments="")
    return table


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cart")
    for name, seed, mass in (("log", 0, 1), ("sound", 1, 1), ("heavy", 2, 1.6), ("later", 3, 1.6)):
        logged(folder / f"{name}.csv", seed, mass)
    for gain in ("constant", "varying"):
        train(CART, folder / "log.csv", gain=gain).policy.save(folder / f"{gain}.json")
    return folder


@pytest.fixture
def judged(cli, trained, monkeypatch):
    monkeypatch.chdir(trained)
    return lambda policy, log, *more: cli("evaluate", f"{policy}.json", f"{log}.csv", *more)


@pytest.mark.parametrize("gain", ["constant", "varying"])
def test_a_heavier_cart_is_noticed_and_training_again_mends_it(cli, judged, gain):
    sound = judged(gain, "sound", "--fail-above", "surprise=1.3")
    assert sound.code == 0 and "The logs  Like those of training" in sound.out
    heavy = judged(gain, "heavy", "--fail-above", "surprise=1.3", "--reference", "speed=true")
    assert heavy.code == 1 and "surprise is" in heavy.err
    assert heavy.out.startswith("These logs are unlike those of training.")
    assert f"--model {gain}.json" in heavy.out
    assert "Export" not in heavy.out and "Better" not in heavy.out

    assert cli("train", "heavy.csv", "--model", f"{gain}.json", "--out", "new.json").code == 0
    found = json.loads(
        judged(
            "new", "later", "--json", "--against", f"{gain}.json", "--reference", "speed=true"
        ).out
    )
    assert found["parameters"]["mass"]["guess"] == pytest.approx(1, rel=0.03)
    assert found["parameters"]["mass"]["value"] == pytest.approx(1.6, rel=0.03)
    assert not found["stale"] and found["against_ratio"] < 0.2
    assert found["sensors"]["encoder"]["over_training"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("gain", ["constant", "varying"])
def test_the_surprise_is_the_mean_of_the_observers_own(trained, tmp_path, require, gain):
    policy, table = Policy.load(trained / f"{gain}.json"), logged(tmp_path / "log.csv", 4, 1.03)
    observer, running = Observer(policy), []
    for u, y in table[:, 1:3]:
        observer.step(u, y)
        running.append(observer.surprise)
    found = evaluate(policy, tmp_path / "log.csv").surprise
    assert found == pytest.approx(np.mean(running[100:]), rel=0.03)
    if gain == "constant":
        require("gcc")
        source = """#include "obs.h"
        void along(const double *rows, double *out) {
            obs_state s;
            double last = 1, x[2];
            obs_reset(&s);
            for (int k = 0; k < 1200; k++, rows += 5) {
                out[k] = last = obs_surprise(&s, rows + 1, rows + 2, last);
                obs_step(&s, rows + 1, rows + 2, x);
            }
        }"""
        library(tmp_path, c_header(policy, type="double"), source).along(
            table.ctypes, (in_c := np.empty(1200)).ctypes
        )
        np.testing.assert_allclose(in_c, running, rtol=1e-8)


def test_against_a_column_in_the_json_the_summary_and_the_report(judged, tmp_path):
    table, observer = logged(tmp_path / "same.csv", 1), Observer(Policy.load("varying.json"))
    observer.start(table[0, 2])
    ours = observer.run(table[:, 1], table[:, 2], current=True)[100:, 1]
    true, old = table[100:, 3:].T
    both = ("--against", "speed=old", "--reference", "speed=true")
    found = json.loads(judged("varying", "sound", *both, "--json").out)
    assert found["against_ratio"] == pytest.approx(rms(ours - true) / rms(old - true), rel=1e-5)
    sentence = f"error is {found['against_ratio']:.2f} times that of old."
    assert sentence in judged("varying", "sound", *both, "--report", tmp_path / "r.html").out
    assert sentence in (tmp_path / "r.html").read_text()

    blind = evaluate(Policy.load("varying.json"), "sound.csv", against={"speed": "old"})
    assert blind.against_ratio is None and not blind.against["old"]["state_error"]
    assert blind.against["old"]["apart"] == {"speed": pytest.approx(rms(ours - old), rel=1e-5)}


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ("--reference speed=true --fail-above speed=1", 0, ""),
        ("--reference speed=true --fail-above speed=1e-5", 1, "above 1e-05"),
        ("--fail-above speed=1", 2, "Give it a --reference"),
        ("--fail-above sped=1", 2, "takes surprise=2"),
        ("--fail-above surprise=nan", 2, "takes surprise=2"),
        ("--against speed=absent", 2, "no log has values in 'absent'"),
        ("--against sped=old", 2, "Did you mean 'speed'"),
        ("--against absent.json", 2, "cannot read"),
    ],
)
def test_limits_and_mistakes(judged, options, code, message):
    done = judged("constant", "sound", *options.split())
    assert done.code == code and message in done.err
