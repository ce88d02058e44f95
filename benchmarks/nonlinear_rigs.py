"""Seeded nonlinear rigs with wrong guesses, and an EKF that knows the true numbers and noise.

The simulation and that EKF use none of qnnobs, so the tests can take them as a yardstick.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import qnnobs
from benchmarks.rigs import SETTLE, Run, geometric_mean, rms

KINDS = ("pendulum", "motor", "tanks", "sensor")
ROWS = 2000


@dataclass
class Physics:
    """dx/dt = rates(x, u + shake) and y = sensor(x) + noise, for states along x's first axis."""

    rates: Callable
    sensor: Callable
    derivatives: dict
    measurement: str
    parameters: dict
    dt: float
    start: list
    drive: tuple  # the mean input, its swing, and how many seconds it is held
    shake: float
    operating_point: dict


def pendulum(rng):
    """Released from up to 2.8 rad, and seen by a gyro or an encoder."""
    k, c, b = rng.uniform(5, 60), rng.uniform(0.05, 0.4), rng.uniform(0.5, 5)
    seen = int(rng.random() < 0.5)
    return Physics(
        lambda x, u: [x[1], -k * np.sin(x[0]) - c * x[1] + b * u],
        lambda x: x[seen],
        {"angle": "rate", "rate": "-k*sin(angle) - c*rate + b*u"},
        ["angle", "rate"][seen],
        {"k": k, "c": c, "b": b},
        rng.uniform(0.05, 0.25) / np.sqrt(k),
        [rng.uniform(1.5, 2.8), 0],
        (0, 0.04 * k / b, 1 / np.sqrt(k)),
        k / b * 10 ** rng.uniform(-3, -1.7),
        {},
    )


def motor(rng):
    """Viscous and dry friction, seen by an encoder."""
    a, b, soft = rng.uniform(2, 10), rng.uniform(20, 100), 0.5
    f = b * rng.uniform(0.1, 0.3)
    return Physics(
        lambda x, u: [x[1], b * u - a * x[1] - f * np.tanh(x[1] / soft)],
        lambda x: x[0],
        {"angle": "speed", "speed": f"b*u - a*speed - f*tanh(speed/{soft})"},
        "angle",
        {"a": a, "b": b, "f": f},
        0.005,
        [0, 0],
        (0, 1, 1.5 / a),
        10 ** rng.uniform(-2, -0.7),
        {},
    )


def tanks(rng):
    """One drains into the other, and only the lower has a gauge. Their areas are alike."""
    a, c, b = rng.uniform(0.03, 0.08), rng.uniform(0.03, 0.08), rng.uniform(0.04, 0.1)

    def rates(x, u):
        upper, lower = np.sqrt(np.maximum(x, 0))
        return [b * u - a * upper, a * upper - c * lower]

    return Physics(
        rates,
        lambda x: x[1],
        {"upper": "b*u - a*sqrt(upper)", "lower": "a*sqrt(upper) - c*sqrt(lower)"},
        "lower",
        {"a": a, "b": b, "c": c},
        1.0,
        [rng.uniform(0.3, 1), rng.uniform(0.3, 1)],
        (0.55, 0.5, 60),
        10 ** rng.uniform(-2, -1),
        {"x0": [0.5, 0.5], "u0": [0.55]},
    )


def sensor(rng):
    """A hardening spring, seen by a proximity sensor whose slope varies several times over."""
    k, c, b = rng.uniform(20, 200), rng.uniform(0.5, 3), rng.uniform(0.2, 0.4)
    return Physics(
        lambda x, u: [x[1], k * (b * u - x[0] - x[0] ** 3) - c * x[1]],
        lambda x: 1 / (x[0] + 2.5),
        {"position": "speed", "speed": "k*(b*u - position - position^3) - c*speed"},
        "1/(position + 2.5)",
        {"k": k, "c": c, "b": b},
        rng.uniform(0.04, 0.15) / np.sqrt(k),
        [rng.uniform(-0.8, 0.8), 0],
        (0, 1, 3 / np.sqrt(k)),
        10 ** rng.uniform(-2, -0.7),
        {},
    )


def advance(physics, x, u, substeps=2):
    h = physics.dt / substeps
    for _ in range(substeps):
        k1 = np.array(physics.rates(x, u))
        k2 = np.array(physics.rates(x + h / 2 * k1, u))
        k3 = np.array(physics.rates(x + h / 2 * k2, u))
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + np.array(physics.rates(x + h * k3, u)))
    return x


def simulate_drive(physics, rng, rows):
    mean, swing, seconds = physics.drive
    hold = max(2, round(seconds / physics.dt))
    return mean + swing * np.repeat(rng.uniform(-1, 1, rows // hold + 1), hold)[:rows]


def simulate(physics, rng, rows):
    u = simulate_drive(physics, rng, rows)
    x = np.array([physics.start] * rows, float)
    for k, push in enumerate((u + physics.shake * rng.normal(size=rows))[:-1]):
        x[k + 1] = advance(physics, x[k], push)
    return Run(u[:, None], physics.sensor(x.T)[:, None], x)


@dataclass
class Rig:
    kind: str
    physics: Physics
    noise: float
    model: qnnobs.Model  # each parameter is off by up to 30 %
    train: Run
    test: Run


def nonlinear_rig(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    return rig_of(kind, globals()[kind](rng), rng)


def rig_of(kind, physics, rng):
    train, test = (simulate(physics, rng, rows) for rows in (ROWS, ROWS // 2))
    noise = np.std(np.diff(train.y[:, 0])) * 10 ** rng.uniform(-1.3, 0)
    for run in (train, test):
        run.y = run.y + noise * rng.normal(size=run.y.shape)  # y may be a view of the truth
    return Rig(kind, physics, noise, guessed_model(physics, rng), train, test)


def guessed_model(physics, rng):
    return qnnobs.Model(
        dt=physics.dt,
        inputs=["u"],
        derivatives=physics.derivatives,
        measurements={"y": physics.measurement},
        parameters={name: v * rng.uniform(0.7, 1.3) for name, v in physics.parameters.items()},
        **physics.operating_point,
    )


def balanced_rig(seed, rows=ROWS):
    """An unstable rig: a pendulum that a controller holds upright, and is shaken through."""
    rng = np.random.default_rng(seed)
    k, c, b = rng.uniform(10, 200), rng.uniform(0.2, 1), rng.uniform(2, 20)
    dt, noise = rng.uniform(0.03, 0.15) / np.sqrt(k), 10 ** rng.uniform(-3.5, -2.3)
    physics = Physics(
        lambda x, u: [x[1], k * np.sin(x[0]) - c * x[1] + b * u],
        lambda x: x[0],
        {"angle": "rate", "rate": "k*sin(angle) - c*rate + b*u"},
        "angle",
        {"k": k, "c": c, "b": b},
        dt,
        [0, 0],
        (0, 0.15 * k / b, 1 / np.sqrt(k)),
        k / b * 10 ** rng.uniform(-3, -1.7),
        {},
    )
    u, x = simulate_drive(physics, rng, rows), np.zeros((rows + 1, 2))
    y = noise * rng.normal(size=rows)
    for i in range(rows):
        y[i] += x[i, 0]
        u[i] -= (2.5 * k * y[i] + 1.5 * np.sqrt(k) * (y[i] - y[max(i - 1, 0)]) / dt) / b
        x[i + 1] = advance(physics, x[i], u[i] + physics.shake * rng.normal())
    run = Run(u[:, None], y[:, None], x[:-1])
    return Rig("balanced", physics, noise, guessed_model(physics, rng), run, run)


def all_knowing_ekf(rig):
    """x[k|k] on the test run, from the true parameters, noise and first state."""
    physics, step, x = rig.physics, 1e-6, rig.test.x[0]
    P, estimates, nudges = 1e-6 * np.eye(2), [], step * np.eye(4, 3, -1).T
    for u, y in zip(rig.test.u[:, 0], rig.test.y[:, 0], strict=True):
        seen = physics.sensor(x[:, None] + nudges[:2, :3])
        H = (seen[1:] - seen[0]) / step
        gain = P @ H / (H @ P @ H + rig.noise**2)
        x, P = x + gain * (y - seen[0]), P - np.outer(gain, H @ P)
        estimates.append(x)
        ahead = advance(physics, x[:, None] + nudges[:2], u + nudges[2])
        F, B = np.hsplit((ahead[:, 1:] - ahead[:, :1]) / step, [2])
        x, P = ahead[:, 0], F @ P @ F.T + physics.shake**2 * B @ B.T
    return np.array(estimates)


def error_ratios(rig):
    """The default training, and its state error over the all-knowing EKF's and the tuned one's."""
    result, test = qnnobs.train(rig.model, qnnobs.Log(rig.train.u, rig.train.y)), rig.test
    observer = qnnobs.Observer(result.policy)
    observer.start(test.y[0])
    ours, best = (
        rms((x - test.x)[SETTLE:])
        for x in (observer.run(test.u, test.y, current=True), all_knowing_ekf(rig))
    )
    truth = dict(zip(rig.model.states, test.x.T, strict=True))
    tuned = qnnobs.evaluate(result.policy, qnnobs.Log(test.u, test.y, truth)).state_ratio
    return result, geometric_mean(ours / best), tuned


def parameter_misses(rig, result):
    """How many stated deviations each parameter is from the truth. Held ones are left out."""
    found = result.evaluation.parameters.items()
    truth = rig.physics.parameters
    return [abs(p.value - truth[name]) / p.uncertainty for name, p in found if p.uncertainty]
