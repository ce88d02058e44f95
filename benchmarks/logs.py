"""Reading a clean CSV file, and the shapes that go line by line."""

import tempfile
import tracemalloc
from functools import partial

import numpy as np

from benchmarks.measure import PENDULUM, race, row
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
