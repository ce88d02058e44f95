"""What to train for: which errors make up the loss, given what the logs hold."""

import numpy as np

from qnnobs.trainer.loss.cost import Weights
from qnnobs.trainer.loss.loss import Loss, Part
from qnnobs.trainer.loss.robustness import systematic
from qnnobs.trainer.loss.scales import Scales
from qnnobs.trainer.loss.terms import Forecasts, PapersCost, StateErrors, Term, horizons_up_to
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.dynamics import Dynamics
from qnnobs.trainer.replay.filters import Smoothed, trace_of
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.kernels import Rows

_MINOR_SHARE = 0.1  # of the states without a reference, beside 1 for those with one
_HARSHER, _HEDGE = 3.0, 0.1  # how many times its error a model may add, and the weight of that
_STRETCHES = 12


def sample_rows(data: Dataset) -> Rows:
    """The scored rows; or enough of them, evenly spread but in step with no rhythm."""
    rows = np.flatnonzero(data.scored)
    most = max(10_000, len(rows) // 4)
    referenced = rows[np.isfinite(data.references[rows]).any(axis=1)]  # which may be few
    golden = (5**0.5 - 1) / 2
    return np.union1d(*(r[r * golden % 1 * len(r) < most] for r in (rows, referenced)))


def next_reading(data: Dataset, scales: Scales) -> Loss:
    """The error one sample ahead. It is a poor objective, but a quick way to a first filter."""
    rows = sample_rows(data)
    return Loss(data, rows, [Part(Forecasts(data, rows, horizons_up_to(1), scales.resolution), 1)])


def against_logs(data: Dataset, scales: Scales, horizon: int) -> Loss:
    """The errors against references, and of forecasts as far as any state has none."""
    rows = sample_rows(data)
    forecasts = Forecasts(data, rows, horizons_up_to(horizon), scales.resolution)
    return Loss(data, rows, _references_first(data, rows, forecasts))


def far_forecasts(data: Dataset, scales: Scales, horizon: int) -> Loss:
    """The errors of the last few forecasts up to `horizon`, and of none nearer."""
    rows, horizons = sample_rows(data), horizons_up_to(horizon)[-4:]
    return Loss(data, rows, [Part(Forecasts(data, rows, horizons, scales.resolution), 1)])


def against_smoother(data: Dataset, smoothed: Smoothed, kalman: Candidate, refitted: bool) -> Loss:
    """The errors against references, and for other states against the `smoothed` ones.

    Free gains would bend the state to make a wrong model forecast well. A smoother cannot be bent,
    and for an exact model the nearest observer to it is the Kalman filter itself.
    `refitted` says that the model's entries will be fitted too, from those of the `kalman` gain.
    """
    rows = sample_rows(data)
    unsure = np.median(smoothed.filtered[data.scored], axis=0)
    errors = StateErrors(data, rows, smoothed.states, ~data.referenced, unsure)
    parts = _references_first(data, rows, errors)
    if refitted:  # a model fitted to these logs hides how wrong it may be elsewhere
        trace = trace_of(kalman, data.signals)
        disturbances = _HARSHER * systematic(trace.w @ kalman.dynamics.A.T, trace, data)
        parts.append(
            Part(
                parts[0].term,
                _HEDGE * parts[0].share,
                disturbances.T @ disturbances / len(disturbances),
            )
        )
    return Loss(data, rows, parts, _stretches(kalman.dynamics))


def papers_cost(data: Dataset, scales: Scales, weights: Weights) -> Loss:
    rows = sample_rows(data)
    return Loss(data, rows, [Part(PapersCost(rows, weights, scales.resolution), 1)])


def _references_first(data: Dataset, rows: Rows, otherwise: Term) -> list[Part]:
    known = data.referenced
    parts = [Part(StateErrors(data, rows, data.references, known), 1)] if known.any() else []
    return parts if known.all() else [*parts, Part(otherwise, _MINOR_SHARE)]


def _stretches(dynamics: Dynamics) -> int:
    """Only with equations can an observer lose its way for a while, and so steer the whole fit."""
    return _STRETCHES if dynamics.equations else 1
