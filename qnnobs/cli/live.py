"""Showing a loop while it runs, and when it has ended."""

import math
import sys
from contextlib import AbstractContextManager, nullcontext

from qnnobs.cli.terminal import say, say_json, say_table
from qnnobs.hil.loop.interrupts import stop_on_signals
from qnnobs.hil.loop.loop import Loop
from qnnobs.runtime.common.errors import warn
from qnnobs.runtime.common.text import printable


def run_and_report(loop: Loop, as_json: bool) -> None:
    with stop_on_signals() as stopped, _live_view(loop):
        loop.run(stopped)
    facts = loop.summary()
    if explanation := loop.trouble():
        warn(explanation)
    if as_json:
        say_json(facts)
        return
    rows = [
        ["samples", f"{facts['samples']:,} in {facts['seconds']:.3g} s"],
        ["lost", f"{facts['dropped']} dropped, {facts['corrupt']} corrupt"],
        ["missing values", str(facts["missing_values"])],
        *(
            [f"{name} rejected", f"{count:,} as false readings"]
            for name, count in facts.get("rejected", {}).items()
            if count
        ),
        ["device resets", str(facts["resets"])],
        ["missed deadlines", str(facts["missed_deadlines"])],
        ["latency, us", ", ".join(f"{name} {us:.0f}" for name, us in facts["latency_us"].items())],
        *(
            [f"{name} error", f"{rms:.3g} RMS, start-up included"]
            for name, rms in facts["output_error"].items()
        ),
    ]
    say_table(rows, left=2)
    if loop.recorder and loop.recorder.rows:
        say(f"Wrote {loop.recorder.rows:,} rows to {loop.recorder.path}.")


def _live_view(loop: Loop) -> AbstractContextManager[object]:
    if not sys.stderr.isatty():
        return nullcontext()
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    def draw() -> Text:
        s, model = loop.statistics, loop.statistics.model
        if not s.samples:
            return Text("Waiting for the device. Ctrl-C stops.")
        shown = [*zip(model.states, s.estimate, strict=False)]
        shown += zip((f"{name} error" for name in model.outputs), s.error, strict=False)
        if loop.estimator and not math.isnan(loop.estimator.surprise):
            shown.append(("surprise", loop.estimator.surprise))
        lines = [f"{printable(name):<20} {value:>12.5f}" for name, value in shown]
        status = f"{s.samples:,} samples at {s.rate:.1f} Hz, {s.dropped + s.corrupt} lost"
        return Text("\n".join([*lines, f"{status}, {s.missed_deadlines} late. Ctrl-C stops."]))

    return Live(
        get_renderable=draw, console=Console(stderr=True), transient=True, redirect_stdout=False
    )
