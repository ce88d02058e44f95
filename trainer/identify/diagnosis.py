"""What the logs can support: enough movement, a direct term, and a linear model at all."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.trainer.identify.predictor import FLOOR, mean_squares
from qnnobs.trainer.identify.records import Records
from qnnobs.trainer.identify.subspace import (
    inner_rows,
    regression,
    residual,
    rows_needed,
    whitener,
)
from qnnobs.trainer.logs.log import hold_inputs
from qnnobs.trainer.replay.dataset import Dataset

EXCITE = "Log the rig while it moves: drive each input with its own steps of varied size and length"
_LEAST_ROWS, _LEAST_VALUES = 150, 20
_LAGS = 8
_NOTICEABLE = 0.03  # in log mean square
_CURVED_IN = 6  # leading directions of the state and input


def check_values(data: Dataset, labels: Sequence[str], r: int) -> None:
    """Raise InputError for a signal that is all but absent, constant or out of range.

    `labels` name the inputs, the outputs and the r references.
    """
    columns = np.hstack([data.signals.u, data.signals.y, data.references[:, :r]]).T
    for label, column in zip(labels, columns, strict=True):
        values = column[np.isfinite(column)]
        if len(values) < _LEAST_VALUES:
            raise InputError(f"too few rows: {label} has {len(values)} value(s). Log for longer")
        if np.abs(values).max() > 1e30:
            raise InputError(f"{label} holds values beyond 1e30. Leave such cells empty")
        if np.ptp(values) <= 1e-13 * np.abs(values).max() + 1e-30:
            raise InputError(
                f"too little excitation: {label} is constant. {EXCITE}. Or leave it out"
            )


def check_enough(records: Records, labels: Sequence[str]) -> None:
    """Raise InputError for too few rows, or a signal that cannot be both fitted and checked."""
    rows = len(inner_rows(records, _LAGS, _LAGS))
    if rows < (needed := max(_LEAST_ROWS, 2 * rows_needed(records.m, records.p, records.r))):
        raise InputError(
            f"too few rows: {rows} are clear of the ends of a run, and these signals need "
            f"{needed}. Log for longer without a break"
        )
    if not (covered := records.covered).all():
        raise InputError(
            f"{labels[records.m + int(covered.argmin())]} has too few values to fit on some and "
            "check on others. Log it through more of the run"
        )


def check_excited(records: Records, labels: Sequence[str]) -> None:
    """Raise InputError for inputs or references that repeat others, or a drive of one frequency."""
    y, references = np.hsplit(records.filled(), [records.p])
    for label, left in zip(labels, residual(y, records.u).var(axis=0), strict=False):
        if left < 1e-8:
            raise InputError(
                f"too little excitation: {label} only repeats the outputs, as under feedback "
                "alone. Step the set point, or add steps to the controller's output"
            )
    for first, values in ((0, records.u), (records.m + records.p, references)):
        for i in range(1, values.shape[1]):
            if residual(values[:, :i], values[:, i]).var() < 1e-8:
                raise InputError(
                    f"too little excitation: {labels[first + i]} only repeats "
                    f"{' and '.join(labels[first : first + i])}. {EXCITE}. Or leave it out"
                )
    if records.m and all(_is_one_sine(records, u) for u in records.u.T):
        raise InputError(f"too little excitation: {labels[0]} is a single sine or ramp. {EXCITE}")


def _is_one_sine(records: Records, u: Array) -> bool:
    """Whether two of its earlier values predict it, however far back they are."""
    lags = [lag for lag in (1, 7, 50, records.longest_run // 5) if 4 * lag < records.longest_run]
    for lag in lags:
        rows = inner_rows(records, 2 * lag, 0)
        if residual(np.c_[u[rows - lag], u[rows - 2 * lag]], u[rows]).var() > 1e-4:
            return False
    return True


def direct_inputs(records: Records) -> Mask:
    """(m,), the inputs that reach an output within the sample, and so have a column of D.

    Under feedback an input moves with the outputs in any case, so then it is taken not to.
    """
    rows, y = inner_rows(records, _LAGS, 0), records.measured[:, : records.p]
    y = hold_inputs(y, [""] * records.p)  # interpolation would bring later inputs into it
    past_u, past_y = (
        np.hstack([v[rows - 1 - lag] for lag in range(_LAGS)]) for v in (records.u, y)
    )
    past, now = np.hstack([past_u, past_y]), records.u[rows]

    def gain(more: Array, known: Array, targets: Array) -> Array:
        """In each target's log mean square, beyond what chance gives."""
        left = [residual(z, targets).var(axis=0) + FLOOR for z in (known, np.hstack([known, more]))]
        return np.asarray(np.log(left[0] / left[1]) - 2 * (more.shape[1] + 3) / len(rows))

    others = [np.hstack([past, np.delete(now, i, axis=1)]) for i in range(records.m)]
    felt = np.array([gain(now[:, [i]], z, y[rows]).max() for i, z in enumerate(others)])
    # Granger's test. The outputs also tell a little of a periodic input, by showing its phase.
    fed_back = gain(past_y, past_u, now) > np.maximum(_NOTICEABLE, felt / 20)
    return np.asarray((felt > _NOTICEABLE) & ~fed_back)


def nonlinear_shares(records: Records, errors: Array, states: Array) -> Array:
    """(p + r,), the share of each held-out mean square that a cubic in state and input removes."""
    z = np.hstack([states, records.u])
    z = (z - z.mean(axis=0)) / (z.std(axis=0) + FLOOR)
    z = np.hstack([np.ones((len(z), 1)), z @ whitener(z)[:, -_CURVED_IN:]])
    # Clipped, or a cubic would be judged on how it extrapolates.
    triples = combinations_with_replacement(z.clip(-2, 2).T, 3)
    cubic = np.column_stack([z, *(a * b * c for a, b, c in triples)])
    left = []
    for terms in (z, cubic):
        fit = regression(terms[records.fitted], np.nan_to_num(errors[records.fitted]))
        left.append(mean_squares(errors - terms @ fit, records.held_out))
    return np.asarray(1 - left[1] / np.minimum(left[0], mean_squares(errors, records.held_out)))
