"""Observers trained on measured logs, on an emulated Cortex-M4F at -O2."""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np

import qnnobs
from benchmarks.chips import M4F, RESET, STEP, Cortex
from benchmarks.fixed_point import TRUTH
from benchmarks.measure import row
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.logs.loading import load_all

PLANTS = {
    "tilt": "tilt/linear.toml",
    "encoder": "swing-encoder/equations.toml",
    "attitude": "attitude/hard.toml",
    "robot": "mower-gps/hard.toml",
    "battery": "battery/hard.toml",
    "motor": "pmsm/hard.toml",
}
BARS = {"robot": 300}


def instructions(policy, log):
    """Of each step along a log, from a reset. The estimates are checked against Python's."""
    model = policy.model
    with tempfile.TemporaryDirectory() as name:
        for file, text in {
            "step.c": STEP,
            "reset.c": RESET,
            "obs.h": qnnobs.c_header(policy),
        }.items():
            Path(name, file).write_text(text)
        chip = Cortex(Path(name), f"{M4F} -std=gnu99")
    steps = (chip.step(sample, model.m, model.n) for sample in np.float32(np.c_[log.u, log.y]))
    counts, found = map(np.array, zip(*steps, strict=True))
    expected = qnnobs.Observer(policy).run(log.u, log.y)[1:]
    miss = np.abs(shortest(found[:-1] - expected, model.state_periods))
    assert np.all(np.median(miss, axis=0) < 1e-3 * expected.std(axis=0))
    return counts, chip.bytes


def network():
    """What the network adds for the motor's angle and speed."""
    folder, took = TRUTH / "pmsm", []
    references = {"angle": "true_angle", "speed": "true_speed"}
    model = qnnobs.Model.load(folder / "hard.toml").replace(references=references)
    (log,), costs = load_all(folder / "test-1.csv", model), []
    for option in ("off", "auto"):
        start = time.process_time()
        policy = qnnobs.train(model, sorted(folder.glob("train-*")), network=option).policy
        took.append(time.process_time() - start)
        costs.append(instructions(policy, log))
    (before, less), (after, more) = costs
    figure = (
        f"{policy.network.neurons} neurons; mean {np.mean(after - before):.0f}, {more - less} bytes"
    )
    row("motor's network: most added instructions", figure, np.max(after - before), 1000)
    figure = f"{took[1]:.1f} s, {took[0]:.1f} s"
    row("motor's network: training time over none", figure, took[1] / took[0], 1.25)


def main():
    if not (TRUTH.is_dir() and shutil.which("arm-none-eabi-gcc")):
        print("Skipped: it needs arm-none-eabi-gcc, and the measured logs in ../shared/truth.")
        return
    for job, name in PLANTS.items():
        plant = TRUTH / name
        policy = qnnobs.train(qnnobs.Model.load(plant), sorted(plant.parent.glob("train-*"))).policy
        (log,) = load_all(min(plant.parent.glob("test-*")), policy.model)
        counts, size = instructions(policy, log)
        read = counts[np.isfinite(log.y).any(axis=1)]
        figure = f"mean {counts.mean():.0f}, most {counts.max()}, {size} bytes"
        row(f"{job}, {policy.gain}: usual instructions", figure, np.median(read), BARS.get(job))
        if job in BARS:
            over = f"{np.sum(counts > BARS[job])} of {len(counts):,} steps over the bar"
            row(f"{job}: most instructions", over, counts.max(), BARS[job])
    network()
