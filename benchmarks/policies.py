"""Policies made by hand, for timing a given window or feature whatever training would choose."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np

import qnnobs
from benchmarks import mobile_rigs

ROOT = Path(__file__).parents[1]


def swing_policy(window, wrap=None, gate=None):
    """The pendulum's equations at 100 Hz. Its numbers all differ, so a compiler can share none."""
    model = qnnobs.Model(
        dt=0.01,
        inputs=["torque"],
        derivatives={"angle": "rate", "rate": "-k*sin(angle) - c*rate + b*torque"},
        measurements={"gyro": "rate"},
        parameters={"k": 9.7, "c": 0.13, "b": 1.1},
        wrap=wrap,
    )
    K = np.array([[0.11, 0.012, -0.021, 0.003], [0.014, 0.17, 0.31, -0.04]])
    return qnnobs.Policy(model, K if window == 2 else K[:, 2], gate=gate)


def robot_policy():
    """A varying gain with all that training may give one, but for a gate."""
    variances = (
        [1.1e-4, 1.3e-4, 1.7e-6],
        [0.011, 0.0013],
        [0.23, 0.29],
        [400, 500, 2.5],
        3.0,
        10.0,
    )
    return qnnobs.Policy(mobile_rigs.robot_model(0.2), None, variances=variances)


def robot_drive(rows):
    """Inputs and fixes that suit that policy. There is a fix on every fifth row."""
    rng = np.random.default_rng(0)
    physics = next(p for p in iter(lambda: mobile_rigs.robot(rng), None) if p.model.dt == 0.2)
    deviations = (np.zeros(3), np.array([0.1, 0.03]), np.array([0.5, 0.5]))
    run = mobile_rigs.simulate(replace(physics, deviations=deviations, every=5), rng, rows)
    return run.u, run.y


def navigator_policy():
    """The `ins` template, with noise of the sizes that training finds."""
    model = qnnobs.Model.load(ROOT / "runtime/model/templates/ins.toml")
    apart = 1 + np.arange(16) / 100  # so that a compiler can share no number
    states, initial = (
        np.repeat([[1e-6, 1e-7, 1e-14, 1e-12, 1e-9], [100, 4, 0.1, 1e-4, 1e-2]], [3, 3, 4, 3, 3], 1)
        * apart
    )
    inputs = np.repeat([1e-5, 2.5e-3, 0], [3, 3, 1]) * apart[:7]
    return qnnobs.Policy(model, None, variances=(states, inputs, np.ones(3), initial, 3.0, 10.0))


def navigator_flight(rows):
    """Inputs and fixes for it. There is a fix on every tenth row."""
    rig = runpy.run_path(str(ROOT / "examples/make_log.py"))["navigator"]
    _, columns, truth = rig(np.random.default_rng(0), rows)
    u = np.column_stack([columns[name] for name in navigator_policy().model.inputs])
    return u, np.column_stack([*truth.values()]) + u[:, -1:] * np.sin(np.arange(rows))[:, None]
