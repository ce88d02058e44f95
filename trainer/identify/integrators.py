"""Making a pole exactly one, where the logs cannot tell it from that.

A pole that is only near one ties the estimates to the positions that were logged.
"""

import numpy as np

from qnnobs.trainer.identify.prediction_error import Fit, refined
from qnnobs.trainer.identify.predictor import Predictor, replay
from qnnobs.trainer.identify.records import Records

_UNIT_ROOT = 20.0  # rows times a pole's distance from one: Dickey and Fuller's 1 % point
_APART = 0.3  # a reference that moves less with the integrator, in spreads, is taken not to
_STEPS = 20


def with_integrators(
    fit: Fit, free: Predictor, records: Records, tolerance: float
) -> tuple[Fit, Predictor]:
    """The fit with each integrator that costs at most `tolerance`, and what may still move."""
    bar = fit.held_out + tolerance
    for _ in range(min(records.p, fit.predictor.order)):
        others = free.A.any(axis=0)
        poles = np.linalg.eigvals(fit.predictor.A[np.ix_(others, others)])
        if np.abs(poles - 1).min() * records.longest_run > _UNIT_ROOT:
            break
        start, held = _pinned(fit.predictor, free, records)
        trial = refined(start, held, records, records.fitted, _STEPS)
        if trial.held_out > bar:
            break
        fit, free = trial, held
    return fit, free


def _pinned(predictor: Predictor, free: Predictor, records: Records) -> tuple[Predictor, Predictor]:
    """With the direction that moves least as a state of its own, which nothing but C reads."""
    identity, others = np.eye(predictor.order), np.flatnonzero(free.A.any(axis=0))
    states = replay(predictor, records)[1][records.scored]
    direction = np.linalg.svd((predictor.A - identity)[:, others])[2][-1]
    j, basis = others[np.abs(direction).argmax()], identity.copy()
    basis[others, j] = direction
    T = np.linalg.inv(basis)
    moved = predictor.transformed(T)
    apart = np.abs(moved.H[:, j]) * np.std(states @ T[j]) < _APART
    moved.A[:, j], moved.H[apart, j] = identity[j], 0
    held = free._replace(A=free.A.copy(), H=free.H.copy())
    held.A[:, j], held.H[apart, j] = 0, 0
    return moved, held
