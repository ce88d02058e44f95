"""An evaluation as one HTML page that needs no network."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.templating import render
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.error_bars import UNCALIBRATED
from qnnobs.trainer.loss.scales import correlation_rows
from qnnobs.trainer.network.replaying import corrected
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset, spacing
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.filters import trace_of
from qnnobs.trainer.replay.gains import Candidate, Varying
from qnnobs.trainer.replay.smoother import was_lost
from qnnobs.trainer.review.evidence import Evidence
from qnnobs.trainer.review.pages import value
from qnnobs.trainer.review.pages.charts import (
    BASELINE,
    MEASURED,
    NARROW,
    OURS,
    WIDE,
    drawable,
    embedded,
    label,
    new_axes,
    shade,
    with_legend,
)
from qnnobs.trainer.review.pages.credits import credits
from qnnobs.trainer.review.provenance import titles
from qnnobs.trainer.review.summary import Summary
from qnnobs.trainer.uncertainty import deviations


class Panel(NamedTuple):
    title: str
    measured: Array | None
    curves: list[Array]  # one for each stage
    band: Array | None = None  # (2, rows), the ends of the policy's error bars
    output: int | None = None  # the one whose readings it marks, if not all


_TEMPLATE = Path(__file__).parent / "templates" / "report.html.jinja"
_FEWEST_ROWS, _MOST_ROWS, _MAX_PANELS, _LAGS = 300, 2000, 16, 30
_ALARM, _READING = "#c0392b", "#9aa3ab"


def page(facts: dict[str, Any], evidence: Evidence) -> str:
    """`facts` is `Evaluation.as_dict()`."""
    charts, policy = Charts(evidence), evidence.policy
    large = [charts.states, charts.state_errors, charts.outputs, charts.autocorrelation]
    if not evidence.data.referenced.any():
        large.remove(charts.state_errors)
    wide = {draw.__name__: embedded(draw, WIDE) for draw in large}
    small: dict[str, Callable[[float], Figure]] = {draw.__name__: draw for draw in large}
    if policy.H is not None:
        small["value"] = partial(value.matrix, policy)
    if changes := evidence.history.get("H"):
        small["settling"] = partial(value.settling, changes)
    # A line that stays at one would only repeat what the list of stages says.
    if any(loss < 0.95 for name in ("qnn", "refined") for loss in evidence.history.get(name, [])):
        small["convergence"] = charts.convergence
    if policy.gain == "constant":
        small["poles"] = charts.poles
    narrow = {name: embedded(draw, NARROW) for name, draw in small.items()}
    return render(
        _TEMPLATE,
        evaluation=facts,
        summary=Summary(facts, evidence),
        policy=policy,
        uncalibrated=deviations.has_any(policy) and deviations.uncalibrated(policy),
        opinion=UNCALIBRATED,
        credits=credits(facts, evidence),
        most_panels=_MAX_PANELS,
        wide=wide,
        narrow=narrow,
    )


class Charts:
    """Each method draws one figure of the given width, in inches."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._model, self._data = evidence, evidence.policy.model, evidence.data
        *_, delivered = evidence.stages
        colours = {"kalman": BASELINE, delivered: OURS}
        self._stages = [
            (titles(self._model)[name], colour, evidence.stages[name])
            for name, colour in colours.items()
            if name in evidence.stages and not (name == "kalman" and delivered == "varying")
        ]
        self._traces = [
            (name, c, trace_of(stage, self._data.signals)) for name, c, stage in self._stages
        ]
        name, _, trace = self._traces[-1]
        self._traces[-1] = name, OURS, corrected(evidence.policy, trace, self._data.signals)
        first = int(self._data.scored.argmax())
        end = self._data.signals.bounds[np.searchsorted(self._data.signals.bounds, first, "right")]
        self._shown = np.arange(first, min(first + _rows_to_show(self._data.signals.y), end))
        signals, policy = self._data.signals, evidence.policy
        self._bars = None
        if deviations.has_any(policy):
            self._bars = deviations.along(policy, signals, True)[self._shown] * [[[-2]], [[2]]]
        self._resets = _resets(evidence.stages[delivered], self._data)[self._shown]

    def states(self, width: float) -> Figure:
        model, data = self._model, self._data
        truth, *x = (
            model.x0 + shortest(values[self._shown] - model.x0, data.state_periods)
            for values in (data.references, *(trace.current for _, _, trace in self._traces))
        )
        panels = [
            Panel(
                model.states[i],
                truth[:, i] if data.referenced[i] else None,
                [s[:, i] for s in x],
                self._band(i, x[-1][:, i]),
            )
            for i in np.argsort(~data.referenced, stable=True).tolist()
        ]
        return self._over_time(panels, width)

    def state_errors(self, width: float) -> Figure:
        data, rows = self._data, self._shown
        errors = [
            shortest(t.current[rows] - data.references[rows], data.state_periods)
            for _, _, t in self._traces
        ]
        panels = [
            Panel(
                f"{self._model.states[i]} error", None, [e[:, i] for e in errors], self._band(i, 0)
            )
            for i in np.flatnonzero(data.referenced).tolist()
        ]
        return self._over_time(panels, width)

    def outputs(self, width: float) -> Figure:
        s, rows = self._data.signals, self._shown
        y, dynamics = s.y[rows], Dynamics.of(self._model)
        # A line through the readings alone would vanish for a slow sensor.
        between = (dynamics.measure(t.x[rows], s.u[rows]) for _, _, t in self._traces)
        expected = [
            np.where(np.isfinite(y), y - t.e[rows], others)
            for (_, _, t), others in zip(self._traces, between, strict=True)
        ]
        panels = [
            Panel(name, y[:, i], [each[:, i] for each in expected], output=i)
            for i, name in enumerate(self._model.outputs)
        ]
        return self._over_time(panels, width)

    def autocorrelation(self, width: float) -> Figure:
        """By readings and not by rows, which for a slow sensor would be mostly empty."""
        names, y = self._model.outputs, self._data.signals.y
        columns = 1 if width < WIDE else 2 if len(names) <= 4 else 4
        figure, grid = new_axes(len(names), width, 1.8, min(columns, len(names)))
        lags = np.arange(1, _LAGS + 1)
        for i, (axes, name) in enumerate(zip(grid, names, strict=True)):
            read = np.isfinite(y[:, i])
            counted = self._evidence.rows[read]
            band = 1.96 / np.sqrt(max(counted.sum(), 1))
            axes.axhspan(-band, band, color=MEASURED, alpha=0.12, linewidth=0)
            for stage, colour, trace in self._traces:
                e = trace.e[read, i] * counted
                shares = [e[k:] @ e[:-k] / (e @ e) for k in lags]
                axes.plot(lags, shares, ".-", color=colour, label=stage, linewidth=1.1)
            label(axes, name)
        figure.supxlabel("lag, readings", fontsize=10)
        return with_legend(figure)

    def convergence(self, width: float) -> Figure:
        figure, (axes,) = new_axes(1, width, 2.8)
        axes.axhline(1, color=BASELINE, label="starting gain")
        done = 0
        for name, colour, caption in (
            ("qnn", MEASURED, "policy iteration"),
            ("refined", OURS, "refinement"),
        ):
            if losses := self._evidence.history.get(name):
                axes.plot(
                    done + 1 + np.arange(len(losses)),
                    losses,
                    "o-",
                    color=colour,
                    label=caption,
                    markersize=4,
                )
                done += len(losses)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set(xlabel="iteration", ylim=(0, min(axes.get_ylim()[1] * 1.05, 3)))
        return with_legend(figure)

    def poles(self, width: float) -> Figure:
        figure, (axes,) = new_axes(1, width, 2.8)
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
        axes.plot(circle.real, circle.imag, color=MEASURED, linewidth=0.8)
        for (name, colour, stage), marker in zip(self._stages, "+x", strict=False):
            if not isinstance(stage, Candidate):  # a varying gain has no poles
                continue
            poles = np.linalg.eigvals(stage.error_dynamics)
            axes.plot(
                poles.real,
                poles.imag,
                marker,
                color=colour,
                label=name,
                markersize=8,
                markeredgewidth=1.6,
            )
        axes.set(aspect="equal", xlabel="real", ylabel="imaginary")
        return with_legend(figure)

    def _band(self, state: int, centre: Array | float) -> Array | None:
        return None if self._bars is None else centre + self._bars[:, :, state]

    def _mark_events(self, axes: Axes, output: int | None) -> None:
        """Along the foot of a panel: for one output, or for any."""
        y, which = self._data.signals.y, slice(None) if output is None else [output]
        rejected = self._evidence.rejected[self._shown]
        # A slow sensor's empty rows are no event.
        overdue = np.column_stack([_overdue(np.isfinite(column))[self._shown] for column in y.T])
        for name, rows, marker, colour in (
            ("missing", (overdue & ~rejected)[:, which].any(axis=1), "|", MEASURED),
            ("rejected", rejected[:, which].any(axis=1), "x", _ALARM),
            ("reset", self._resets, "^", _ALARM),
        ):
            if len(time := self._shown[rows] * self._model.dt):
                foot = axes.get_xaxis_transform()
                axes.plot(time, 0 * time + 0.03, marker, color=colour, transform=foot, label=name)

    def _over_time(self, panels: Sequence[Panel], width: float) -> Figure:
        columns = 2 if len(panels) > 4 and width >= WIDE else 1
        figure, grid = new_axes(min(len(panels), _MAX_PANELS), width, 1.8, columns)
        time = self._shown * self._model.dt
        for axes, (name, measured, curves, band, output) in zip(grid, panels, strict=False):
            self._mark_events(axes, output)
            for (stage, colour, _), curve in zip(self._traces, curves, strict=True):
                axes.plot(
                    time,
                    drawable(curve),
                    color=colour,
                    label=stage,
                    linewidth=1.1,
                )
            if measured is not None:
                size = 6 if np.isfinite(measured).sum() <= _FEWEST_ROWS else 2.5
                axes.plot(time, measured, ".", color=_READING, label="measured", ms=size, zorder=1)
            if band is not None:
                shade(axes, time, *band)
            axes.set_rasterization_zorder(1.5)  # as vectors, the dots and band would take megabytes
            label(axes, name)
        figure.supxlabel("time, s", fontsize=10)
        return with_legend(figure)


def _rows_to_show(y: Array) -> int:
    """Enough for several of the outputs' swings, and for 30 readings of a slow sensor."""
    swings = 12 * min(map(correlation_rows, y.T))
    readings = 30 * spacing(np.asarray(np.isfinite(y).any(axis=1)))
    return max(_FEWEST_ROWS, min(swings, _MOST_ROWS), readings)


def _overdue(present: Mask) -> Mask:
    """The rows at which a reading is missing that would usually have come."""
    rows = np.arange(len(present))
    since = rows - np.maximum.accumulate(np.where(present, rows, -1))
    return np.asarray(since >= (1 if (usual := spacing(present)) == 1 else 3 * usual))


def _resets(stage: Candidate | Varying, data: Dataset) -> Mask:
    """The rows at which a varying gain took itself for lost, and was reset."""
    if not (isinstance(stage, Varying) and stage.variances.lost):
        return np.zeros(len(data.scored), bool)
    lost = was_lost(stage, *varying.run_one(stage, data.signals, "surprise"))
    return np.asarray(np.diff(lost, prepend=0) > 0)
