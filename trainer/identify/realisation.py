"""A predictor as a Model: in the user's units, with the references as its first states."""

from collections.abc import Collection
from itertools import count, islice

import numpy as np
from scipy.linalg import qr

from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.identify.predictor import Predictor, replay
from qnnobs.trainer.identify.records import Records


def spare_names(number: int, taken: Collection[str]) -> list[str]:
    """x1, x2 and so on, for states that have no physical meaning."""
    return list(islice((f"x{i}" for i in count(1) if f"x{i}" not in taken), number))


def realised(predictor: Predictor, records: Records, named: Model) -> Model:
    """`named`, with the predictor's matrices and gain. Its first r states have references.

    The other states have a standard deviation of one over the logs, which suits fixed point.
    Raises InputError if the model cannot tell the references apart.
    """
    n, r = predictor.order, records.r
    spreads = replay(predictor, records)[1][records.scored].std(axis=0) + 1e-9
    # The references take the places of the states that they are most like.
    kept = np.sort(qr(predictor.H * spreads, pivoting=True)[2][r:]) if r else np.arange(n)
    T = np.vstack([predictor.H, np.diag(1 / spreads)[kept]])
    if np.linalg.cond(T * spreads) > 1e7:
        raise InputError(
            "the inputs and outputs do not show each reference apart from the others. "
            "Leave out a reference, or add a sensor"
        )
    found = predictor.transformed(T)
    A = np.where(np.abs(found.A - np.eye(n)) < 1e-13, np.eye(n), found.A)  # an integrator's column

    ends = [records.m, records.m + records.p]
    point = records.mean + records.spread * np.vstack([found.u0, found.y0, found.r0])[:, 0]
    (u0, y0, r0), (su, sy, sr) = np.split(point, ends), np.split(records.spread, ends)
    sx = np.append(sr, np.ones(n - r))[:, None]
    references = named.states[:r]
    return named.replace(
        A=A * (sx / sx.T),
        B=sx * found.B / su,
        C=sy[:, None] * found.C / sx.T,
        D=sy[:, None] * found.D / su,
        states=[*references, *spare_names(n - r, (*references, *named.inputs, *named.outputs))],
        x0=np.append(r0, np.zeros(n - r)),
        u0=u0,
        y0=y0,
        start=sx * (A @ found.M) / sy,
    )
