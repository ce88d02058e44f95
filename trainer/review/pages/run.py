"""A run of the loop as one HTML page that needs no network."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.templating import render
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.review.pages import charts
from qnnobs.trainer.review.pages.charts import BASELINE, MEASURED, NARROW, OURS, WIDE, embedded

_TEMPLATE = Path(__file__).parent / "templates" / "run.html.jinja"


def page(
    model: Model,
    rows: list[list[str]],
    trouble: str | None,
    time: Array,
    u: Array,
    y: Array,
    x: Array,
    deviations: Array,
    truth: Array,
) -> str:
    """`rows` are the run's figures under their labels. The arrays have a row for each sample."""
    draw, known = partial(_over_time, time), np.isfinite(truth).any(axis=0)
    names = [f"{name} error" for name in np.compress(known, model.states)]
    figures = {
        "States": (
            "Each estimate from before its sample, with two deviations where the policy has them.",
            partial(draw, model.states, x, deviations, truth),
        ),
        "State errors": (
            "Estimate less the simulator's truth. The scale leaves out the first third.",
            partial(_errors, time, names, (x - truth)[:, known], deviations[:, known]),
        ),
        "Signals": (
            "The inputs that the device applied, and its readings.",
            partial(_signals, time, (*model.inputs, *model.outputs), np.hstack([u, y])),
        ),
    }
    shown = [
        (title, caption, embedded(figure, WIDE), embedded(figure, NARROW))
        for title, (caption, figure) in figures.items()
        if known.any() or title != "State errors"
    ]
    facts = {"rows": rows, "trouble": trouble, "shown": len(time), "dt": model.dt}
    return render(_TEMPLATE, figures=shown, **facts)


def _over_time(
    time: Array, names: Sequence[str], x: Array, deviations: Array, truth: Array, width: float
) -> Figure:
    figure, grid = charts.new_axes(len(names), width, 1.8)
    for axes, name, estimate, sigma, true in zip(
        grid, names, x.T, deviations.T, truth.T, strict=True
    ):
        if np.isfinite(true).any():
            axes.plot(time, true, color=BASELINE, linewidth=2.5, alpha=0.6, label="truth")
        axes.plot(time, charts.drawable(estimate), color=OURS, linewidth=1.1, label="estimate")
        charts.shade(axes, time, estimate - 2 * sigma, estimate + 2 * sigma)
        charts.label(axes, name)
    figure.supxlabel("time, s", fontsize=10)
    return charts.with_legend(figure)


def _errors(
    time: Array, names: Sequence[str], errors: Array, deviations: Array, width: float
) -> Figure:
    figure, grid = charts.new_axes(len(names), width, 1.8)
    for axes, name, error, sigma in zip(grid, names, errors.T, deviations.T, strict=True):
        charts.shade(axes, time, -2 * sigma, 2 * sigma)
        axes.plot(time, charts.drawable(error), color=OURS, linewidth=1.1)
        sizes = charts.drawable(np.fmax(np.abs(error), 2 * np.median(sigma)))[len(time) // 3 :]
        reach = 1.2 * np.fmax.reduce(sizes, initial=1e-12)
        axes.set_ylim(-reach, reach)
        charts.label(axes, name)
    figure.supxlabel("time, s", fontsize=10)
    return figure


def _signals(time: Array, names: Sequence[str], values: Array, width: float) -> Figure:
    figure, grid = charts.new_axes(len(names), width, 1.4)
    for axes, name, column in zip(grid, names, values.T, strict=True):
        axes.plot(time, charts.drawable(column), ".", color=MEASURED, ms=2.5, rasterized=True)
        charts.label(axes, name)
    figure.supxlabel("time, s", fontsize=10)
    return figure
