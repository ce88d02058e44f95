"""The look that all figures share. No pyplot, so no window and no global state."""

import io
import warnings

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qnnobs.runtime.common.text import printable

OURS, BASELINE, MEASURED = "#1f6fb2", "#d9822b", "#3a3a3a"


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
