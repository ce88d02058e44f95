"""Reading a clean CSV file."""

import tempfile
import tracemalloc
from functools import partial

import numpy as np

from benchmarks.measure import PENDULUM, race, row
from qnnobs.trainer.logs.loading import load_all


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
