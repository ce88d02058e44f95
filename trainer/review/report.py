"""An evaluation as one HTML page that needs no network."""

import base64
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qnnobs.runtime.arrays import Array
from qnnobs.runtime.linear import error_dynamics
from qnnobs.runtime.model import hidden_states
from qnnobs.runtime.templating import render
from qnnobs.trainer.replay.replay import replay
from qnnobs.trainer.review.charts import BASELINE, MEASURED, OURS, label, new_axes, rendered
from qnnobs.trainer.review.evidence import Evidence
from qnnobs.trainer.review.metrics import Metrics, metric_table
from qnnobs.trainer.review.provenance import TITLES

Panel = tuple[str, Array | None, list[Array]]  # a title, what was measured, a curve for each stage

_TEMPLATE = Path(__file__).parent / "templates" / "report.html.jinja"
_SHOWN_ROWS, _MAX_PANELS, _LAGS = 300, 8, 30
_WIDE, _NARROW = 9.0, 4.2  # inches; a phone gets its own drawing, so that the text stays legible


def page(evidence: Evidence, stages: dict[str, Metrics], summary: dict[str, Any]) -> str:
    """`summary` holds the verdict, basis, rows and warnings."""
    charts = Charts(evidence)

    def image(draw: Callable[[float], Figure], width: float) -> str:
        with np.errstate(all="ignore"):
            return (
                "data:image/svg+xml;base64,"
                + base64.b64encode(rendered(draw(width), "svg")).decode()
            )

    wide = {draw.__name__: image(draw, _WIDE) for draw in (charts.estimates, charts.errors)}
    every = (
        charts.estimates,
        charts.errors,
        charts.autocorrelation,
        charts.convergence,
        charts.poles,
    )
    narrow = {draw.__name__: image(draw, _NARROW) for draw in every}
    table, policy = metric_table(stages), evidence.policy
    return render(
        _TEMPLATE, evaluation=summary, table=table, policy=policy, wide=wide, narrow=narrow
    )


class Charts:
    """Each method draws one figure of the given width, in inches."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._model, self._data = evidence, evidence.policy.model, evidence.data
        *_, delivered = evidence.stages
        colours = {"kalman": BASELINE, delivered: OURS}
        self._stages = [
            (TITLES[k], c, evidence.stages[k]) for k, c in colours.items() if k in evidence.stages
        ]
        self._traces = [
            (title, c, replay(stage, self._data.signals)) for title, c, stage in self._stages
        ]
        first = int(self._data.scored.argmax())
        end = self._data.signals.bounds[np.searchsorted(self._data.signals.bounds, first, "right")]
        self._shown = np.arange(first, min(first + _SHOWN_ROWS, end))

    def estimates(self, width: float) -> Figure:
        model, rows, signals = self._model, self._shown, self._data.signals
        offset = model.y0 + signals.u[rows] @ model.D.T
        x = [trace.x[rows] for _, _, trace in self._traces]
        panels = [
            (name, signals.y[rows, i] + offset[:, i], [s @ model.C[i] + offset[:, i] for s in x])
            for i, name in enumerate(model.outputs)
        ] + [
            (
                model.states[i],
                self._data.references[rows, i] + model.x0[i],
                [s[:, i] + model.x0[i] for s in x],
            )
            for i in range(model.n)
            if i in hidden_states(model) or self._data.referenced[i]
        ]
        return self._over_time(panels, width)

    def errors(self, width: float) -> Figure:
        model, rows = self._model, self._shown
        traces, missing = [trace for _, _, trace in self._traces], 0 * self._data.signals.y[rows]
        panels: list[Panel] = [
            (f"{name} error", None, [t.e[rows, i] + missing[:, i] for t in traces])
            for i, name in enumerate(model.outputs)
        ]
        panels += [
            (
                f"{model.states[i]} error",
                None,
                [self._data.references[rows, i] - t.x[rows, i] for t in traces],
            )
            for i in np.flatnonzero(self._data.referenced)
        ]
        return self._over_time(panels, width)

    def autocorrelation(self, width: float) -> Figure:
        rows, names = self._evidence.rows, self._model.outputs[:_MAX_PANELS]
        figure, column = new_axes(len(names), width, max(1.6, 2.8 / len(names)))
        lags = np.arange(1, min(_LAGS, len(rows) - 1) + 1)
        for i, (axes, name) in enumerate(zip(column, names, strict=True)):
            band = 1.96 / np.sqrt(rows.sum())
            axes.axhspan(-band, band, color=MEASURED, alpha=0.12, linewidth=0)
            for title, colour, trace in self._traces:
                e = trace.e[:, i] * rows
                axes.plot(
                    lags, [e[k:] @ e[:-k] / (e @ e) for k in lags], ".-", color=colour, label=title
                )
            label(axes, name)
        column[-1].set_xlabel("lag, samples")
        return _with_legend(figure)

    def convergence(self, width: float) -> Figure:
        figure, (axes,) = new_axes(1, width, 2.8)
        axes.axhline(1, color=BASELINE, label="starting gain")
        done = 0
        for name, colour, title in (
            ("qnn", MEASURED, "policy iteration"),
            ("refined", OURS, "refinement"),
        ):
            if losses := self._evidence.history.get(name):
                axes.plot(
                    done + 1 + np.arange(len(losses)),
                    losses,
                    "o-",
                    color=colour,
                    label=title,
                    markersize=4,
                )
                done += len(losses)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set(xlabel="iteration", ylim=(0, min(axes.get_ylim()[1] * 1.05, 3)))
        return _with_legend(figure)

    def poles(self, width: float) -> Figure:
        figure, (axes,) = new_axes(1, width, 2.8)
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
        axes.plot(circle.real, circle.imag, color=MEASURED, linewidth=0.8)
        for (title, colour, stage), marker in zip(self._stages, "+x", strict=False):
            poles = np.linalg.eigvals(error_dynamics(stage.A, self._model.C, stage.K))
            axes.plot(
                poles.real,
                poles.imag,
                marker,
                color=colour,
                label=title,
                markersize=8,
                markeredgewidth=1.6,
            )
        axes.set(aspect="equal", xlabel="real", ylabel="imaginary")
        return _with_legend(figure)

    def _over_time(self, panels: Sequence[Panel], width: float) -> Figure:
        figure, column = new_axes(min(len(panels), _MAX_PANELS), width, 1.9)
        time = self._shown * self._model.dt
        for axes, (name, measured, curves) in zip(column, panels, strict=False):
            for (title, colour, _), curve in zip(self._traces, curves, strict=True):
                axes.plot(
                    time,
                    np.where(np.abs(curve) < 1e100, curve, np.nan),
                    color=colour,
                    label=title,
                    linewidth=1.1,
                )
            if measured is not None:
                axes.plot(
                    time, measured, ".", color="#9aa3ab", label="measured", markersize=6, zorder=1
                )
            label(axes, name)
        column[-1].set_xlabel("time, s")
        return _with_legend(figure)


def _with_legend(figure: Figure) -> Figure:
    handles, titles = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles,
        titles,
        loc="outside upper center",
        ncols=3,
        frameon=False,
        fontsize=9,
        columnspacing=1,
        handlelength=1.2,
    )
    return figure
