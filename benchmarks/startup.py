"""Whole commands."""

import os
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.measure import race, row, run


def main():
    with tempfile.TemporaryDirectory() as folder:
        command = partial(run, Path(sys.executable).with_name("qnnobs"), cwd=folder)
        command("init")
        command("simulate", "pendulum", "--samples", 3000, "--out", "log.csv")
        cold = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        for words in (
            "train log.csv --model plant.toml --out p.json",
            "replay p.json log.csv --out x.csv",
        ):
            job = partial(command, *words.split(), env=cold)
            first, later = race(job, rounds=1) + race(job, rounds=3)
            row(
                f"{words.split()[0]}: empty numba cache, then warm", f"{first:.1f} s, {later:.1f} s"
            )
        for words in ("--help", "export p.json --out p.h", "inspect log.csv"):
            a, b = race(
                partial(command, *words.split()),
                partial(run, sys.executable, "-c", "import numpy"),
                rounds=15,
            )
            row(
                f"{words.split()[0]}: time over importing numpy",
                f"{a * 1e3:.0f} ms, {b * 1e3:.0f} ms",
                a / b,
                at_most=3,
            )
