"""The look that all figures share. No pyplot, so no window and no global state."""

import base64
import io
import warnings
from collections.abc import Callable

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.text import printable

OURS, BASELINE, MEASURED = "#1f6fb2", "#d9822b", "#3a3a3a"
WIDE, NARROW = 9.0, 4.2  # inches; a phone gets its own drawing, so that the text stays legible


def new_axes(
    count: int, width: float, height: float, columns: int = 1
) -> tuple[Figure, list[Axes]]:
    """Axes that share their x and are each `height` inches tall, row by row."""
    rows = -(-count // columns)
    figure = Figure(figsize=(width, rows * height + 0.4), layout="constrained")
    grid = list(figure.subplots(rows, columns, sharex=True, squeeze=False).flat)
    for axes in grid:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    for spare in grid[count:]:
        spare.remove()
    for lowest in grid[:count][-columns:]:
        lowest.tick_params(labelbottom=True)
    return figure, grid[:count]


def label(axes: Axes, name: str) -> None:
    """Title the axes with a user's text, which is not to be read as mathematics."""
    axes.set_title(printable(name)[:60], loc="left", fontsize=10, parse_math=False)


def with_legend(figure: Figure) -> Figure:
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    entries = {name: handle for pair in pairs for handle, name in pair}
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside upper center",
        ncols=3 if figure.get_figwidth() < WIDE else 7,
        frameon=False,
        fontsize=9,
        columnspacing=1,
        handlelength=1.2,
    )
    return figure


def drawable(values: Array) -> Array:
    """With a gap where an estimate has run away."""
    return np.where(np.abs(values) < 1e100, values, np.nan)


def shade(axes: Axes, time: Array, low: Array, high: Array) -> None:
    """A band about what is drawn. Its usual width sets the scale, since it may begin far wider."""
    low, high = drawable(low), drawable(high)
    if (known := np.isfinite(low + high)).any():
        axes.update_datalim([(time[0], np.median(edge[known])) for edge in (low, high)])
        axes.autoscale_view()
        axes.set_autoscaley_on(False)
        style = {"alpha": 0.15, "linewidth": 0, "rasterized": True, "label": "two deviations"}
        axes.fill_between(time, low, high, color=OURS, **style)  # type: ignore[arg-type]


def embedded(draw: Callable[[float], Figure], width: float) -> str:
    """A figure of that width, as the address of an image that a page holds itself."""
    with np.errstate(all="ignore"):
        svg = rendered(draw(width), "svg")
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"


def rendered(figure: Figure, kind: str) -> bytes:
    """The figure as "png" or "svg", the same bytes each time."""
    image = io.BytesIO()
    metadata = (
        {"Date": None, "Creator": None, "Type": None, "Format": None}
        if kind == "svg"
        else {"Software": None}
    )
    with matplotlib.rc_context({"svg.hashsalt": "qnnobs"}), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about letters that the font lacks
        figure.savefig(image, format=kind, dpi=150, metadata=metadata)
    return image.getvalue()
