"""Policies made by hand, for timing a given window or feature whatever training would choose."""

from dataclasses import replace

import numpy as np

import qnnobs
from benchmarks import mobile_rigs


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
