"""From logs to a model."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter
from threadpoolctl import threadpool_limits

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.columns import Column
from qnnobs.runtime.common.errors import InputError, RunError, warn
from qnnobs.runtime.common.limits import MAX_STATES
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.identify import diagnosis, orders, reading
from qnnobs.trainer.identify.predictor import mean_squares, replay
from qnnobs.trainer.identify.reading import Names
from qnnobs.trainer.identify.realisation import realised
from qnnobs.trainer.identify.records import records_of
from qnnobs.trainer.identify.summary import Identified
from qnnobs.trainer.logs.loading import Logs
from qnnobs.trainer.replay import dataset
from qnnobs.trainer.replay.dataset import Dataset

_ONLY_NOISE = 0.95  # of an output's variance, left unpredicted
_WINDOW = 5  # readings, so a spike lasts for one or two
_USUAL, _TIMES = 0.95, 10  # a quantile of the distance from the median, and how far past it


def identify(
    logs: Logs,
    *,
    inputs: Names = None,
    outputs: Names = None,
    references: Mapping[str, Column] | None = None,
    order: int | None = None,
    dt: float | None = None,
    time_unit: str | None = None,
    resample: bool = False,
) -> Model:
    """Find a linear model from logs alone, ready for `train` and `Model.save`.

        x[k+1] - x0 = A (x[k] - x0) + B (u[k] - u0)
          y[k] - y0 = C (x[k] - x0) + D (u[k] - u0)

    A subspace estimate is refined on the errors of its own Kalman filter, whose gain becomes the
    model's `start`. Each reference is a state of that name. Other states have no physical meaning.
    It warns where a linear model explains the logs badly.

    Args:
        logs: paths of log files, or Log objects; one or several.
        inputs, outputs: names of columns. For Log objects they default to u1, y1 and so on.
        references: the column, by header or position, of each state that was measured for
            training only. For Log objects they default to the first one's own.
        order: the number of states n, references included. By default, the smallest that is
            about as good as any on held-out rows.
        dt: the sample time in seconds; by default, that of the logs' time column.
        time_unit, resample: as in `train`.

    Raises:
        InputError: a log or option cannot be used, or the logs are too short or too still.
        RunError: the arithmetic broke down.
    """
    return identified(logs, inputs, outputs, references, order, dt, time_unit, resample).model


def identified(
    logs: Logs,
    inputs: Names = None,
    outputs: Names = None,
    references: Mapping[str, Column] | None = None,
    order: int | None = None,
    dt: float | None = None,
    time_unit: str | None = None,
    resample: bool = False,
    show: Callable[[str, float], None] = lambda stage, done: None,
) -> Identified:
    """As `identify`, with the evidence."""
    named, samples = reading.read(logs, inputs, outputs, references, dt, time_unit, resample)
    r = len(named.references)
    _check_order(order, r)
    kinds = {"input": named.inputs, "output": named.outputs, "reference": named.states[:r]}
    labels = [f"the {kind} {name!r}" for kind, names in kinds.items() for name in names]
    data = dataset.shortened(
        dataset.build(named, samples), orders.affordable_rows(named.m, named.p, r)
    )
    data = _without_spikes(data, labels[named.m :])
    diagnosis.check_values(data, labels, r)

    with threadpool_limits(1), np.errstate(all="ignore"):
        try:
            records = records_of(data, r)
            diagnosis.check_enough(records, labels)
            diagnosis.check_excited(records, labels)
            tried, final = orders.choose(records, diagnosis.direct_inputs(records), order, show)
            errors, states = replay(tried[final.order], records)
            if (mean_squares(errors, records.scored)[: records.p] > _ONLY_NOISE).all():
                raise InputError(
                    f"too little excitation: the outputs are only noise. {diagnosis.EXCITE}"
                )
            result = Identified(
                realised(final, records, named),
                records,
                errors,
                {
                    n: mean_squares(replay(p, records)[0], records.held_out)
                    for n, p in tried.items()
                },
                diagnosis.nonlinear_shares(records, errors, states),
                samples[0].placing,
            )
        except np.linalg.LinAlgError:
            raise RunError(
                "identification broke down. Check the logs for false readings, or try another order"
            ) from None
    for caution in result.cautions():
        warn(caution)
    return result


def _without_spikes(data: Dataset, labels: list[str]) -> Dataset:
    """They would steer a least-squares fit. `labels` name the outputs and the references."""
    values = np.hstack([data.signals.y, data.references])
    for label, column in zip(labels, values.T, strict=False):
        if len(rows := np.flatnonzero(_spikes(column))):
            log, place = data.where(rows[0])
            warn(f"{log}: left out {len(rows)} false reading(s) of {label}, the first at {place}")
            column[rows] = np.nan
    y, references = np.hsplit(values, data.signals.y.shape[1:])
    return replace(data, signals=data.signals._replace(y=y), references=references)


def _spikes(column: Array) -> Mask:
    """(N,), readings far from their neighbours, beside both the noise and the signal's range."""
    found, known = np.zeros(len(column), bool), np.isfinite(column)
    if known.sum() > _WINDOW:
        medians = median_filter(column[known], _WINDOW, mode="mirror")
        apart = np.abs(column[known] - medians)
        found[known] = apart > max(_TIMES * np.quantile(apart, _USUAL), np.ptp(medians) / 2)
    return found


def _check_order(order: object, references: int) -> None:
    least = max(references, 1)
    whole = isinstance(order, int | np.integer) and not isinstance(order, bool)
    if order is not None and not (whole and order in range(least, MAX_STATES + 1)):
        raise InputError(
            f"order must be a whole number from {least} to {MAX_STATES}, not {order!r:.40}. "
            "It counts every state, the references too"
        )
