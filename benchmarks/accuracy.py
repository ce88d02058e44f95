"""python -m benchmarks.accuracy [swings] [exact] [random] [stages] [nonlinear] [unstable] [mobile]

The simulated figures of docs/accuracy.md. Together they take about a quarter of an hour.
"""

import sys
import warnings
from multiprocessing import Pool
from unittest import mock

import numpy as np

import qnnobs
from benchmarks import mobile_rigs, nonlinear_rigs, rigs
from benchmarks.rigs import geometric_mean
from benchmarks.swings import cost_ratio
from qnnobs.trainer.choice import learner
from qnnobs.trainer.loss import objectives
from qnnobs.trainer.loss.scales import scales_of
from qnnobs.trainer.loss.terms import useful_horizon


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


def with_stages_changed(seed):
    """The state error over the default's: with no policy iteration, and fitted to forecasts."""
    rig = rigs.random_rig(seed)
    model, truth = rig.model, dict(zip(rig.model.states, rig.test.x.T, strict=True))

    def error():
        policy = qnnobs.train(model, qnnobs.Log(rig.train.u, rig.train.y)).policy
        stages = qnnobs.evaluate(policy, qnnobs.Log(rig.test.u, rig.test.y, truth)).stages
        return geometric_mean([*stages["refined"].state_error.values()])

    def on_forecasts(data, *_):
        return objectives.against_logs(data, scales_of(model, data), useful_horizon(model))

    with mock.patch.object(learner, "_ROUNDS_BEFORE_REFINING", 0):
        without_iteration = error()
    with mock.patch.object(objectives, "against_smoother", on_forecasts):
        forecasting = error()
    return np.array([without_iteration, forecasting]) / error()


def stages(pool):
    print("The first 80 of those rigs: state error over the default's")
    without_iteration, forecasting = np.transpose(pool.map(with_stages_changed, range(80), 1))
    better = np.sum(without_iteration < 1 / 1.02)
    print(f"  with no policy iteration: {spread(without_iteration, 1.02)}, {better} under 0.98")
    print(f"  with forecasts in place of the smoother: {spread(forecasting, 1.02, 2)}")


def warned(result):
    return any("no reference" not in text for text in result.evaluation.warnings)


def silent_failures(ratios, warnings):
    failed = np.asarray(ratios) > 3
    return f"{failed.sum()} over 3, of which {np.sum(failed & ~np.array(warnings))} gave no warning"


def against_ekfs(seed):
    rig = nonlinear_rigs.nonlinear_rig(seed)
    result, *ratios = nonlinear_rigs.error_ratios(rig)
    return ratios, warned(result), result.policy.gain, nonlinear_rigs.parameter_misses(rig, result)


def within_three(misses):
    misses = np.concatenate(misses)
    return f"{np.sum(misses < 3)} of {len(misses)} fitted parameters within three deviations"


def nonlinear(pool):
    print("60 nonlinear rigs: state error over an EKF's")
    ratios, warnings, gains, misses = zip(
        *pool.map(against_ekfs, range(2000, 2060), 1), strict=True
    )
    all_knowing, tuned = np.array(ratios, float).T
    print(f"  {np.sum(np.isfinite(all_knowing + tuned))} finite, {gains.count('varying')} varying")
    for kind, part in by_kind(nonlinear_rigs.KINDS):
        print(f"  {kind}\n    tuned: {spread(tuned[part], 1.02, 1.2)}")
        print(f"    all-knowing: {spread(all_knowing[part], 1.2)}")
    print(f"  {silent_failures(all_knowing, warnings)}\n  {within_three(misses)}")


def balanced_misses(seed):
    rig = nonlinear_rigs.balanced_rig(seed)
    result = qnnobs.train(rig.model, qnnobs.Log(rig.train.u, rig.train.y))
    return nonlinear_rigs.parameter_misses(rig, result)


def unstable(pool):
    print(f"20 balanced pendulums: {within_three(pool.map(balanced_misses, range(20), 1))}")


def against_true_filter(seed):
    physics, run, test = mobile_rigs.mobile_rig(seed)
    result = qnnobs.train(physics.model, qnnobs.Log(run.u, run.y))
    ratios = mobile_rigs.judged(result.policy, physics, test)[1]
    return geometric_mean(ratios), warned(result), result.policy.gain


def mobile(pool):
    print("120 robots, trackers and slow or drifting sensors: state error over the true filter's")
    ratios, warnings, gains = zip(*pool.map(against_true_filter, range(1000, 1120), 1), strict=True)
    for kind, part in by_kind(mobile_rigs.KINDS):
        varying = gains[part].count("varying")
        print(f"  {kind}: {spread(np.array(ratios[part]), 1.2)}, {varying} varying")
    print(f"  {silent_failures(ratios, warnings)}")


if __name__ == "__main__":
    every = (swings, exact, random, stages, nonlinear, unstable, mobile)
    parts = {part.__name__: part for part in every}
    with Pool(initializer=warnings.simplefilter, initargs=["ignore"]) as workers:
        for name in sys.argv[1:] or parts:
            parts[name](workers)
