"""Seeded robots, trackers, slow sensors and sensors whose errors last, each with its true filter.

The simulation and that filter use none of qnnobs, so the tests can take them as a yardstick.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

import qnnobs
from benchmarks.rigs import Run, rms

KINDS = ("robot", "tracker", "slow_sensor", "lasting_error")
ROBOT = {"x": "v*cos(heading)", "y": "v*sin(heading)", "heading": "w"}


@dataclass
class Physics:
    """x[k+1] = step(x, u) + noise, and y = sensor(x, u) + noise. The model's states come first."""

    model: qnnobs.Model
    step: Callable
    sensor: Callable
    drive: Callable  # the true inputs (N, m), from a generator and N
    deviations: tuple  # of each state's noise, each input's and each output's
    first: np.ndarray  # the spread of the first state
    every: int = 1  # rows from one reading to the next
    centre: np.ndarray | float = 0.0  # of the first state


def wander(rng, rows, pole):
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=rows + 500))[500:]


def pushes(rng, rows):
    return wander(rng, rows, 0.98)[:, None]


def robot_model(dt=0.1, **settings):
    fixes = {"east": "x", "north": "y"}
    settings = {"wrap": {"heading": "2*pi"}, "measurements": fixes} | settings
    return qnnobs.Model(dt=dt, inputs=["v", "w"], derivatives=ROBOT, **settings)


def robot(rng):
    """Odometry, and a position fix on every first to twentieth row."""
    dt, speed = rng.choice([0.05, 0.1, 0.2]), rng.uniform(0.5, 3)

    def step(x, u):
        middle = x[2] + u[1] * dt / 2
        return x + dt * np.array([u[0] * np.cos(middle), u[0] * np.sin(middle), u[1]])

    def drive(rng, rows):
        return np.c_[speed * (1 + 0.3 * wander(rng, rows, 0.99)), 0.3 * wander(rng, rows, 0.98)]

    odometry = np.array([speed, 0.3]) * 10 ** rng.uniform(-2, -0.8, 2)
    deviations = (np.zeros(3), odometry, np.full(2, 10 ** rng.uniform(-1, 0.3)))
    every = int(rng.choice([1, 5, 10, 20]))
    return Physics(
        robot_model(dt), step, lambda x, u: x[:2], drive, deviations, np.array([20, 20, 2]), every
    )


def linear(model, drive, deviations, first, every=1, lasts=None):
    A, B, C = model.A, model.B, model.C
    if lasts:
        A, B, C = np.diag(np.r_[np.zeros(model.n), lasts]), np.r_[B, [[0]]], np.c_[C, 1]
        A[:-1, :-1] = model.A
    step, sensor = lambda x, u: A @ x + B @ u, lambda x, u: C @ x
    return Physics(model, step, sensor, drive, deviations, np.array(first), every)


def tracker(rng):
    """A constant velocity, and a target that changes it unseen."""
    dt, noise = 10 ** rng.uniform(-2, 0), 10 ** rng.uniform(-1, 1)
    model = qnnobs.Model([[0, 1], [0, 0]], None, [1, 0], dt=dt, continuous=True)
    push = noise / dt * 10 ** rng.uniform(-3, -0.5)
    deviations = (np.array([0, push]), np.zeros(0), np.array([noise]))
    return linear(
        model, lambda rng, rows: np.zeros((rows, 0)), deviations, [100 * noise, 30 * push]
    )


def slow_sensor(rng):
    """An accelerometer with a drifting bias, and a fix on every second to hundredth row."""
    A, B = [[0, 1, 0], [0, 0, -1], [0, 0, 0]], [0, 1, 0]
    model = qnnobs.Model(A, B, [1, 0, 0], dt=0.02, continuous=True)
    deviations = (
        np.array([0, 0, 1e-3]) * 10 ** rng.uniform(-1, 0),
        *10 ** rng.uniform([[-2], [-1.5]], [[-0.7], [0]]),
    )
    every = round(10 ** rng.uniform(0.3, 2))
    return linear(model, pushes, deviations, [5, 1, 0.1], every)


def lasting_error(rng):
    """A gyro with a bias, and a tilt sensor that is wrong for as long as the rig accelerates."""
    model = qnnobs.Model([[0, -1], [0, 0]], [1, 0], [1, 0], dt=0.01, continuous=True)
    lasts, size = 1 - 10 ** rng.uniform(-1.7, -0.5), 10 ** rng.uniform(-2, -1)
    states = np.array([0, 1e-5, size * np.sqrt(1 - lasts**2)])
    deviations = (states, 10 ** rng.uniform(-2.3, -1.5, 1), np.array([size / 10]))
    return linear(
        model,
        pushes,
        deviations,
        [0.3, 0.02, size],
        lasts=lasts,
    )


def barometer(rng):
    """An accelerometer with a bias, and a height whose error lasts for seconds."""
    A, B = [[0, 1, 0], [0, 0, -1], [0, 0, 0]], [0, 1, 0]
    model = qnnobs.Model(A, B, [1, 0, 0], dt=0.02, continuous=True)
    lasts, size = 1 - 10 ** rng.uniform(-2, -1), 10 ** rng.uniform(-1.3, -0.5)
    states = np.array([0, 0, 1e-3, size * np.sqrt(1 - lasts**2)])
    deviations = (states, 10 ** rng.uniform(-1.5, -0.7, 1), np.array([size / 5]))
    return linear(
        model,
        pushes,
        deviations,
        [5, 1, 0.1, size],
        lasts=lasts,
    )


def simulate(physics, rng, rows):
    states, inputs, outputs = physics.deviations
    u, x = physics.drive(rng, rows), np.empty((rows, len(states)))
    x[0] = physics.centre + physics.first * rng.normal(size=len(states))
    for k, noise in enumerate(states * rng.normal(size=(rows - 1, len(states)))):
        x[k + 1] = physics.step(x[k], u[k]) + noise
    y = np.array([*map(physics.sensor, x, u)]) + outputs * rng.normal(size=(rows, len(outputs)))
    y[np.arange(rows) % physics.every > 0] = np.nan
    return Run(u + inputs * rng.normal(size=u.shape), y, x)


def true_filter(physics, run):
    """x[k|k] by an EKF that knows the noise, and the first state's spread or a robot's pose."""
    states, inputs, outputs = physics.deviations
    known, found, n = "heading" in physics.model.states, [], len(states)
    x = run.x[0] if known else physics.centre + np.zeros(n)
    P = np.diag((physics.first / (10 if known else 1)) ** 2)
    moves = 1e-6 * np.eye(n + len(inputs))

    def linearised(function, x, u):
        value = function(x, u)
        slopes = np.array([function(x + d[:n], u + d[n:]) - value for d in moves]).T / 1e-6
        return value, slopes[:, :n], slopes[:, n:]

    for u, y in zip(run.u, run.y, strict=True):
        if np.isfinite(y).all():
            expected, C, _ = linearised(physics.sensor, x, u)
            K = np.linalg.solve(C @ P @ C.T + np.diag(outputs**2), C @ P).T
            x, P = x + K @ (y - expected), P - K @ C @ P
        found.append(x)
        x, A, B = linearised(physics.step, x, u)
        P = A @ (P + P.T) / 2 @ A.T + B * inputs**2 @ B.T + np.diag(states**2)
    return np.array(found)


def mobile_rig(seed, rows=4000):
    """The physics, a training run and a test run."""
    rng = np.random.default_rng(seed)
    physics = globals()[KINDS[seed % len(KINDS)]](rng)
    return physics, simulate(physics, rng, rows), simulate(physics, rng, rows)


def state_error(physics, estimates, run):
    """The RMS error of the model's states, after the first quarter of the run."""
    model = physics.model
    error = (estimates[:, : model.n] - run.x[:, : model.n])[len(run.x) // 4 :]
    return rms(np.where(model.state_periods > 0, (error + np.pi) % (2 * np.pi) - np.pi, error))


def judged(policy, physics, test):
    """The evaluation past the first quarter, and each state's error over the true filter's."""
    truth = np.where(np.arange(len(test.x))[:, None] < len(test.x) // 4, np.nan, test.x)
    references = dict(zip(physics.model.states, truth.T, strict=False))
    evaluation = qnnobs.evaluate(policy, qnnobs.Log(test.u, test.y, references))
    *_, ours = evaluation.stages.values()
    best = state_error(physics, true_filter(physics, test), test)
    return evaluation, np.array([*ours.state_error.values()]) / best
