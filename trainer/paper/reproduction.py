"""The paper's matrices and figures, as text and files."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.files import write_bytes, write_text
from qnnobs.trainer.iteration.closed_form import closed_form
from qnnobs.trainer.paper import experiments as paper
from qnnobs.trainer.review.pages.charts import BASELINE, OURS, new_axes, rendered


def reproduce(gyro: Array, folder: Path, progress: Callable[[str, float], None]) -> list[str]:
    """Run both experiments, given the nonlinear pendulum's rate (N, 1). Returns the summary."""
    ideal, zero = closed_form(paper.MODEL), np.zeros(2)
    linear = paper.free_swing(paper.linear_outputs(), zero)
    swing, informed = paper.free_swing(gyro, zero), paper.free_swing(gyro, paper.RELEASE)
    runs: list[list[paper.Run]] = [[], [], []]
    for seed in range(paper.RUNS):
        progress("Policy iteration", seed / paper.RUNS)
        for found, signals in zip(runs, (linear, swing, informed), strict=True):
            found.append(paper.iterate(signals, seed))

    distances = [
        [float(np.linalg.norm(H - ideal.H) / np.linalg.norm(ideal.H)) for H in run.values]
        for run in runs[0]
    ]
    worst = max(history[-1] for history in distances)
    costs = [[paper.cost_to_go(K, swing) for K in run.gains] for run in runs[1]]
    baseline = paper.cost_to_go(ideal.K, swing)
    ratios = [history[-1] / baseline for history in costs]
    no_gain = [
        paper.cost_to_go(run.gains[-1], informed) / paper.cost_to_go(ideal.K, informed)
        for run in runs[2]
    ]

    figures = {
        "convergence-of-H.png": _histories(distances, "relative distance from the Riccati H"),
        "cost-to-go.png": _histories(costs, "cost-to-go from the initial state", baseline),
        "output-error.png": _errors(
            *(paper.output_errors(K, swing) for K in (runs[1][0].gains[-1], ideal.K))
        ),
    }
    for name, figure in figures.items():
        write_bytes(folder / name, rendered(figure, "png"))

    lines = []
    for name in ("M_w", "M_y", "P", "H", "K"):
        lines += [
            f"{name} =",
            *("".join(f"{v + 0:10.4f}" for v in row.round(4)) for row in getattr(ideal, name)),
            "",
        ]
    verdict = "no gain" if np.median(no_gain) > 0.98 else "a smaller gain"
    lines += [
        "From the paper: gamma 0.6, Q 10, R = I, beta 0, N 300, window 2, release from 3 rad.",
        "Our choices, where it is silent:",
        f"  no input; Gaussian probing of deviation {paper.PROBING}; a first estimate of zero;",
        "  starting gains drawn from [-2, 2], with a spectral radius of at most 0.95.",
        "Unlike the paper, the labels use the correction without its probing,",
        "and the fit has a free constant.",
        "",
        f"Linear model, ten runs: H ends within {worst:.1e} of the Riccati H.",
        f"Simulated pendulum: the cost-to-go ends at {_span(ratios)} of the closed form's.",
        f"With the estimate starting at the true state it is {_span(no_gain)}: {verdict}.",
    ]
    write_text(folder / "summary.txt", "\n".join(lines) + "\n")
    return [*lines, "", f"Wrote summary.txt, {', '.join(figures)} to {folder}."]


def _span(values: list[float]) -> str:
    return f"{min(values):.2f} to {max(values):.2f}"


def _histories(histories: list[list[float]], label: str, baseline: float | None = None) -> Figure:
    figure, (axes,) = new_axes(1, width=6, height=3.6)
    for history in histories:
        axes.semilogy(history[:12], color=OURS, alpha=0.6, marker=".")
    if baseline:
        axes.axhline(baseline, color=BASELINE, linestyle="--", label="closed form")
        axes.legend()
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="policy number", ylabel=label)
    return figure


def _errors(learned: Array, ideal: Array) -> Figure:
    figure, (axes,) = new_axes(1, width=6, height=3.6)
    time = np.arange(len(learned)) * paper.MODEL.dt
    axes.plot(time, ideal, color=BASELINE, linestyle="--", label="closed form")
    axes.plot(time, learned, color=OURS, label="learned")
    axes.set(xlabel="time, s", ylabel="output error, rad/s")
    axes.legend()
    return figure
