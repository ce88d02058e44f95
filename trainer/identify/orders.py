"""Trying one order after another, and choosing among them on held-out rows."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from qnnobs.runtime.common.arrays import Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.limits import MAX_STATES
from qnnobs.trainer.identify.integrators import with_integrators
from qnnobs.trainer.identify.prediction_error import Fit, free_entries, judged, refined
from qnnobs.trainer.identify.predictor import Predictor
from qnnobs.trainer.identify.records import Records
from qnnobs.trainer.identify.subspace import all_variates

_MORE_STATES = 8  # than there are references or outputs
_PATIENCE = 2  # orders past the choice
_TRIAL_STEPS, _STEPS, _LAST_STEPS = 3, 25, 8
_STARTS = 2
_MOST_WORK = 8e8  # products in the normal equations of one step
_CHANCE = 10.0  # over N held-out rows, a loss may differ by about this / N by chance
_WORTH_A_STATE, _WITH_REFERENCES = 0.004, 0.04  # in loss. A reference's errors last, so vary more


class Choice(NamedTuple):
    tried: dict[int, Predictor]  # by order, none of them fitted to the held-out rows
    final: Predictor  # of the chosen order, fitted to all rows


def choose(
    records: Records, direct: Mask, order: int | None, show: Callable[[str, float], None]
) -> Choice:
    """The smallest order that is about as good as any, unless `order` is given.

    Raises InputError if no predictor of that order is stable.
    """
    least = max(records.r, 1)
    most = order or min(max(records.r, records.p) + _MORE_STATES, MAX_STATES)
    tolerance = _WITH_REFERENCES if records.r else _WORTH_A_STATE
    tolerance += _CHANCE / np.count_nonzero(records.held_out)
    variates, fits = all_variates(records, direct), dict[int, Fit]()
    # A given order is also grown from the one below, or from the highest that the variates reach.
    first = min((order or 0) - 1, max((each.count for each in variates), default=0))
    for n in range(max(least, first), most + 1):
        show(f"Order {n}", (n - least) / (most + 1 - least))
        starts = [predictor for each in variates for predictor in each.predictors(n)]
        grown = list(_grown(fits[n - 1].predictor)) if n - 1 in fits else []
        if fit := _best(starts, grown, records, direct):
            fits[n] = fit
        if fits and not order and n >= max(_smallest(fits, tolerance), records.p) + _PATIENCE:
            break
    if not fits or (order and order not in fits):
        raise InputError(
            f"no model{f' of order {order}' * bool(order)} was found whose filter settles within "
            f"a run. Log longer runs with more movement{', or try another order' * bool(order)}"
        )
    fit = fits[order or _smallest(fits, tolerance)]
    fit, free = with_integrators(fit, free_entries(fit.predictor, direct), records, tolerance)
    tried = {n: each.predictor for n, each in (fits | {fit.predictor.order: fit}).items()}
    return Choice(
        tried, refined(fit.predictor, free, records, records.scored, _LAST_STEPS).predictor
    )


def affordable_rows(m: int, p: int, r: int) -> int:
    """As many as the search can afford, with so many inputs, outputs and references."""
    n = max(p, r) + _MORE_STATES // 2
    parameters = n * (n + m + 2 * p + r) + m * p
    return int(np.clip(_MOST_WORK / ((p + r) * parameters**2), 5000, 50_000))


def _smallest(fits: dict[int, Fit], tolerance: float) -> int:
    best = min(fit.held_out for fit in fits.values())
    return min(n for n, fit in fits.items() if fit.held_out <= best + tolerance)


def _best(
    starts: list[Predictor], grown: list[Predictor], records: Records, direct: Mask
) -> Fit | None:
    """A few steps from each likely start, and the rest from the one that then leads."""

    def descend(start: Predictor, steps: int) -> Fit:
        return refined(start, free_entries(start, direct), records, records.fitted, steps)

    ranked = sorted(starts, key=lambda start: judged(start, records, records.fitted).loss)
    trials = [descend(start, _TRIAL_STEPS) for start in ranked[:_STARTS] + grown]
    leader = min(trials, key=lambda fit: fit.loss + fit.held_out, default=None)
    return descend(leader.predictor, _STEPS) if leader and leader.loss < math.inf else None


def _grown(smaller: Predictor) -> Iterator[Predictor]:
    """With one more state, quick or slow, which sums the innovations and as yet moves nothing."""
    for pole in (0.7, 0.98):
        yield smaller._replace(
            A=block_diag(smaller.A, pole),
            B=np.pad(smaller.B, ((0, 1), (0, 0))),
            C=np.pad(smaller.C, ((0, 0), (0, 1))),
            H=np.pad(smaller.H, ((0, 0), (0, 1))),
            M=np.pad(smaller.M, ((0, 1), (0, 0)), constant_values=1),
            G=np.pad(smaller.G, ((0, 1), (0, 0))),
        )
