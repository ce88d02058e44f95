"""python -m benchmarks.accuracy [swings] [exact] [random] [nonlinear]

The simulated figures of docs/accuracy.md. All four take about ten minutes.
"""

import sys
import warnings
from multiprocessing import Pool

import numpy as np

import qnnobs
from benchmarks import nonlinear_rigs, rigs
from benchmarks.rigs import geometric_mean
from benchmarks.swings import cost_ratio


def spread(ratios, *bars):
    over = ", ".join(f"{np.sum(ratios > bar)} over {bar}" for bar in bars)
    return f"mean {geometric_mean(ratios):.2f}, worst {ratios.max():.2f}, {over}"


def by_kind(kinds):
    return [
        *((kind, slice(i, None, len(kinds))) for i, kind in enumerate(kinds)),
        ("all", slice(None)),
    ]


def swings(pool):
    print("Swings under the paper's weights: cost over the closed form's, five seeds")
    for method, noise in (("guarded", 0), ("refined", 0), ("refined", 0.02)):
        ratios = pool.starmap(cost_ratio, [(method, noise, seed) for seed in range(5)])
        print(f"  {method}, noise {noise}: {min(ratios):.2f} to {max(ratios):.2f}")


def against_true(seed):
    _, outputs, states = rigs.error_ratios(*rigs.gaussian_rig(seed))
    return outputs.max(), states.max()


def exact(pool):
    print("60 exact models with Gaussian noise: worst error over the true Kalman filter's")
    outputs, states = np.transpose(pool.map(against_true, range(60), 1))
    print(f"  outputs: {spread(outputs, 1.03)}\n  states: {spread(states, 1.15)}")


def against_tuned(seed):
    rig = rigs.random_rig(seed)
    policy, outputs, states = rigs.error_ratios(rig, rigs.tuned_kalman_gain(rig.model, rig.train))
    sound = policy.spectral_radius < 1 and np.isfinite([*outputs, *states]).all()
    truth = dict(zip(rig.model.states, rig.test.x.T, strict=True))
    stages = qnnobs.evaluate(policy, qnnobs.Log(rig.test.u, rig.test.y, truth)).stages
    kalman, qnn, refined = (
        geometric_mean([*stages[name].state_error.values()])
        for name in ("kalman", "qnn", "refined")
    )
    ours = geometric_mean(states)
    return geometric_mean(outputs), ours, ours * qnn / refined, ours * kalman / refined, sound


def random(pool):
    print("200 random rigs: error over that of the benchmark's Kalman filter")
    outputs, states, qnn, kalman, sound = np.transpose(pool.map(against_tuned, range(200), 1))
    print(f"  {sound.sum():.0f} stable and finite")
    for kind, part in by_kind(rigs.KINDS):
        print(f"  {kind}\n    states: {spread(states[part], 1, 1.15)}")
        print(f"    next reading: {spread(outputs[part], 1)}")
    print(f"  states with our Kalman filter alone: {spread(kalman, 1)}")
    print(f"  and after policy iteration: {spread(qnn, 1)}")


def against_ekfs(seed):
    return nonlinear_rigs.error_ratios(nonlinear_rigs.nonlinear_rig(seed))[1:]


def nonlinear(pool):
    print("60 nonlinear rigs: state error over an EKF's")
    all_knowing, tuned = np.array(pool.map(against_ekfs, range(60), 1), float).T
    print(f"  {np.sum(np.isfinite(all_knowing + tuned))} finite")
    for kind, part in by_kind(nonlinear_rigs.KINDS):
        print(f"  {kind}\n    tuned: {spread(tuned[part], 1.02, 1.2)}")
        print(f"    all-knowing: {spread(all_knowing[part], 1.2)}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (swings, exact, random, nonlinear)}
    with Pool(initializer=warnings.simplefilter, initargs=["ignore"]) as workers:
        for name in sys.argv[1:] or parts:
            parts[name](workers)
