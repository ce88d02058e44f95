"""Tables, definitions, delays and fresh(), from the plant file to the header."""

import json
from pathlib import Path

import numpy as np
import pytest

from qnnobs import InputError, Model, Observer, Policy, c_header
from qnnobs.runtime.policy.variances import Variances
from tests.support import both_estimates, pendulum, swinging
from tests.trainer.export.compiled import Header

FROZEN = Path(__file__).parents[2] / "frozen"
HASH = "a6c13b3f314ad458"
SCALE = {"scale": {"x": [0, 1, 2], "y": [0, 1, 3]}}
VARIANCES = Variances([1e-6] * 3, [4e-4], [1e-4, 0.1], [0.1, 1e-4, 1])


def sweep():
    """A voltage that takes the estimate over every segment of the table, and past its ends."""
    volts = np.r_[np.linspace(3.8, 2.7, 200), np.linspace(2.7, 4.5, 200)]
    return np.sin(np.arange(400))[:, None], np.c_[volts, np.full(400, 21)]


def test_the_frozen_files_still_mean_the_same():
    policy, model = (
        Policy.load(FROZEN / "policy-3-tables.json"),
        Model.load(FROZEN / "plant-3.toml"),
    )
    assert (policy.gain, policy.hash, Policy(model, policy.K).hash) == ("constant", HASH, HASH)
    assert model.noise == pytest.approx({"volts": 0.0042, "amps": 0.02})
    soc, rc = 0.3 + 0.5 * 2 / 7200, 0.04 * (1 - np.exp(0.5 / 30))
    volts = np.interp(soc, [0.1, 0.5], [3.45, 3.7]) - rc - 0.05 * 2
    np.testing.assert_allclose(policy.model.equations.measure([0.3, 0, 28], [2.01]), [volts, 28])
    celsius = policy.model.formulas["celsius"].of(np.array([[250.0], [250.0]]))
    np.testing.assert_allclose(celsius, [42.5, np.nan])


@pytest.mark.parametrize("gain", ["constant", "varying"])
def test_the_header_agrees_with_python(tmp_path, require, gain):
    require("gcc")
    policy, (u, y) = Policy.load(FROZEN / "policy-3-tables.json"), sweep()
    if gain == "varying":
        policy = Policy(policy.model, None, variances=VARIANCES)
    observer = Observer(policy)
    expected = np.array([observer.step(*sample).copy() for sample in zip(u, y, strict=True)])
    assert expected[:, 0].min() < 0 < 1 < expected[:, 0].max()
    if gain == "constant":
        np.testing.assert_allclose(expected, both_estimates(policy, u, y)[1], atol=1e-10)
    for kind, tolerance in (("double", 1e-10), ("float", 1e-3)):
        header = Header(tmp_path, policy, kind)
        header.reset()
        np.testing.assert_allclose(header.steps(u, y), expected, atol=tolerance)


def test_the_header_says_what_the_caller_must_do():
    opening = c_header(Policy.load(FROZEN / "policy-3-tables.json")).split("*/")[0]
    for words in ("celsius = missing while counts repeats", "thermistor(400.0) = 25.0", "drawn ="):
        assert words in opening


@pytest.mark.parametrize(
    ("model", "version"),
    [
        (swinging(), 2),
        (swinging(gyro="scale(rate)", tables=SCALE), 3),
        (swinging(gyro="part", definitions={"part": "rate"}), 3),
        (swinging(delays={"gyro": 0.02}), 3),
        (pendulum(signals={"gyro": "fresh(gyro)"}), 3),
        (pendulum(signals={"gyro": "scale(raw)"}, tables=SCALE), 3),
        (pendulum(delays={"gyro": 0.02}), 1),  # it is all in C and D
    ],
)
def test_a_constant_gain_takes_the_oldest_format_that_holds_it(tmp_path, model, version):
    (saved := Policy(model, [0, 0.5])).save(tmp_path / "a.json")
    (loaded := Policy.load(tmp_path / "a.json")).save(tmp_path / "b.json")
    assert json.loads((tmp_path / "a.json").read_text())["format"] == version
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()
    assert (loaded.gain, loaded.hash) == ("constant", saved.hash)


@pytest.mark.parametrize(
    ("old", "new"), [("3.7,", "3.71,"), ('"celsius":2.0', '"celsius":2.1'), ("s - off", "s + off")]
)
def test_the_hash_covers_the_new_numbers(tmp_path, old, new):
    (tmp_path / "p.json").write_text(
        (FROZEN / "policy-3-tables.json").read_text().replace(old, new)
    )
    assert Policy.load(tmp_path / "p.json").hash != HASH


def test_a_varying_policy_that_has_lost_its_variances_is_refused(tmp_path):
    Policy(Model.load(FROZEN / "plant-3.toml"), None, variances=VARIANCES).save(tmp_path / "p.json")
    document = json.loads((tmp_path / "p.json").read_text())
    del document["variances"]
    (tmp_path / "p.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match="has no 'variances'"):
        Policy.load(tmp_path / "p.json")
