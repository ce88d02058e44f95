"""Showing a loop while it runs, and when it has ended."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from qnnobs.cli.terminal import say, say_json, say_table
from qnnobs.hil.loop.history import History
from qnnobs.hil.loop.interrupts import stop_on_signals
from qnnobs.hil.loop.loop import Loop
from qnnobs.hil.simulation.simulator import SimulatedPort
from qnnobs.runtime.common.errors import warn
from qnnobs.runtime.common.files import write_text


def run_and_report(loop: Loop, as_json: bool, report: Path | None = None) -> None:
    facts = watched(loop, report)
    if as_json:
        say_json(facts)
        return
    say_table(_rows(facts), left=2)
    if loop.recorder and loop.recorder.rows:
        say(f"Wrote {loop.recorder.rows:,} rows to {loop.recorder.path}.")
    if report and facts["samples"]:
        say(f"Wrote {report}.")


def watched(loop: Loop, report: Path | None = None) -> dict[str, Any]:
    """Run it, with plots if there is a terminal. The report is written however it ends."""
    with ExitStack() as stack:
        if report or sys.stderr.isatty():
            truth = loop.port.truth if isinstance(loop.port, SimulatedPort) else dict
            loop.history = History(loop.statistics.model, truth)
        if report:
            stack.callback(_write_report, loop, report)
        stopped = stack.enter_context(stop_on_signals())
        if sys.stderr.isatty():
            from qnnobs.cli.live_view import live_view  # rich is slow to import

            stack.enter_context(live_view(loop))
        loop.run(stopped)
    if explanation := loop.trouble():
        warn(explanation)
    return loop.summary()


def _rows(facts: dict[str, Any]) -> list[list[str]]:
    return [
        ["samples", f"{facts['samples']:,} in {facts['seconds']:.3g} s"],
        ["lost", f"{facts['dropped']} dropped, {facts['corrupt']} corrupt"],
        ["missing values", str(facts["missing_values"])],
        *(
            [f"{name} rejected", f"{count:,} as false readings"]
            for name, count in facts.get("rejected", {}).items()
            if count
        ),
        *([["surprise", f"{facts['surprise']:.3g}"]] if facts.get("surprise") else []),
        ["device resets", str(facts["resets"])],
        ["missed deadlines", str(facts["missed_deadlines"])],
        ["latency, us", ", ".join(f"{name} {us:.0f}" for name, us in facts["latency_us"].items())],
        *(
            [f"{name} error", f"{rms:.3g} RMS, start-up included"]
            for name, rms in facts["output_error"].items()
        ),
    ]


def _write_report(loop: Loop, path: Path) -> None:
    from qnnobs.trainer.review.pages.run import page  # matplotlib is slow to import

    if loop.history and loop.statistics.samples:
        model, rows = loop.statistics.model, _rows(loop.summary())
        write_text(path, page(model, rows, loop.trouble(), *loop.history.last()))
