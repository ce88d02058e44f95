"""Policies made by hand, for timing a given window or feature whatever training would choose."""

import numpy as np

import qnnobs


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
