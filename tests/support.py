"""Plants and plain reference code that several test files share."""

import subprocess
import sys

import numpy as np
from scipy.linalg import solve_discrete_are

import qnnobs
from qnnobs.hil.simulation.plants import Rig, Scenario, simulate
from qnnobs.runtime.formulas.linear import observer_radius
from qnnobs.runtime.model import plantfile

COMMAND = [sys.executable, "-m", "qnnobs"]
PAPER_K = [[-0.4391, -0.4257, -0.4173, 0.4441], [0.8808, 0.8538, 1.6620, -0.8907]]
PAPER_COST = {"Q": 10, "R": 1, "gamma": 0.6}
PLANT = plantfile.example()


def pendulum(dt=0.1, **settings):
    names = {"states": ["angle", "rate"], "inputs": ["torque"], "outputs": ["gyro"]}
    settings = {"C": [0, 1]} | names | settings
    return qnnobs.Model([[0, 1], [-10, -0.1]], [0, 1], dt=dt, continuous=True, **settings)


def swing(samples=600, references=(), **scenario):
    u, y, x = simulate(Rig(Scenario(**scenario)), samples)
    return qnnobs.Log(u, y, {name: x[:, ["angle", "rate"].index(name)] for name in references})


def rms(values):
    return np.sqrt(np.nanmean(np.square(values), axis=0))


def current_estimates(policy, log):
    """x[k|k] for each row, from a start on the first."""
    observer = qnnobs.Observer(policy)
    observer.start(log.y[0], None if log.u is None else log.u[0])
    return observer.run(log.u, log.y, current=True)


def random_policy(seed, n, m, p, window):
    """A stable observer with every matrix and offset filled in."""
    rng = np.random.default_rng(seed)
    A, C = rng.normal(size=(n, n)), rng.normal(size=(p, n))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    point = {"x0": rng.normal(size=n), "u0": rng.normal(size=m), "y0": rng.normal(size=p)}
    model = qnnobs.Model(A, rng.normal(size=(n, m)), C, rng.normal(size=(p, m)), dt=0.01, **point)
    K = rng.normal(size=(n, window * (n + p) - n))
    while observer_radius(A, C, K) > 0.9:
        K /= 2
    return qnnobs.Policy(model, K)


def random_signals(policy, rows=200, seed=0):
    """Inputs, and outputs of which a fifth are NaN or infinite."""
    rng = np.random.default_rng(seed)
    u, y = rng.normal(size=(rows, policy.model.m)), rng.normal(size=(rows, policy.model.p))
    y[rng.random(y.shape) < 0.15] = np.nan
    y[rng.random(y.shape) < 0.05] = -np.inf
    y[rows // 2 : rows // 2 + 4] = np.nan
    return u, y


def recursion(policy, us, ys):
    """The documented equations, written out. Returns x[0] to x[N]."""
    m, L = policy.model, policy.window
    x, w, e = [np.zeros(m.n)], [np.zeros(m.n)] * L, [np.zeros(m.p)] * L
    for u, y in zip(us - m.u0, ys - m.y0, strict=True):
        e = [np.where(np.isfinite(y), y - m.C @ x[-1] - m.D @ u, 0), *e]
        w = [policy.K @ np.concatenate(w[: L - 1] + e[:L]) * np.isfinite(y).any(), *w]
        x.append(m.A @ x[-1] + m.B @ u + w[0])
    return np.array(x) + m.x0


def linear_log(model, rows, rng):
    """An exact log of the model, under state feedback so that an unstable one stays finite."""
    A, B = model.A, model.B
    P = solve_discrete_are(A, B, np.eye(model.n), np.eye(model.m))
    feedback = np.linalg.solve(np.eye(model.m) + B.T @ P @ B, B.T @ P @ A)
    x, us, ys = rng.normal(size=model.n), [], []
    for _ in range(rows):
        us.append(rng.normal(size=model.m) - feedback @ x)
        ys.append(model.C @ x + model.D @ us[-1])
        x = A @ x + B @ us[-1]
    return qnnobs.Log(np.array(us), np.array(ys))


def run(*command, **options):
    """Run a program that must succeed, and return what it printed."""
    done = subprocess.run(
        [*map(str, command)], capture_output=True, text=True, timeout=240, **options
    )
    assert done.returncode == 0, (done.stdout + done.stderr)[-3000:]
    return done.stdout


def swinging(dt=0.01, gyro="rate", **settings):
    """The pendulum as equations."""
    return qnnobs.Model(
        dt=dt,
        inputs=["torque"],
        derivatives={"angle": "rate", "rate": "-k*sin(angle) - c*rate + b*torque"},
        measurements={"gyro": gyro},
        parameters={"k": 10, "c": 0.1, "b": 1.2},
        **settings,
    )


def tanks(**settings):
    """Two tanks in a row, with a sensor on the second that is not linear and feels the pump."""
    return qnnobs.Model(
        dt=0.5,
        inputs=["pump"],
        derivatives={"upper": "pump - a*sqrt(upper)", "lower": "a*sqrt(upper) - a*lower^0.6"},
        measurements={"gauge": "tanh(lower/4) + 0.01*pump"},
        parameters={"a": 0.2},
        **{"x0": [1, 1], "u0": [0.2], "integrator": ("rk4", 2)} | settings,
    )


def shaft(period=None, **settings):
    """A shaft at 1 kHz, seen by an encoder; both wrap if a period is given."""
    names = {"states": ["angle", "rate"], "outputs": ["angle"]}
    wrap = {"angle": period} if period else None
    return qnnobs.Model([[1, 1e-3], [0, 1]], None, [1, 0], dt=1e-3, wrap=wrap, **names, **settings)


def kalman_update(model, Q=1.0, R=1.0):
    """The steady Kalman filter's M and P, for noise variances Q and R on the diagonal."""
    Q, R, C = Q * np.eye(model.n), R * np.eye(model.p), model.C
    P = solve_discrete_are(model.A.T, C.T, Q, R)
    return P @ C.T @ np.linalg.inv(C @ P @ C.T + R), P


def both_estimates(policy, us, ys):
    """x[k|k] and x[k+1], written out for matrices or equations, without wrapping or a gate."""
    m, L = policy.model, policy.window
    x, w, e, now, following = m.x0, [np.zeros(m.n)] * L, [np.zeros(m.p)] * L, [], []
    for u, y in zip(us, ys, strict=True):
        linear = m.y0 + m.C @ (x - m.x0) + m.D @ (u - m.u0)
        expected = m.equations.measure(x, u) if m.equations else linear
        e = [np.where(np.isfinite(y), y - expected, 0), *e[:L]]
        z = np.concatenate(w[: L - 1] + e[:L]) * np.isfinite(y).any()
        w = [policy.K @ z, *w[:L]]
        now.append(x + policy.M @ z)
        linear = m.x0 + m.A @ (x - m.x0) + m.B @ (u - m.u0) + w[0]
        following.append(x := m.equations.advance(now[-1], u) if m.equations else linear)
    return np.array(now), np.array(following)
