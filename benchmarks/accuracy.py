"""python -m benchmarks.accuracy: the simulated figures of docs/accuracy.md. Takes a few minutes."""

import warnings
from multiprocessing import Pool

import numpy as np

from benchmarks import rigs
from benchmarks.rigs import geometric_mean
from benchmarks.swings import cost_ratio


def against_tuned(seed):
    rig = rigs.random_rig(seed)
    policy, outputs, states = rigs.error_ratios(rig, rigs.tuned_kalman_gain(rig.model, rig.train))
    sound = policy.spectral_radius < 1 and np.isfinite([*outputs, *states]).all()
    return geometric_mean(outputs), geometric_mean(states), sound, policy.training["learned"]


def against_true(seed):
    _, outputs, states = rigs.error_ratios(*rigs.gaussian_rig(seed))
    return outputs.max(), states.max()


def spread(ratios, *bars):
    over = ", ".join(f"{np.sum(ratios > bar)} over {bar}" for bar in bars)
    return f"mean {geometric_mean(ratios):.2f}, worst {ratios.max():.2f}, {over}"


def main():
    warnings.simplefilter("ignore")
    with Pool(initializer=warnings.simplefilter, initargs=["ignore"]) as pool:
        print("Swings under the paper's weights: cost over the closed form's, five seeds")
        for case in (("guarded", 0), ("refined", 0), ("refined", 0.02)):
            for window in (2, None):
                ratios = pool.starmap(cost_ratio, [(*case, window, seed) for seed in range(5)])
                print(
                    f"  {case[0]}, noise {case[1]}, window {window}: "
                    f"{min(ratios):.2f} to {max(ratios):.2f}"
                )

        print("60 exact models with Gaussian noise: worst error over the true Kalman filter's")
        outputs, states = np.transpose(pool.map(against_true, range(60)))
        print(f"  outputs: {spread(outputs, 1.03)}\n  states: {spread(states, 1.15)}")

        print("200 random rigs: error over the tuned Kalman filter's")
        outputs, states, sound, learned = np.transpose(pool.map(against_tuned, range(200), 1))
    print(
        f"  {sound.sum():.0f} stable and finite; {200 - learned.sum():.0f} kept the starting gain"
    )
    for kind, part in [
        *((k, slice(i, None, 4)) for i, k in enumerate(rigs.KINDS)),
        ("all", slice(None)),
    ]:
        print(
            f"  {kind}\n    outputs: {spread(outputs[part], 1, 1.05)}\n    states: "
            f"{spread(states[part], 1, 2)}"
        )


if __name__ == "__main__":
    main()
