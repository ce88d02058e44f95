"""Firmware whose observer is in fixed point, behind the same wire of floats."""

import json

import numpy as np
import pytest

import qnnobs
from qnnobs.runtime.policy.gate import Gate
from qnnobs.runtime.policy.prior import Prior
from tests.hil.emulators import TOOLS, emulated
from tests.support import pendulum, shaft, swing, swinging


def test_a_trained_pendulum_matches_on_the_uno(cli, require, tmp_path):
    require(*TOOLS["arduino"])
    trained = qnnobs.train(pendulum(0.01), swing(1500, dt=0.01)).policy
    trained.save(policy := tmp_path / "p.json")
    assert "16-bit" in cli("firmware", policy, "--type", "fixed", "--out", tmp_path / "rig").out
    with emulated("arduino", tmp_path / "rig") as port:
        pil = ["pil", policy, "--port", port, "--samples", 100]
        result = json.loads(cli(*pil, "--json").out)
        assert (result["type"], result["matches"]) == ("fixed", True)
        assert result["relative_difference"] < 1e-7
        assert 0 < max(result["largest_rounding"].values()) < 0.01
        assert "largest rounding" in cli(*pil, "--type", "fixed").out
        assert cli(*pil, "--type", "float").code == 1
        assert cli(*pil, "--range", "gyro=200").code == 1


@pytest.mark.parametrize(("board", "noise"), [("arduino", 1e-2), ("cortex-m4f", 1e-6)])
def test_wrapping_gaps_a_gate_and_saturation_match(cli, require, tmp_path, board, noise):
    require(*TOOLS[board])
    prior = Prior([0, 0], np.eye(2), [noise**2])
    gated = qnnobs.Policy(shaft(2 * np.pi), [0.1, 5.0], gate=Gate([0.5], 3), prior=prior)
    gated.save(policy := tmp_path / "p.json")
    time = np.arange(300) * 1e-3
    angle = -300 * time**2  # four turns, not wrapped, and in the end too fast
    angle[[50, 51]], angle[100], angle[120] = 2, np.nan, 1e20
    np.savetxt(log := tmp_path / "log.csv", np.c_[time, angle], "%g", ",", header="time,angle")
    fixed = ["--type", "fixed", "--range", "rate=120"]
    written = cli("firmware", policy, "--board", board, "--out", tmp_path / "rig", *fixed)
    assert ("16-bit" in written.out) == (noise > 1e-3)
    with emulated(board, tmp_path / "rig") as port:
        done = cli("pil", policy, log, "--port", port, "--json", *fixed)
    assert json.loads(done.out)["relative_difference"] < 2e-7
    assert "'rate' is at its limit" in done.err


def test_refusals_write_nothing(cli, tmp_path):
    qnnobs.Policy(swinging(), [-0.02, 0.3]).save(policy := tmp_path / "p.json")
    for words, message in (
        (["--type", "fixed"], "has equations"),
        (["--type", "double"], "Use float or fixed"),
        (["--range", "gyro=1"], "Add --type fixed"),
    ):
        done = cli("firmware", policy, "--out", tmp_path / "rig", *words)
        assert (done.code, message in done.err, (tmp_path / "rig").exists()) == (2, True, False)
