"""python -m benchmarks.accuracy [families] [design] [rules] [parameters] [swings]

The simulated figures of docs/accuracy.md, in about twenty minutes. `design` is `families` on the
seeds that training may be tuned on, and runs only when it is named.
"""

import sys
import warnings
from multiprocessing import Pool

import numpy as np

import qnnobs
from benchmarks import nonlinear_rigs
from benchmarks.families import DESIGN, FAMILIES, REPORT, judged
from benchmarks.rigs import geometric_mean
from benchmarks.rules import RULES, without
from benchmarks.swings import cost_ratio

RIGS = 8  # of each family
SPOT_CHECKS = 20
FAILED = 3  # times the peer's error


def outcomes(family, seed):
    trial = FAMILIES[family](seed)
    return [judged(trial, references) for references in ("none", SPOT_CHECKS, "full")]


def families(pool, seeds=REPORT):
    print(f"{RIGS} rigs of each family. State error over the peer's: its mean, its worst, and the")
    print(
        f"share within two deviations, with no reference, {SPOT_CHECKS} spot checks and a full one."
    )
    print("Last, how many got a network, and their mean and worst error over that without it.")
    everything = []
    for family in FAMILIES:
        found = pool.starmap(outcomes, [(family, seed) for seed in seeds[:RIGS]], 1)
        print(line(family, found), flush=True)
        everything += found
    print(line("all", everything))
    failed = [each for three in everything for each in three if not each.ratio <= FAILED]
    silent = sum(not each.warned for each in failed)
    print(f"{len(failed)} were over {FAILED}, of which {silent} gave no warning")
    harm = [spot.ratio / none.ratio for none, spot, _ in everything]
    print(
        f"Spot checks made {sum(r > 1.1 for r in harm)} over 10 % worse, by up to {max(harm):.2f}"
    )
    harm = [full.network for *_, full in everything if full.network]
    print(f"A network made {sum(r > 1.05 for r in harm)} over 5 % worse")


def line(name, found):
    cells = [name]
    for column in zip(*found, strict=True):
        ratios, coverage = np.transpose([each[:2] for each in column])
        cells += [
            f"{geometric_mean(ratios):.2f}",
            f"{ratios.max():.2f}",
            f"{100 * coverage.mean():.0f} %",
        ]
    gains = [each.network for each in column if each.network]
    cells += [
        str(len(gains)),
        *([f"{geometric_mean(gains):.2f}", f"{max(gains):.2f}"] if gains else ["", ""]),
    ]
    return f"| {' | '.join(cells)} |"


def design(pool):
    families(pool, DESIGN)


def rules(pool):
    print(f"Each rule switched off, on {RIGS} design rigs: state error over that with it")
    for name, rule in RULES.items():
        ratios = pool.starmap(without, [(name, seed) for seed in DESIGN[:RIGS]], 1)
        worst = f"{max(ratios):.2f}, at seed {DESIGN[np.argmax(ratios)]}"
        print(f"| {name} | {rule.family} | {geometric_mean(ratios):.2f} | {worst} |", flush=True)


def parameter_misses(make, seed):
    rig = make(seed)
    result = qnnobs.train(rig.model, qnnobs.Log(rig.train.u, rig.train.y))
    return nonlinear_rigs.parameter_misses(rig, result)


def parameters(pool):
    for make in (nonlinear_rigs.nonlinear_rig, nonlinear_rigs.balanced_rig):
        misses = np.hstack(pool.starmap(parameter_misses, [(make, s) for s in REPORT[:16]], 1))
        within = f"{np.sum(misses < 3)} of {len(misses)}"
        print(f"16 of {make.__name__}: {within} fitted parameters within three deviations")


def swings(pool):
    print("Swings under the paper's weights: cost over the closed form's, five seeds")
    for method, noise in (("guarded", 0), ("refined", 0), ("refined", 0.02)):
        ratios = pool.starmap(cost_ratio, [(method, noise, seed) for seed in range(5)])
        print(f"  {method}, noise {noise}: {min(ratios):.2f} to {max(ratios):.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (families, rules, parameters, swings, design)}
    with Pool(initializer=warnings.simplefilter, initargs=["ignore"]) as workers:
        for name in sys.argv[1:] or [*parts][:-1]:
            parts[name](workers)
