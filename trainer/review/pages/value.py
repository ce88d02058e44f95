"""The value matrix H as a picture, and how it changed with each round of policy iteration."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qnnobs.runtime.common.text import printable
from qnnobs.runtime.policy.policy import Policy
from qnnobs.trainer.review.pages.charts import OURS, new_axes

_MOST_NUMBERED, _MOST_LABELLED = 8, 24  # rows


def labels(policy: Policy) -> list[str]:
    """Of H's rows: past corrections of each state, and then past errors of each output."""
    kinds = ("w", policy.model.states), ("e", policy.model.outputs)
    lags = range(1, policy.window + 1)
    return [f"{kind}[k-{lag}] {name}" for kind, names in kinds for lag in lags for name in names]


def matrix(policy: Policy, width: float) -> Figure:
    """Each entry's colour is its size beside the diagonal's, since their units differ."""
    assert policy.H is not None
    H, sizes = policy.H, np.sqrt(np.abs(np.diag(policy.H)))
    figure = Figure(figsize=(width, 0.9 * width), layout="constrained")
    axes, shares = figure.subplots(), (H / (np.outer(sizes, sizes) + 1e-300)).clip(-1, 1)
    axes.imshow(shares, cmap="RdBu", vmin=-1, vmax=1)
    step, size = -(-len(H) // _MOST_LABELLED), 9 if len(H) <= _MOST_NUMBERED else 6
    names = [printable(name)[:24] for name in labels(policy)[::step]]
    places = range(0, len(H), step)
    axes.set_xticks(places, names, fontsize=size, parse_math=False, rotation=45, ha="right")
    axes.set_yticks(places, names, fontsize=size, parse_math=False)
    for (i, j), value in np.ndenumerate(H) if len(H) <= _MOST_NUMBERED else ():
        colour = "white" if abs(shares[i, j]) > 0.6 else "black"
        text, points = f"{value:.3g}".replace("e+0", "e").replace("e-0", "e-"), min(48 / len(H), 9)
        axes.text(j, i, text, ha="center", va="center", color=colour, fontsize=points)
    return figure


def settling(changes: list[float], width: float) -> Figure:
    figure, (axes,) = new_axes(1, width, 2.8)
    axes.semilogy(
        2 + np.arange(len(changes)), np.clip(changes, 1e-16, 1e16), "o-", color=OURS, ms=4
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    low, high = axes.get_ylim()
    axes.set(xlabel="iteration", ylim=(min(low, 0.01), max(high, 1)))
    return figure
