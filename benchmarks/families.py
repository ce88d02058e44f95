"""The families of seeded random rigs by which training is judged, all in one form.

A rule of training is chosen on the seeds of `DESIGN`. The manual reports those of `REPORT`.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

import qnnobs
from benchmarks import hard_rigs, mobile_rigs, nonlinear_rigs, rigs
from benchmarks.mobile_rigs import simulate
from benchmarks.rigs import SETTLE, Run, rms

DESIGN, REPORT = range(500, 1000), range(3000, 3500)


class Trial(NamedTuple):
    model: qnnobs.Model
    runs: list[Run]  # to train on
    test: Run
    peer: np.ndarray  # x[k|k] on the test run, by a filter that is written apart from qnnobs
    settle: int = SETTLE  # rows of the test run that are left out
    lab_runs: int | None = None  # how many of the runs can have a reference, if not all


def wrong_matrices(seed):
    rig = rigs.random_rig(seed)
    gain = rigs.tuned_kalman_gain(rig.model, rig.train)
    return Trial(rig.model, [rig.train], rig.test, rigs.current(rig.model, gain, rig.test))


def exact_matrices(seed):
    rig, gain = rigs.gaussian_rig(seed, 3000)
    return Trial(rig.model, [rig.train], rig.test, rigs.current(rig.model, gain, rig.test))


def wrong_guesses(seed):
    rig = nonlinear_rigs.nonlinear_rig(seed)
    return Trial(rig.model, [rig.train], rig.test, nonlinear_rigs.all_knowing_ekf(rig))


def of_physics(make, seed, lengths=(3000,), lab_runs=None, settle=500):
    physics = make(rng := np.random.default_rng(seed))
    runs, test = [simulate(physics, rng, rows) for rows in lengths], simulate(physics, rng, 2000)
    peer = mobile_rigs.true_filter(physics, test)
    return Trial(physics.model, runs, test, peer, settle, lab_runs)


def blind_start(seed):
    """One training run is let go upright. The other, and the test, begin in mid-swing."""
    physics = hard_rigs.upright(rng := np.random.default_rng(seed))
    swinging = replace(physics, centre=np.array([2.0, 0]), first=np.array([0.3, 1]))
    *runs, test = (simulate(each, rng, 1200) for each in (physics, swinging, swinging))
    return Trial(physics.model, runs, test, mobile_rigs.true_filter(swinging, test), 300)


def linearised_swing(seed):
    """A pendulum's encoder, with the matrices of a small swing. The test swings further."""
    physics = nonlinear_rigs.pendulum(rng := np.random.default_rng(seed))
    (k, c, b), noise = physics.parameters.values(), 10 ** rng.uniform(-3, -2.3)
    runs = []
    for angle in (rng.uniform(0.5, 1.2), rng.uniform(1.3, 2)):
        swinging = replace(physics, start=[angle, 0], dt=physics.dt / 3, sensor=lambda x: x[0])
        run = nonlinear_rigs.simulate(swinging, rng, 1500)
        runs.append(Run(run.u, rng.normal(run.y, noise), run.x))
    model = qnnobs.Model([[0, 1], [-k, -c]], [0, b], [1, 0], dt=swinging.dt, continuous=True)
    gain = rigs.tuned_kalman_gain(model, runs[0])
    return Trial(model, runs[:1], runs[1], rigs.current(model, gain, runs[1]))


def warming_bias(seed):
    """An accelerometer's bias holds still in training, and drifts in use."""
    physics = mobile_rigs.slow_sensor(rng := np.random.default_rng(seed))
    steady = replace(physics, deviations=(np.zeros(3), *physics.deviations[1:]))
    run, test = simulate(steady, rng, 2000), simulate(physics, rng, 15_000)
    return Trial(physics.model, [run], test, mobile_rigs.true_filter(physics, test), 500)


def lossy_link(seed):
    """The linearised swing, over a link that loses one sample in twenty in use and none before."""
    trial = linearised_swing(seed)
    lost = np.random.default_rng(seed).random(trial.test.y.shape) < 0.05
    return trial._replace(test=replace(trial.test, y=np.where(lost, np.nan, trial.test.y)))


def spinning_wheel(seed):
    """An accelerometer with a bias, and a wheel that spins for a second or two, as is declared."""
    rates = {"speed": "push - bias", "bias": 0}
    model = qnnobs.Model(dt=0.02, inputs=["push"], derivatives=rates, measurements={"y": "speed"})
    rng, runs = np.random.default_rng(seed), []
    wander, push, wheel = 10 ** rng.uniform([-2.9, -1.2, -1.8], [-2.6, -0.9, -1.5])
    noise = (np.array([0, wander]), np.array([push]), np.array([wheel]))
    physics = mobile_rigs.linear(model, mobile_rigs.pushes, noise, [1, 0.1])
    for _ in range(2):
        run, slip = simulate(physics, rng, 3000), np.zeros((3000, 1))
        for first in range(600, 3000, 600):
            slip[first : first + rng.integers(50, 150)] = rng.uniform(0.5, 1)
        runs.append(replace(run, y=run.y + slip))
    peer = mobile_rigs.true_filter(physics, replace(run, y=np.where(slip, np.nan, run.y)))
    return Trial(model.replace(faults={"y": 4}), runs[:1], runs[1], peer, 500)


def empty_tank(seed):
    """The pump is often off, so that the upper of two tanks runs dry."""
    physics = nonlinear_rigs.tanks(rng := np.random.default_rng(seed))
    rig = nonlinear_rigs.rig_of("tanks", replace(physics, drive=(0.3, 0.3, 100)), rng)
    return Trial(rig.model, [rig.train], rig.test, nonlinear_rigs.all_knowing_ekf(rig))


FAMILIES = {
    "exact matrices": exact_matrices,
    "wrong matrices": wrong_matrices,
    "linearised swing": linearised_swing,
    "wrong guesses": wrong_guesses,
    "robot": partial(of_physics, mobile_rigs.robot),
    "tracker": partial(of_physics, mobile_rigs.tracker),
    "slow fix": partial(of_physics, mobile_rigs.slow_sensor),
    "drifting tilt": partial(of_physics, mobile_rigs.lasting_error),
    "barometer": partial(of_physics, mobile_rigs.barometer),
    "shaken imu": partial(of_physics, hard_rigs.shaken_imu),
    "true gyro": partial(of_physics, partial(hard_rigs.shaken_imu, biased=False)),
    "beacons": partial(of_physics, hard_rigs.beacons, lengths=(2000,)),
    "slipping robot": partial(of_physics, hard_rigs.slipping_robot),
    "cell": partial(of_physics, hard_rigs.cell, lengths=(2000, 2000)),
    "flat cell": partial(of_physics, partial(hard_rigs.cell, flat=True), lengths=(2000, 2000)),
    "coil": partial(of_physics, hard_rigs.coil),
    "dry friction": partial(of_physics, hard_rigs.dry_friction),
    "shaken base": partial(of_physics, hard_rigs.shaken_base),
    "ranged robot": partial(of_physics, hard_rigs.ranged_robot, lengths=(2000,), settle=SETTLE),
    "blind start": blind_start,
    "warming bias": warming_bias,
    "lossy link": lossy_link,
    "spinning wheel": spinning_wheel,
    "empty tank": empty_tank,
    "rotor": partial(of_physics, hard_rigs.rotor, lengths=(2000,)),
    "unequal logs": partial(of_physics, hard_rigs.offset_fix, lengths=(600, 6000), lab_runs=1),
}


def logs_of(trial, references):
    """With "none", a "full" reference for each state, or a number of spot checks of each.

    They are in the runs that can have one.
    """
    count, logs = trial.lab_runs or len(trial.runs), []
    for i, run in enumerate(trial.runs):
        x = run.x
        if isinstance(references, int):
            rows = np.linspace(len(x) - 1, 0, references // count, endpoint=False).astype(int)
            x = np.where(np.isin(np.arange(len(x)), rows)[:, None], x, np.nan)
        named = dict(zip(trial.model.states, x.T, strict=False))
        logs.append(qnnobs.Log(run.u, run.y, named if references != "none" and i < count else {}))
    return logs


class Outcome(NamedTuple):
    ratio: float  # of the state error to the peer's, as a mean over the states
    coverage: float  # the share of errors within two deviations, likewise
    gain: str
    warned: bool  # of more than having no reference
    network: float | None  # the error over that without its network, if it has one


def judged(trial, references="none", **options):
    """Train on a trial, and hold the policy against the truth of its test run."""
    model, test = trial.model, trial.test
    result = qnnobs.train(model, logs_of(trial, references), **options)
    truth = np.where(np.arange(len(test.x))[:, None] < trial.settle, np.nan, test.x[:, : model.n])
    named = dict(zip(model.states, truth.T, strict=True))
    evaluation = qnnobs.evaluate(result.policy, qnnobs.Log(test.u, test.y, named))
    *_, bare, ours = evaluation.stages.values()
    ours, bare = (np.array([*stage.state_error.values()], float) for stage in (ours, bare))
    error = (trial.peer[:, : model.n] - truth)[trial.settle :]
    error = np.where(model.state_periods > 0, (error + np.pi) % (2 * np.pi) - np.pi, error)
    return Outcome(
        rigs.geometric_mean(ours / rms(error)),
        float(np.mean([*evaluation.coverage.values()])),
        result.policy.gain,
        any("no reference" not in text for text in result.evaluation.warnings),
        result.policy.network and rigs.geometric_mean(ours / bare),
    )
