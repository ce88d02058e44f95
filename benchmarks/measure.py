"""Timing, and the table that every benchmark prints."""

import subprocess
import sys
import time

import qnnobs
from qnnobs.hil.simulation.plants import Rig, Scenario, simulate

PENDULUM = qnnobs.Model([[0, 1], [-10, -0.1]], [0, 1], [0, 1], dt=0.1, continuous=True)


def pendulum_log(rows, **scenario):
    return qnnobs.Log(*simulate(Rig(Scenario(**scenario)), rows)[:2])


def pendulum_policy():
    policy = qnnobs.train(PENDULUM, pendulum_log(3000, damping=0.5, amplitude=3), window=2).policy
    assert policy.K.all(), "zero gains would flatter the exported code"
    return policy


def race(*jobs, rounds=7):
    """Each job's best time in seconds. They take turns, so a busy moment favours none."""
    best = [float("inf")] * len(jobs)
    for _ in range(rounds):
        for i, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def run(*command, **options):
    return subprocess.run(
        [*map(str, command)], check=True, capture_output=True, text=True, **options
    ).stdout


def peak_megabytes():
    """The most memory that this process has held. Linux only."""
    with open("/proc/self/status") as status:  # noqa: PTH123
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def in_fresh_process(function, *arguments):
    """Call a benchmark's function in a new interpreter, so that its memory is its own."""
    code = f"import {function.__module__} as m; print(*m.{function.__name__}(*{arguments!r}))"
    return [float(value) for value in run(sys.executable, "-W", "ignore", "-c", code).split()]


def row(what, figure, value=None, at_most=None, at_least=None):
    bar = f"<= {at_most:g}" if at_most is not None else f">= {at_least:g}" if at_least else ""
    met = value <= at_most if at_most is not None else not at_least or value >= at_least
    shown = "" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    print(
        f"{what:50} {figure:38} {shown:>7} {bar:8} {'' if met else 'MISSED'}".rstrip(), flush=True
    )
