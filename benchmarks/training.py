"""Training, in a warm process."""

import os
import tempfile
import time
from unittest import mock

import cvxpy as cp
import numpy as np
from scipy.signal import lfilter

import qnnobs
from benchmarks.measure import PENDULUM, in_fresh_process, peak_megabytes, pendulum_log, race, row
from benchmarks.mobile_rigs import wander
from benchmarks.policies import swing_policy
from qnnobs.hil.simulation.plants import Rig, Scenario, simulate
from qnnobs.trainer.iteration.closed_form import improved_gains
from qnnobs.trainer.iteration.value import history, transitions
from qnnobs.trainer.paper import experiments as paper
from qnnobs.trainer.qnn.quadratic import quadratic_form
from qnnobs.trainer.replay.replay import replay


def spring_chain(masses):
    """A model with an encoder on each mass, and 3,000 rows from a chain 30 % stiffer than it."""
    eye = np.eye(masses)
    springs = 10 * (2 * eye - np.eye(masses, k=1) - np.eye(masses, k=-1))
    model, truth = (
        qnnobs.Model(
            np.block([[0 * eye, eye], [-k * springs, -0.3 * eye]]),
            10 * np.eye(2 * masses)[masses],
            np.eye(masses, 2 * masses),
            dt=0.05,
            continuous=True,
        )
        for k in (1, 1.3)
    )
    return model, qnnobs.Log(*simulate(Rig(Scenario(noise=0.001), truth), 3000)[:2])


def rebuilt_on_all_rows(signals, K):
    """The paper's algorithm as written: H from zero, and a new SDP for each inner iteration."""
    weights, noise = paper.WEIGHTS, paper.PROBING * np.random.default_rng(0).normal(size=(300, 2))
    H = np.zeros((6, 6))
    while True:
        trace = replay(paper.observer(K), signals, noise)
        X, ahead, cost = transitions(history(trace, np.arange(2, 300), 2), K, weights)
        products, change = np.einsum("ki,kj->kij", X, X).reshape(len(X), -1), 1
        while change > 1e-5 * np.linalg.norm(H):
            plus, minus = cp.Variable((6, 6), PSD=True), cp.Variable((6, 6), PSD=True)
            labels = cost + weights.gamma * quadratic_form(H, ahead)
            cp.Problem(
                cp.Minimize(cp.sum_squares(products @ cp.vec(plus - minus, "C") - labels))
            ).solve("SCS")
            change, H = np.linalg.norm(plus.value - minus.value - H), plus.value - minus.value
        K, before = improved_gains(H, weights.R, weights.gamma), K
        if np.abs(K - before).max() < 1e-4:
            np.testing.assert_allclose(K, qnnobs.closed_form(paper.MODEL).K, atol=1e-3)
            return


def expectation_maximisation(model, log):
    from pykalman import KalmanFilter

    drive = (log.u @ model.B.T)[:-1]
    learned = ["transition_covariance", "observation_covariance"]
    KalmanFilter(model.A, model.C, transition_offsets=drive).em(log.y, n_iter=10, em_vars=learned)


def fast_pendulum(equations):
    if not equations:
        return qnnobs.Model([[0, 1], [-10, -0.1]], [0, 1], [0, 1], dt=0.01, continuous=True)
    return swing_policy(1).model.replace(parameters={"k": 8, "c": 0.2, "b": 1.2})


def long_log(rows, max_rows, equations=False, warm=True):
    log, model = pendulum_log(rows, dt=0.01), fast_pendulum(equations)
    if warm:
        qnnobs.train(model, pendulum_log(1000, dt=0.01))
    start = time.perf_counter()
    qnnobs.train(model, log, **({"max_rows": max_rows} if max_rows else {}))
    return time.perf_counter() - start, peak_megabytes()


def six_states(rows, warm=False):
    """A robot whose speed lags, with a bias on its gyro and a wrong scale on its wheels."""
    rates = {"x": "speed*cos(heading)", "y": "speed*sin(heading)", "heading": "w - bias"}
    rates |= {"speed": "k*(scale*v - speed)", "bias": "0", "scale": "0"}
    model = qnnobs.Model(
        dt=0.1,
        inputs=["v", "w"],
        derivatives=rates,
        measurements={"east": "x", "north": "y"},
        parameters={"k": 2},
        wrap={"heading": "2*pi"},
        x0=[0, 0, 0, 0, 0, 1],
    )
    rng, k = np.random.default_rng(0), np.arange(rows)
    v, w = 1 + 0.3 * wander(rng, rows, 0.98), 0.3 * wander(rng, rows, 0.98)
    speed, heading = lfilter([0, 0.25], [1, -0.75], 1.05 * v), 0.1 * (np.cumsum(w) - w / 2)
    y = np.cumsum(0.1 * speed * [np.cos(heading), np.sin(heading)], axis=1).T
    y = np.where(k[:, None] % 5, np.nan, y + 0.5 * rng.normal(size=y.shape))
    u = np.c_[v, w + 0.01] + 0.02 * rng.normal(size=y.shape)
    if warm:
        qnnobs.train(model, qnnobs.Log(u[:1000], y[:1000]))
    start = time.perf_counter()
    assert qnnobs.train(model, qnnobs.Log(u, y), max_rows=rows).policy.gain == "varying"
    return time.perf_counter() - start, peak_megabytes()


def ten_thousand_rows():
    seconds, _ = in_fresh_process(long_log, 10_000, None)
    row("10,000 rows, pendulum: seconds", "warm", seconds, at_most=5)
    seconds = with_nothing_compiled(long_log, 10_000, None, True, False)
    row("10,000 rows, equations: seconds", "all compiling included", seconds, at_most=20)
    seconds = with_nothing_compiled(six_states, 10_000)
    row("10,000 rows, 6 states, varying: seconds", "all compiling included", seconds, at_most=60)


def with_nothing_compiled(*call):
    with (
        tempfile.TemporaryDirectory() as empty,
        mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty, XDG_CACHE_HOME=empty),
    ):
        return in_fresh_process(*call)[0]


def ten_times_the_rows():
    for label, rows, equations in (("matrices", 100_000, False), ("equations", 10_000, True)):
        (t1, m1), (t10, m10) = (
            in_fresh_process(long_log, n, n, equations) for n in (rows, 10 * rows)
        )
        what = f"{10 * rows:,} over {rows:,} rows, {label}"
        row(f"{what}: time", f"{t10:.1f} s, {t1:.1f} s", t10 / t1, at_most=12)
        row(f"{what}: memory", f"{m10:.0f} MB, {m1:.0f} MB", m10 / m1, at_most=12)
    (t1, _), (t10, _) = (in_fresh_process(six_states, n, True) for n in (10_000, 100_000))
    row("100,000 over 10,000 rows, varying: time", f"{t10:.1f} s, {t1:.1f} s", t10 / t1, at_most=12)
    seconds, memory = in_fresh_process(long_log, 1_000_000, None)
    row("1,000,000 rows, in excerpts: MB", f"{seconds:.1f} s", memory, at_most=1000)


def main():
    signals = paper.free_swing(paper.linear_outputs(), np.zeros(2))
    first = paper.iterate(signals, 0).gains[0]
    a, b = race(
        lambda: paper.iterate(signals, 0), lambda: rebuilt_on_all_rows(signals, first), rounds=3
    )
    row(
        "paper's example: times faster than rebuilding", f"{a:.3f} s, {b:.2f} s", b / a, at_least=10
    )

    cases = {
        "pendulum": (PENDULUM, pendulum_log(3000)),
        "4 states": spring_chain(2),
        "8 states": spring_chain(4),
    }
    for label, case in cases.items():
        (a,) = race(lambda case=case: qnnobs.train(*case), rounds=4)
        (b,) = race(lambda case=case: expectation_maximisation(*case), rounds=2)
        row(
            f"3,000 rows, {label}: times faster than EM",
            f"{a:.2f} s, {b:.1f} s",
            b / a,
            at_least=10 if label == "pendulum" else None,
        )

    ten_thousand_rows()
    ten_times_the_rows()
