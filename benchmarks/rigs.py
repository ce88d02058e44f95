"""Seeded random rigs with wrong models, and a hand-tuned Kalman filter to hold ours against.

Nothing here uses the trainer, so the tests can take it as an independent yardstick.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, solve_discrete_are

import qnnobs

SETTLE = 100  # rows of a test log that are left out of its errors
KINDS = ("mechanical", "unstable", "thermal", "generic")


@dataclass
class Run:
    u: np.ndarray
    y: np.ndarray
    x: np.ndarray


@dataclass
class Rig:
    kind: str
    model: qnnobs.Model
    train: Run
    test: Run  # carries on from the training run, so it starts in motion


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def _discretise(A, B, dt):
    n, m = B.shape
    held = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    return held[:n, :n], held[:n, n:]


def _continuous(kind, rng, speed):
    """A, B, C, and which rows are dynamics rather than kinematics."""
    if kind in ("mechanical", "unstable"):
        masses = rng.integers(1, 3)
        mix = rng.normal(size=(masses, masses))
        stiffness = mix @ mix.T / masses + 0.3 * np.eye(masses)
        stiffness *= speed**2 * (-0.3 if kind == "unstable" else 1)
        damping = speed * rng.uniform(0.02, 0.4) * np.eye(masses)
        A = np.block([[0 * mix, np.eye(masses)], [-stiffness, -damping]])
        B = np.vstack([0 * mix, speed**2 * np.eye(masses)])
        sensors = np.arange(masses) + masses * (rng.random(masses) < 0.25)
        return A, B, np.eye(2 * masses)[sensors], np.arange(2 * masses) >= masses
    n = rng.integers(2, 6)
    if kind == "thermal":
        rates = speed * rng.uniform(0.2, 1, n)
        A = np.diag(-rates) + np.diag(0.8 * rates[1:], -1) + np.diag(0.15 * rates[:-1], 1)
        sensors = [n - 1] if n < 4 else [1, n - 1]
        return A, np.eye(n)[:, :1] * rates[0], np.eye(n)[sensors], np.ones(n, bool)
    A = rng.normal(size=(n, n)) * speed / np.sqrt(n)
    A -= (np.linalg.eigvals(A).real.max() + speed * rng.uniform(0.1, 0.5)) * np.eye(n)
    C = rng.normal(size=(1 + (n > 3 or rng.random() < 0.3), n))
    return A, speed * rng.normal(size=(n, rng.integers(1, 3))), C, np.ones(n, bool)


def random_rig(seed):
    """A rig sampled at 10 Hz to 1 kHz, with 500 to 4,000 training rows.

    Its model is off by up to 30 %. It has noise, and may have a softening spring, dry friction, a
    drifting load and a quantised sensor. An unstable one is held up by state feedback. Half
    of the test runs are driven 2.5 times harder than the training run.
    """
    rng = np.random.default_rng(seed)
    kind, dt = KINDS[seed % len(KINDS)], 10 ** rng.uniform(-3, -1)
    speed = 10 ** rng.uniform(-1.7, -0.5) / dt
    A, B, C, dynamic = _continuous(kind, rng, speed)
    (n, m), p = B.shape, len(C)
    wrong = rng.uniform(0, 0.3) * dynamic[:, None]
    guess = (M * (1 + wrong * rng.uniform(-1, 1, M.shape)) for M in (A, B))
    model = qnnobs.Model(*guess, C, dt=dt, continuous=True)

    A, B = _discretise(A, B, dt)
    feedback = np.zeros((m, n))
    if kind == "unstable":
        P = solve_discrete_are(A, B, np.diag(np.where(dynamic, speed**-2, 1)), np.eye(m))
        feedback = np.linalg.solve(np.eye(m) + B.T @ P @ B, B.T @ P @ A)
    rows = rng.choice([500, 1500, 4000])
    total, hold = rows + 1500, max(2, round(rng.uniform(0.5, 3) / speed / dt))
    drive = np.repeat(rng.normal(size=(total // hold + 1, m)), hold, axis=0)
    drive[rows:] *= rng.choice([1, 2.5])
    soft, friction, drift = rng.uniform(0, [0.4, 0.15, 0.3]) * (rng.random(3) < 0.5)
    shake = 10 ** rng.uniform(-2.5, -0.5) * rng.normal(size=(total, m))
    x, load, us, xs = np.zeros(n), np.zeros(m), np.empty((total, m)), np.empty((total, n))
    for k in range(total):
        us[k], xs[k] = drive[k] - feedback @ x, x
        load = 0.99 * load + 0.14 * drift * rng.normal(size=m)
        bend = soft * np.sin(x[:m]) - friction * np.tanh(20 * x[-m:] / speed) * (not dynamic[0])
        x = A @ x + B @ (us[k] + shake[k] + load + bend)
    ys = xs @ C.T
    noise = ys.std(axis=0) * 10 ** rng.uniform(-3.5, -1.3, p)
    ys = ys + noise * rng.normal(size=ys.shape)
    if rng.random() < 0.4:
        ys = np.round(ys / (3 * noise)) * 3 * noise
    runs = (Run(us[part], ys[part], xs[part]) for part in (slice(rows), slice(rows, None)))
    return Rig(kind, model, *runs)


def gaussian_rig(seed, rows=5000):
    """A stable linear rig with its exact model and white noise, and its true Kalman gain."""
    rng = np.random.default_rng(seed)
    kind, dt = ("mechanical", "generic", "thermal")[seed % 3], 10 ** rng.uniform(-3, -1)
    A, B, C, _ = _continuous(kind, rng, 10 ** rng.uniform(-1.3, -0.4) / dt)
    A, B = _discretise(A, B, dt)
    (n, m), p = B.shape, len(C)
    G = B if seed % 2 else np.diag(np.abs(B).max() * 10 ** rng.uniform(-1, 0, n))
    G = G * 10 ** rng.uniform(-1.5, -0.3)
    us = np.repeat(rng.normal(size=(rows // 5, m)), 10, axis=0)
    pushes = us @ B.T + rng.normal(size=(len(us), G.shape[1])) @ G.T
    xs = np.zeros((len(us), n))
    for k in range(1, len(us)):
        xs[k] = A @ xs[k - 1] + pushes[k - 1]
    noise = (xs @ C.T).std(axis=0) * 10 ** rng.uniform(-2.3, -1, p)
    ys = xs @ C.T + noise * rng.normal(size=(len(us), p))
    runs = (Run(us[part], ys[part], xs[part]) for part in (slice(rows), slice(rows, None)))
    return Rig(kind, qnnobs.Model(A, B, C, dt=dt), *runs), kalman_gain(A, C, G @ G.T, noise**2)


def kalman_gain(A, C, process, variances):
    P = solve_discrete_are(A.T, C.T, process, np.diag(variances))
    return A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + np.diag(variances))


def luenberger(model, gains, run):
    """Estimates (gains, N, n) for a stack of gains, from a cold start."""
    x = np.tile(np.linalg.lstsq(model.C, run.y[0])[0], (len(gains), 1))
    estimates = np.empty((len(gains), *run.x.shape))
    for k, (u, y) in enumerate(zip(run.u, run.y, strict=True)):
        estimates[:, k] = x
        x = x @ model.A.T + model.B @ u + np.einsum("gij,gj->gi", gains, y - x @ model.C.T)
    return estimates


def current(model, gain, run):
    """x[k|k] (N, n) by the Kalman predictor `gain`."""
    ahead = luenberger(model, gain[None], run)[0]
    return ahead + (run.y - ahead @ model.C.T) @ np.linalg.solve(model.A, gain).T


def output_errors(model, predictions, run):
    return rms((run.y - predictions @ model.C.T)[SETTLE:])


def tuned_kalman_gain(model, run):
    """The best of 120 Kalman gains: four shapes of process noise, by half decades."""
    A, B, C = model.A, model.B, model.C
    seen = np.vstack([C @ np.linalg.matrix_power(A, i) for i in range(10)])
    shapes = [np.eye(model.n), np.diag(run.x.var(axis=0)), B @ B.T + 1e-14 * np.eye(model.n)]
    shapes.append(np.diag(np.sum(np.linalg.pinv(seen) ** 2, axis=1)))
    gains = []
    for shape in shapes:
        for size in np.logspace(-6, 8.5, 30):
            with suppress(ValueError):
                gains.append(kalman_gain(A, C, size * shape, np.ones(model.p)))
    with np.errstate(all="ignore"):
        scores = [
            geometric_mean(output_errors(model, x, run)) for x in luenberger(model, gains, run)
        ]
    return gains[np.nanargmin(scores)]


def error_ratios(rig, gain):
    """The default policy, and its errors over those of the Kalman predictor `gain`.

    They are for each output one sample ahead, and for each state at x[k|k].
    """
    model, test = rig.model, rig.test
    policy = qnnobs.train(model, qnnobs.Log(rig.train.u, rig.train.y)).policy
    ours = []
    for is_current in (False, True):
        observer = qnnobs.Observer(policy)
        observer.start(test.y[0])
        ours.append(observer.run(test.u, test.y, current=is_current))
    ahead, now = luenberger(model, gain[None], test)[0], current(model, gain, test)
    outputs = output_errors(model, ours[0], test) / output_errors(model, ahead, test)
    return policy, outputs, rms((ours[1] - test.x)[SETTLE:]) / rms((now - test.x)[SETTLE:])
