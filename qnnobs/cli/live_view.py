"""The last seconds of a loop, plotted on a terminal."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from rich.console import Console
from rich.live import Live
from rich.text import Text

from qnnobs.cli.plots import Layer, plot
from qnnobs.hil.loop.history import KEPT
from qnnobs.hil.loop.loop import Loop
from qnnobs.runtime.common.text import printable

_SAMPLES, _SECONDS = 60, 3.0  # the least that the plots span
_TALLEST, _SHORTEST = 6, 2  # rows of a plot
_HANDOVER = 5e-5  # seconds for which drawing may keep the loop waiting. Python's default is 0.005


@contextmanager
def live_view(loop: Loop) -> Iterator[None]:
    """Drawn by another thread, which gives way as soon as the loop has work."""
    console, usual = Console(stderr=True), sys.getswitchinterval()
    sys.setswitchinterval(_HANDOVER)
    try:
        with Live(
            get_renderable=lambda: _frame(loop, console),
            console=console,
            transient=True,
            redirect_stdout=False,
        ):
            yield
    finally:
        sys.setswitchinterval(usual)


def _frame(loop: Loop, console: Console) -> Text:
    s, model = loop.statistics, loop.statistics.model
    if not (s.samples and loop.history):
        return Text("Waiting for the device. Ctrl-C stops.")
    samples = max(_SAMPLES, round(_SECONDS / model.dt))
    time, _, y, x, deviations, truth = loop.history.last(samples)
    span = max(time[-1] - time[0], (min(samples, KEPT) - 1) * model.dt)

    panels = []
    for name, estimate, sigma, true in zip(model.states, x.T, deviations.T, truth.T, strict=True):
        band = Layer(estimate - 2 * sigma, estimate + 2 * sigma, "blue", ":")
        layers = [
            band,
            Layer(true, true, "green", "-"),
            Layer(estimate, estimate, "bold cyan", "*"),
        ]
        value = f"{estimate[-1]:.5g}" + f" +- {2 * sigma[-1]:.2g}" * math.isfinite(sigma[-1])
        value += f", truth {true[-1]:.5g}" * math.isfinite(true[-1])
        panels += [(f"{name} {value}", layers)] * bool(loop.estimator)
    for name, readings, error in zip(
        model.outputs, y.T, s.error or [math.nan] * model.p, strict=True
    ):
        value = f"reading {readings[-1]:.5g}" + f", error {error:.3g}" * math.isfinite(error)
        panels.append((f"{name} {value}", [Layer(readings, readings, "yellow", "o", joined=False)]))

    # With too little room for every plot, the last panels have only their figures.
    room = max(console.height - 3 - len(panels), 0)
    height = int(np.clip(room // len(panels), _SHORTEST, _TALLEST))
    shares, plain, lines = (time - time[0]) / span, console.options.ascii_only, []
    for i, (title, layers) in enumerate(panels):
        lines.append(Text(printable(title), "bold"))
        if (i + 1) * height <= room and console.width >= 30:
            with np.errstate(all="ignore"):
                lines.append(plot(shares, layers, min(console.width, 120), height, plain))
    key: list[str | tuple[str, str]] = []
    key += [("estimate", "bold cyan"), ", ", ("two deviations", "blue"), ", "] * bool(
        loop.estimator
    )
    key += [("truth", "green"), ", "] * bool(np.isfinite(truth).any() and loop.estimator)
    lines.append(Text.assemble(*key, ("readings", "yellow"), f": the last {span:.3g} s"))
    surprise = loop.estimator.surprise if loop.estimator else math.nan
    status = f"{s.samples:,} samples at {s.rate:.1f} Hz, {s.dropped + s.corrupt} lost, "
    status += f"{s.missed_deadlines} late" + f", surprise {surprise:.2f}" * math.isfinite(surprise)
    return Text("\n", no_wrap=True, overflow="crop").join(
        [*lines, Text(f"{status}. Ctrl-C stops.")]
    )
