"""Reading a clean CSV file, the shapes that go line by line, and a ROS 2 bag."""

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measure import PENDULUM, race, row
from examples import make_bag
from qnnobs import Model
from qnnobs.trainer.logs.loading import load_all

SHAPES = {
    "a signal on each row": ("time,u1,y1", "{t},{u},\n{t},,{y}"),
    "a logger's prefix": ("", "I ({ms}) rig: u1={u} y1={y}"),
}


def main():
    figures = []
    for rows in (100_000, 1_000_000):
        values = np.column_stack(
            [np.arange(rows) / 10, np.random.default_rng(0).normal(size=(rows, 2))]
        )
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            np.savetxt(
                file.name, values, ["%.1f", "%.6f", "%.6f"], ",", header="time,u1,y1", comments=""
            )
            ours = partial(load_all, file.name, PENDULUM)
            a, b = race(ours, partial(np.loadtxt, file.name, delimiter=",", skiprows=1))
            tracemalloc.start()
            ours()
            figures.append((a, tracemalloc.get_traced_memory()[1] / 1e6))
            tracemalloc.stop()
    row("a million rows: time over numpy.loadtxt's", f"{a:.2f} s, {b:.2f} s", a / b, at_most=2)
    for what, unit, (small, large) in zip(
        ("time", "memory"), ("s", "MB"), zip(*figures, strict=True), strict=True
    ):
        row(f"ten times the rows: {what}", f"{large:.3g} {unit}, {small:.3g} {unit}", large / small)
    for shape, (header, line) in SHAPES.items():
        samples = enumerate(values[:100_000, 1:].round(6).tolist())
        lines = (line.format(t=k / 10, ms=100 * k, u=u, y=y) for k, (u, y) in samples)
        with tempfile.NamedTemporaryFile("w") as file:
            print(header, *lines, sep="\n", file=file, flush=True)
            (seconds,) = race(partial(load_all, file.name, PENDULUM), rounds=2)
        row(f"100,000 samples, {shape}", f"{seconds:.2f} s")
    for storage in ("sqlite3", "mcap"):
        bags(storage)


def bags(storage):
    """A rover's odometry at 50 Hz and fixes at 1 Hz, for two minutes and for twenty."""
    model = Model(
        np.eye(2), np.eye(2), np.eye(2), dt=0.1, inputs=["v", "w"], outputs=["gps_x", "gps_y"]
    ).replace(columns=make_bag.COLUMNS)
    sizes, peaks, jobs = [], [], []
    with tempfile.TemporaryDirectory() as folder:
        for seconds in (120, 1200):
            make_bag.write(bag := Path(folder, f"{seconds}"), seconds=seconds, storage=storage)
            sizes.append(sum(file.stat().st_size for file in bag.iterdir()) / 1e6)
            jobs.append(partial(load_all, bag, model))
        times = race(*jobs, rounds=5)
        for job in jobs:
            tracemalloc.start()
            job()
            peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
    growth = sizes[1] / sizes[0]
    row(f"ten times the bag, {storage}: size", f"{sizes[1]:.3g} MB, {sizes[0]:.3g} MB", growth)
    for what, unit, (small, large) in (("time", "s", times), ("memory", "MB", peaks)):
        figure = f"{large:.3g} {unit}, {small:.3g} {unit}"
        row(f"ten times the bag, {storage}: {what}", figure, large / small, at_most=10)
