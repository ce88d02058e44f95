"""One observer's errors on a set of rows."""

import math
from dataclasses import dataclass

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.linear import settling_samples, spectral_radius
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.loss.cost import stage_costs
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import Estimator
from qnnobs.trainer.replay.gains import Candidate, Varying
from qnnobs.trainer.replay.replay import Signals
from qnnobs.trainer.review.provenance import Provenance
from qnnobs.trainer.review.scoring import Score

Errors = dict[str, float | None]
_ROWS = 4096  # over which a varying gain's contraction is measured


@dataclass(frozen=True)
class Metrics:
    """How one observer did. A figure is None where the observer is unstable or diverged."""

    output_error: Errors  # RMS of y[k] less its prediction, by output
    state_error: Errors  # RMS of x[k|k], for each state with a reference
    cost: float | None  # the mean of e'Qe + w'Rw
    spectral_radius: float  # of a varying gain: the share of its slowest error that a sample leaves
    settling_time: float | None  # seconds until the slowest mode falls to 2 %
    forecast_error: Errors  # RMS of forecasts from x[k|k], as a geometric mean over the horizons


def metrics_of(
    model: Model,
    stage: Estimator,
    score: Score,
    data: Dataset,
    rows: Mask,
    trained: Provenance | None,
) -> Metrics:
    constant = isinstance(stage, Candidate)
    radius = stage.radius if isinstance(stage, Candidate) else _contraction(stage, data.signals)

    def reported(value: float) -> float | None:
        return float(value) if (radius < 1 or not constant) and math.isfinite(value) else None

    def by_name(names: tuple[str, ...], values: Array) -> Errors:
        return dict(zip(names, map(reported, values), strict=True))

    states, e, w = score.states(rows), score.trace.e[rows], score.trace.w[rows]
    known = np.flatnonzero(np.isfinite(data.references[rows]).any(axis=0))
    return Metrics(
        by_name(model.outputs, score.outputs(rows)),
        {model.states[i]: reported(states[i]) for i in known},
        reported(float(np.mean(stage_costs(trained.Q, trained.R, e, w)))) if trained else None,
        min(radius, 1e300),
        reported(settling_samples(radius) * model.dt),
        by_name(model.outputs, score.forecasts(rows)),
    )


def _contraction(member: Varying, signals: Signals) -> float:
    """The share of its slowest error that a filter keeps at each sample, as a mean along a run.

    For a gain that settles, this is the spectral radius. The error moves by F P[k|k] P[k]^-1.
    """
    run = int(np.diff(signals.bounds).argmax())
    first = int(signals.bounds[run])
    end, n = min(first + _ROWS, int(signals.bounds[run + 1])), member.model.n
    part = signals.excerpt(first, end, signals.initial[run])
    F, U_now, D_now, U, D = varying.run_one(member, part, "F", "U_now", "D_now", "U", "D")
    U_now, inverse = varying.unit_uppers(U_now, n), np.linalg.inv(varying.unit_uppers(U, n))
    P_now, information = U_now * D_now[:, None] @ U_now.mT, inverse.mT / D[:, None] @ inverse
    steps = (F.reshape(-1, n, n) @ P_now)[1:] @ information[:-1]
    steps = steps[len(steps) // 4 :]  # past the start, when the gain is high
    product, logarithm = np.eye(n), 0.0
    for step in steps:
        size = float(np.abs(product := step @ product).max()) or 1e-300
        product, logarithm = product / size, logarithm + np.log(size)
    logarithm += np.log(spectral_radius(product) + 1e-300)
    return float(np.nan_to_num(np.exp(logarithm / max(len(steps), 1)), nan=1.0))
