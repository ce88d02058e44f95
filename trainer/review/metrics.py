"""One observer's errors on a set of rows."""

import math
from dataclasses import dataclass

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.linear import settling_samples
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.loss.cost import stage_costs
from qnnobs.trainer.loss.terms import HORIZON, Forecasts, horizons_up_to
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import trace_of
from qnnobs.trainer.replay.gains import Estimator
from qnnobs.trainer.review.provenance import Provenance

_MOST_FORECASTS = 20_000

Errors = dict[str, float | None]


@dataclass(frozen=True)
class Metrics:
    """How one observer did. A figure is None where the observer is unstable or diverged."""

    output_error: Errors  # RMS of y[k] less its prediction, by output
    state_error: Errors  # RMS of x[k|k], for each state with a reference
    cost: float | None  # the mean of e'Qe + w'Rw
    spectral_radius: float
    settling_time: float | None  # seconds until the slowest mode falls to 2 %
    forecast_error: Errors  # RMS of forecasts from x[k|k], as a geometric mean over the horizons


def metrics_of(
    model: Model,
    stages: dict[str, Estimator],
    data: Dataset,
    rows: Mask,
    trained: Provenance | None,
) -> dict[str, Metrics]:
    horizon = int(trained.settings.get("horizon", HORIZON)) if trained else HORIZON
    starts = np.flatnonzero(rows)
    starts = starts[:: -(-len(starts) // _MOST_FORECASTS) | 1]
    forecasts = Forecasts(data, starts, horizons_up_to(horizon), np.zeros(model.p))
    with np.errstate(all="ignore"):
        return {
            name: _of_one(model, stage, data, rows, forecasts, trained)
            for name, stage in stages.items()
        }


def _of_one(
    model: Model,
    stage: Estimator,
    data: Dataset,
    rows: Mask,
    forecasts: Forecasts,
    trained: Provenance | None,
) -> Metrics:
    trace, radius = trace_of(stage, data.signals), stage.radius

    def reported(value: float) -> float | None:
        return float(value) if radius < 1 and math.isfinite(value) else None

    def by_name(names: tuple[str, ...], values: Array) -> Errors:
        return dict(zip(names, map(reported, values), strict=True))

    truth = data.references[rows]
    states = _rms(shortest(truth - trace.current[rows], data.state_periods), np.isfinite(truth))
    ahead = _rms(forecasts.errors(stage.dynamics, trace), forecasts.known).reshape(-1, model.p)
    reached = forecasts.known.any(axis=0).reshape(-1, model.p)  # a short run has no far horizons
    e, w = trace.e[rows], trace.w[rows]
    return Metrics(
        by_name(model.outputs, _rms(e, np.isfinite(data.signals.y[rows]))),
        {name: reported(states[i]) for i, name in enumerate(model.states) if data.referenced[i]},
        reported(float(np.mean(stage_costs(trained.Q, trained.R, e, w)))) if trained else None,
        min(radius, 1e300),
        reported(settling_samples(radius) * model.dt),
        by_name(
            model.outputs,
            np.exp(np.sum(np.log(ahead), axis=0, where=reached) / reached.sum(axis=0)),
        ),
    )


def _rms(errors: Array, known: Mask) -> Array:
    return np.asarray(np.sqrt(np.sum(errors**2, axis=0, where=known) / known.sum(axis=0)))


def error_ratio(ours: Errors, theirs: Errors, floor: float) -> float | None:
    """The geometric mean of the ratios; None if there are none, or if ours diverged.

    Errors below `floor` are rounding, and count as equal.
    """
    pairs = [(ours[name], other) for name, other in theirs.items() if other is not None]
    if not pairs or any(mine is None for mine, _ in pairs):
        return None
    return float(np.exp(np.mean([np.log(((a or 0) + floor) / (b + floor)) for a, b in pairs])))
