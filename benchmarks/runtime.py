"""The observer on the host."""

import ctypes
import math
import tempfile
from functools import partial
from pathlib import Path
from timeit import Timer

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter, KalmanFilter
from scipy.signal import dlsim

import qnnobs
from benchmarks.measure import in_fresh_process, peak_megabytes, pendulum_policy, race, row, run
from benchmarks.policies import robot_policy, swing_policy
from benchmarks.training import spring_chain

LOOP = """#include "obs.h"
void replay(long rows, const double *u, const double *y, double *x)
{
    obs_state s;
    obs_reset(&s);
    for (long k = 0; k < rows; k++)
        obs_step(&s, u + k * obs_N_INPUTS, y + k * obs_N_OUTPUTS, x + (k + 1) * obs_N_STATES);
}
"""


def against(label, ours, theirs, names, bar):
    """Time two statements that each handle one sample, in spells of about the same length."""
    calls = {ours: 20_000, theirs: 400}
    jobs = (partial(Timer(job, globals=names).timeit, count) for job, count in calls.items())
    a, b = np.array(race(*jobs, rounds=30)) / [*calls.values()] * 1e6
    row(label, f"{a:.2f} us, {b:.1f} us", b / a, at_least=bar)


def steps(policy, label):
    model = policy.model
    kalman = KalmanFilter(model.n, model.p, model.m)
    kalman.F, kalman.B, kalman.H = model.A, model.B, model.C
    u, y = (0.1, 0.2) if model.p == 1 else (np.full(model.m, 0.1), np.full(model.p, 0.2))
    column = u if model.p == 1 else u[:, None]
    names = {"ours": qnnobs.Observer(policy), "kalman": kalman, "u": u, "y": y, "column": column}
    theirs = "kalman.predict(column); kalman.update(y)"
    against(f"step, {label}: times faster than filterpy", "ours.step(u, y)", theirs, names, 25)
    halves = "ours.update(y, u); ours.predict(u)"
    against(f"update and predict, {label}: likewise", halves, theirs, names, None)


class SwingEKF(ExtendedKalmanFilter):
    """The same equations and midpoint step, in plain floats, with a first-order Jacobian."""

    def __init__(self, model):
        super().__init__(2, 1)
        self.model, self.H = model, np.array([[0.0, 1.0]])

    def predict_x(self, u):
        (angle, rate), dt = self.x[:, 0].tolist(), self.model.dt
        k, c, b = self.model.parameters.values()
        self.F = np.array([[1, dt], [-k * math.cos(angle) * dt, 1 - c * dt]])
        middle = rate + dt / 2 * (-k * math.sin(angle) - c * rate + b * u)
        push = -k * math.sin(angle + dt / 2 * rate) - c * middle + b * u
        self.x = np.array([[angle + dt * middle], [rate + dt * push]])

    def step(self, u, y):
        self.update(y, lambda _: self.H, lambda x: x[1:])
        self.predict(u)


class RobotEKF(ExtendedKalmanFilter):
    """Likewise, for odometry and a position fix."""

    def __init__(self, dt):
        super().__init__(3, 2)
        self.dt, self.H = dt, np.eye(2, 3)

    def predict_x(self, u):
        (x, y, heading), way, turn = self.x[:, 0].tolist(), u[0] * self.dt, u[1] * self.dt
        east, north = way * math.cos(heading + turn / 2), way * math.sin(heading + turn / 2)
        self.F = np.array([[1, 0, -north], [0, 1, east], [0, 0, 1]])
        self.x = np.array([[x + east], [y + north], [heading + turn]])

    def step(self, u, y):
        self.update(y[:, None], lambda _: self.H, lambda x: x[:2])
        self.predict(u)


def varying():
    policy = robot_policy()
    names = {"ours": qnnobs.Observer(policy), "ekf": RobotEKF(policy.model.dt)}
    names |= {"u": np.array([0.1, 0.05]), "y": np.array([0.2, 0.3])}
    label = "step, varying: times faster than filterpy's EKF"
    against(label, "ours.step(u, y)", "ekf.step(u, y)", names, 25)


def equations():
    policy = swing_policy(window=2)
    names = {"ours": qnnobs.Observer(policy), "ekf": SwingEKF(policy.model)}
    label = "step, equations: times faster than filterpy's EKF"
    against(label, "ours.step(0.1, 0.2)", "ekf.step(0.1, 0.2)", names, 25)


def runs(policy, label, bars):
    model, observer, rows = policy.model, qnnobs.Observer(policy), 1_000_000
    rng = np.random.default_rng(0)
    u, y = rng.normal(size=(rows, model.m)), rng.normal(size=(rows, model.p))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "obs.h").write_text(qnnobs.c_header(policy, type="double"))
        run(
            "gcc",
            "-O2",
            "-shared",
            "-fPIC",
            "-I.",
            "-x",
            "c",
            "-",
            "-o",
            "loop.so",
            input=LOOP,
            cwd=folder,
        )
        replay = ctypes.CDLL(f"{folder}/loop.so").replay
    x = np.zeros((rows + 1, model.n))  # C writes into memory that is already there; ours allocates
    a, b = race(
        lambda: observer.run(u, y),
        lambda: replay(ctypes.c_long(rows), u.ctypes, y.ctypes, x.ctypes),
        rounds=15,
    )
    observer.reset()
    np.testing.assert_allclose(observer.run(u, y), x[:-1], atol=1e-6)
    row(
        f"run, {label}: time over the header's in C",
        f"{a * 1e3:.1f} ns, {b * 1e3:.1f} ns",
        a / b,
        at_most=bars[0],
    )

    system = (
        model.A,
        np.hstack([model.B, model.C.T]),
        np.eye(model.n),
        np.zeros((model.n, model.m + model.p)),
        1,
    )
    (c,) = race(lambda: dlsim(system, np.hstack([u, y])), rounds=1)
    row(
        f"run, {label}: times faster than dlsim",
        f"{a * 1e3:.1f} ns, {c:.1f} us",
        c / a,
        at_least=bars[1],
    )


def memory_growth(path):
    observer = qnnobs.Observer(qnnobs.Policy.load(path))
    before = peak_megabytes()
    for _ in range(10_000_000):
        observer.step(0.1, 0.2)
    return before, peak_megabytes() - before


def main():
    policy = pendulum_policy()
    steps(policy, "pendulum")
    equations()
    varying()
    runs(policy, "pendulum", (1.2, 300))
    for masses in (2, 4):
        larger = qnnobs.train(*spring_chain(masses), window=2).policy
        steps(larger, f"{2 * masses} states")
        runs(larger, f"{2 * masses} states", (1.2, None))
    with tempfile.TemporaryDirectory() as folder:
        policy.save(f"{folder}/p.json")
        held, growth = in_fresh_process(memory_growth, f"{folder}/p.json")
    row("ten million steps: growth in MB", f"from {held:.0f} MB", growth)
