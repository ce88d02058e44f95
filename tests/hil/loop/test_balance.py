"""The pendulum held upright from 3 rad: on a hand-made observer, and then on a learned one."""

import re

import numpy as np

import qnnobs
from tests.hil.emulators import TOOLS, edit, emulated

PLANT = """
dt = 0.02
states = ["angle", "rate"]
inputs = ["torque"]
outputs = ["encoder"]
derivatives = { angle = "rate", rate = "-k*sin(angle) - c*rate + b*torque" }
measurements = { encoder = "angle" }
parameters = { k = 8, c = 0.2, b = 1.2 }
wrap = { angle = "2*pi", encoder = "2*pi" }
operating_point = { x = [3.141592653589793, 0] }
"""
# 4,096 counts to a turn. Like a real one, the pendulum also moves in slots that the emulator skips.
ENCODER = """static uint32_t slot;
    for (; slot <= host.sequence; slot++) demo_pendulum_gyro(&pendulum);
    y[0] = (int)(pendulum.angle * 652) / 652.0f;"""


def test_the_example(script):
    said = script("examples/balance.py")
    by_hand, learned = np.array(re.findall(r"\d+\.\d+", said), float).reshape(2, 2)
    assert max(by_hand[0], learned[0]) < 0.02
    assert learned[1] < by_hand[1] / 2


def test_feedback_against_the_firmware(cli, require, tmp_path):
    require(*TOOLS["cortex-m4f"])
    plant, policy, rig = (tmp_path / name for name in ("plant.toml", "p.json", "rig"))
    plant.write_text(PLANT)
    cli("firmware", "--model", plant, "--board", "cortex-m4f", "--out", rig)
    edit(
        rig / "main.c",
        {"DEMO_PENDULUM_START": "{3, 0, 0}", "y[0] = demo_pendulum_gyro(&pendulum);": ENCODER},
    )

    def distances(log, *options):
        with emulated("cortex-m4f", rig) as port:
            closed = ("--feedback", "[20 5]", "--limit", 5, "--record", log)
            assert cli("hil", policy, "--port", port, *closed, *options).code == 0
        return np.pi - np.abs(np.loadtxt(log, delimiter=",", skiprows=1)[:, 2])

    qnnobs.Policy(qnnobs.Model.load(plant), [0.8, 12]).save(policy)
    shaken = distances(tmp_path / "a.csv", "--samples", 300, "--drive", "prbs", "--bandwidth", 2)
    assert shaken[0] > 0.13 and shaken.max() < 0.3
    assert cli("train", tmp_path / "a.csv", "--model", plant, "--out", policy).code == 0
    calm = distances(tmp_path / "b.csv", "--samples", 150)
    assert calm[0] > 0.13 and calm[-50:].max() < 0.02
