"""Draw the estimates that `qnnobs replay --current --deviation` wrote, against a log's truth.

    python examples/plot.py LOG ESTIMATES PICTURE

It draws each state for which the log has a column true_STATE, and a robot's x and y as a path.
"""

import sys

import numpy as np
from matplotlib.figure import Figure

BLUE, GREY = "#1f6fb2", "#9aa3ab"


def draw_path(axes, log, estimates):
    axes.plot(log["gps_x"], log["gps_y"], ".", color="#d9822b", markersize=3, label="fix")
    axes.plot(log["true_x"], log["true_y"], color=GREY, linewidth=4, alpha=0.6, label="truth")
    axes.plot(estimates["x"], estimates["y"], color=BLUE, linewidth=1, label="estimate")
    axes.set(xlabel="x", ylabel="y")
    axes.set_aspect("equal", "datalim")


def draw_state(axes, log, estimates, name):
    axes.plot(log["time"], log[f"true_{name}"], color=GREY, linewidth=4, alpha=0.6, label="truth")
    axes.plot(log["time"], estimates[name], color=BLUE, linewidth=1, label="estimate")
    axes.set_title(name, loc="left", fontsize=10)


def draw_error(axes, log, estimates, name):
    error, band = estimates[name] - log[f"true_{name}"], 2 * estimates[f"{name}_sd"]
    if name in ("angle", "heading"):
        error = (error + np.pi) % (2 * np.pi) - np.pi
    axes.fill_between(log["time"], -band, band, color=BLUE, alpha=0.15, label="two deviations")
    axes.plot(log["time"], error, color=BLUE, linewidth=1)
    reach = 1.3 * np.maximum(band, np.abs(error))[len(error) // 10 :].max()  # past the start
    axes.set_ylim(-reach, reach)
    axes.set_title(f"{name}: error", loc="left", fontsize=10)


def main(log_file, estimates_file, picture):
    log, estimates = (
        np.genfromtxt(file, delimiter=",", names=True) for file in (log_file, estimates_file)
    )
    names = [name for name in estimates.dtype.names if f"true_{name}" in log.dtype.names]
    is_robot = {"true_x", "true_y", "gps_x", "gps_y"} <= set(log.dtype.names)
    figure = Figure(figsize=(9, 1.2 + 1.2 * len(names)), layout="constrained")
    panels = figure.subplot_mosaic([["path" if is_robot else n, f"{n} error"] for n in names])
    if is_robot:
        draw_path(panels["path"], log, estimates)
    for name in names:
        draw_error(panels[f"{name} error"], log, estimates, name)
        if not is_robot:
            draw_state(panels[name], log, estimates, name)
    for key in panels.keys() & {names[-1], f"{names[-1]} error"}:
        panels[key].set_xlabel("time, s")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    entries = {label: handle for pair in pairs for handle, label in pair}
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(picture, dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    if len(sys.argv) != 4:
        raise SystemExit(__doc__)
    main(*sys.argv[1:])
