"""Kalman filters, as baselines and smoothers: steady, or with a varying covariance."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.replay import kernels
from qnnobs.trainer.replay.gains import Candidate, Estimator, Kalman
from qnnobs.trainer.replay.replay import Signals, Trace, replay

_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_STEP = 1e-4  # of a finite difference, in a state's standard deviations


def trace_of(estimator: Estimator, signals: Signals) -> Trace:
    if isinstance(estimator, Candidate):
        return replay(estimator, signals)
    if estimator.varying:
        return _extended(estimator, signals, np.empty((0, 0, 0, 0)))
    return replay(estimator.steady, signals)


def smoothed_states(kalman: Kalman, signals: Signals) -> tuple[Array, Array]:
    """The states (N, n) in the light of the later samples too, by Rauch, Tung and Striebel.

        x[k|N] = x[k|k] + G[k] (x[k+1|N] - x[k+1]),   G[k] = P[k|k] F[k]' P[k+1]^-1

    The filter is run with its covariances, so that it is right at a start and across gaps.
    Also gives the variance (n,) that it expects of the error of x[k|k].
    """
    (dynamics, K, _), P = kalman.steady, kalman.P
    moments = np.empty((len(signals.y), 2, *P.shape))
    trace, unit = _extended(kalman, signals, moments), np.sqrt(np.diag(P))[:, None]
    carried, ahead = np.nan_to_num(moments, copy=False).swapaxes(0, 1)
    transposed = (
        np.linalg.solve(ahead / unit / unit.T + 1e-12 * np.eye(len(P)), carried / unit) / unit
    )
    gains, w = kernels.plain(transposed.swapaxes(1, 2), trace.w)
    lead = np.empty_like(w)
    kernels.smooth_backwards(gains, w, signals.left, lead)

    # Tuning sets only the ratios of the variances. The errors of the outputs give their size.
    squares = np.where(np.isfinite(signals.y), trace.e**2, np.nan)
    expected = np.diag(dynamics.C @ P @ dynamics.C.T) + kalman.V
    size = np.mean(np.nanmedian(squares, axis=0) / _MEDIAN_SQUARE / expected)
    return trace.current + lead, size * np.diag(P - K @ dynamics.C @ P).clip(0)


def _extended(kalman: Kalman, s: Signals, moments: Array) -> Trace:
    n, steps = len(kalman.Q), _STEP * np.sqrt(np.diag(kalman.P))
    table = np.empty((len(s.y), 3 * n + s.y.shape[1]))
    Q, V, first, u, y, periods, initial = kernels.plain(
        kalman.Q, kalman.V, kalman.first, s.u, s.y, s.periods, s.initial
    )
    model = kernels.packed(kalman.dynamics)
    kernels.extended_kalman(
        model, (Q, V, first, steps), u, y, periods, initial, s.bounds, table, moments
    )
    return Trace(table, n)
