"""Curves against time, drawn in a terminal's cells."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from rich.text import Text

from qnnobs.runtime.common.arrays import Array

_DOTS = np.array([[1, 8], [2, 16], [4, 32], [64, 128]])  # of a Braille cell, from the top
_LABEL = 10  # columns


class Layer(NamedTuple):
    """Each of N times spans from `low` to `high`, which are equal for a curve, or NaN."""

    low: Array
    high: Array
    style: str
    mark: str  # for a terminal with only ASCII
    joined: bool = True


def plot(shares: Array, layers: Sequence[Layer], width: int, height: int, plain: bool) -> Text:
    """`shares` (N,) are the times, from 0 to 1. Later layers colour a cell that they share.

    The scale is that of the curves, since a band may begin far wider.
    """
    columns, rows = 2 * (width - _LABEL - 1), 4 * height
    values = np.concatenate([layer.low for layer in layers if layer.low is layer.high])
    values = values[np.abs(values) < 1e100]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    margin = 0.05 * (high - low) or max(1e-3 * abs(high), 1e-9)
    low, high = low - margin, high + margin

    dots, owners = np.zeros((rows, columns), bool), np.zeros((height, columns // 2), int)
    for number, layer in enumerate(layers, 1):
        top, bottom = (
            np.rint((high - edge) / (high - low) * (rows - 1))
            for edge in _by_column(shares, layer, columns)[::-1]
        )
        own = (top <= np.arange(rows)[:, None]) & (np.arange(rows)[:, None] <= bottom)
        own &= layer.low is layer.high or np.indices(own.shape).sum(axis=0) % 2 == 0
        dots |= own
        owners[own.reshape(height, 4, -1, 2).any(axis=(1, 3))] = number
    codes = np.einsum("rick,ik->rc", dots.reshape(height, 4, -1, 2), _DOTS)

    text, labels = Text(no_wrap=True), {0: f"{high:.4g}", height - 1: f"{low:.4g}"}
    for row, cells in enumerate(zip(owners.tolist(), codes.tolist(), strict=True)):
        text.append("\n" * bool(row) + f"{labels.get(row, ''):>{_LABEL}}|", "dim")
        for number, run in groupby(zip(*cells, strict=True), key=lambda cell: cell[0]):
            _, _, style, mark, _ = layers[number - 1] if number else Layer(values, values, "", " ")
            text.append("".join(mark if plain or not c else chr(0x2800 + c) for _, c in run), style)
    return text


def _by_column(shares: Array, layer: Layer, columns: int) -> tuple[Array, Array]:
    """The least and the most that a layer reaches in each column."""
    places, (low, high) = shares * (columns - 1), np.full((2, columns), np.nan)
    samples = [(np.rint(places).astype(int), layer.low, layer.high)]
    if layer.joined and len(places):  # so that a steep curve has no gaps
        every = np.arange(columns)
        for edge in (every - 0.5, every + 0.5):
            ends = (np.interp(edge, places, v, np.nan, np.nan) for v in layer[:2])
            samples.append((every, *ends))  # type: ignore[arg-type]
    for at, least, most in samples:
        np.fmin.at(low, at, least)
        np.fmax.at(high, at, most)
    return low, high
