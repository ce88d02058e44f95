"""An output that plainly wraps, in a model that does not say so."""

import math
from contextlib import suppress

import numpy as np
from scipy.ndimage import maximum_filter1d

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.saving import as_key
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import Estimator, trace_of

_USUAL = {'"2*pi"': math.tau, "360": 360.0} | {str(2**bits): 2.0**bits for bits in range(6, 33)}


def check_no_output_wraps(model: Model, data: Dataset, quick: Estimator) -> None:
    """Raise InputError, with the lines to add, for an output that jumps across its whole range."""
    errors = trace_of(quick, data.signals).e
    run = np.cumsum(data.signals.age == 0)
    for i in np.flatnonzero(model.output_periods == 0).tolist():
        rows = np.flatnonzero(np.isfinite(data.signals.y[:, i]))
        y, span = data.signals.y[rows, i], np.ptp(data.signals.y[rows, i])
        steps = np.where(np.diff(run[rows]) == 0, np.diff(y), 0)
        # A jump that the model sees coming is the rig's own.
        jumps = (np.abs(steps) > span / 2) & (np.abs(errors[rows[1:], i]) > span / 4)
        if jumps.any() and (period := _period(y, steps, jumps)):
            log, place = data.where(rows[1:][jumps][0])
            lines = " and ".join(_lines(model, i, *period))
            raise InputError(
                f"{log}: the output {model.outputs[i]!r} jumps across its whole range at {place}, "
                f"and {jumps.sum()} time(s) in all, as an angle or a counter does when it wraps. "
                f"Add [wrap] to the plant file, and under it {lines}. If those readings are false "
                "instead, empty their cells"
            )


def _period(y: Array, steps: Array, jumps: Mask) -> tuple[str, float] | None:
    """The period as text and as a number, if the jumps are all whole turns."""
    ordinary = np.abs(steps) <= np.ptp(y) / 2
    if ordinary.mean() < 0.5:
        return None
    pace = np.interp(np.flatnonzero(jumps), np.flatnonzero(ordinary), steps[ordinary])
    sizes = np.abs(steps[jumps] - pace)
    period = float(np.median(sizes))
    if np.mean(np.abs(sizes / period - 1) < 0.05) < 0.8 or abs(np.ptp(y) / period - 1) > 0.2:
        return None
    # A spell of noise can leap as far. Around a wrap, the signal is smooth but for the turn.
    bends = np.abs(shortest(np.diff(steps, prepend=0), np.array(period)))
    if np.quantile(bends[maximum_filter1d(jumps, 7)], 0.75) > period / 10:
        return None
    for text, usual in _USUAL.items():
        if abs(period / usual - 1) < 0.01:
            return text, usual
    # A real step jumps across the range too, but once, and never travels through the middle.
    travels = np.mean(np.abs(y - y.min() - period / 2) < period / 4) > 0.1
    return (f"{period:.4g}", period) if travels and jumps.sum() > 1 else None


def _lines(model: Model, output: int, text: str, period: float) -> list[str]:
    """For the output, and for a state that it measures if the model lets that wrap too."""
    name, row = model.outputs[output], model.C[output]
    lines = {name: text}
    for j in np.flatnonzero(row):
        with suppress(InputError):
            own = period / abs(row[j])
            model.replace(wrap=model.wrap | {name: period, model.states[j]: own})
            lines[model.states[j]] = text if own == period else f"{own:.12g}"
    return [f"{as_key(key)} = {value}" for key, value in lines.items()]
