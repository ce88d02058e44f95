"""The last stage of tuning, where there are references: on the error against them."""

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.trainer.kalman.cold_starts import AS_SAFE, ColdStarts
from qnnobs.trainer.kalman.search import Search
from qnnobs.trainer.kalman.tuning import NO_OUTLIER, OUTLIER, Tuning
from qnnobs.trainer.loss.criteria import Likelihood, References, replayed

_MINOR_SHARE = 0.02  # of the likelihood, which keeps the states without a reference sensible
_STIFFNESS = 1e-3
_DESCENT, _APART = 0.05, 0.5  # in loss: what each must gain, on most stretches of the logs


def on_references(tuning: Tuning) -> Search:
    criteria = (1, References(tuning.data)), (_MINOR_SHARE, Likelihood(tuning.data))
    return tuning.search(*criteria, stiffness=_STIFFNESS)


def with_least_error(tuning: Tuning) -> Tuning:
    """Descend from this filter and from the best rung of a ladder, with everything free.

    Lasting errors make the logs worth few samples. So a descent counts only if it gains all along
    them, and like sensors are told apart only if that gains much. Nor does a filter win that is
    less sure than the others to find its way.
    """
    outlier = tuning.space.part("outlier")
    # Where errors were found to last, weighing some of them less would bias their mean.
    shrinks = tuning.z[outlier] < NO_OUTLIER - 1
    sizes = (OUTLIER, OUTLIER + 2.5) if shrinks else (NO_OUTLIER,)
    tuning = tuning.freeing(tuning.space.part("states", "parameters") | (outlier & shrinks))
    search, starts = on_references(tuning), []
    for z in (search.best(tuning.balanced(tuning.ladder())), tuning.z):
        z = tuning.at(z).calibrated().z
        starts.append(tuning.at(search.best(np.array([np.where(outlier, s, z) for s in sizes]))))
    descended = [_descended(start) for start in starts]
    candidates, handicaps = starts + descended, [0, 0, _DESCENT, _DESCENT]
    if shrinks and len(set(tuning.space.alike)) < tuning.model.p:
        candidates.append(
            _descended(_told_apart(candidates[_errors(candidates).mean(axis=1).argmin()]))
        )
        handicaps.append(_APART)

    errors, cold = _errors(candidates), ColdStarts(tuning)
    losses = np.median(errors - errors[:2].min(axis=0), axis=1) + handicaps
    failures = np.array([cold.outcome(candidate).failures for candidate in candidates])
    losses[~(failures <= failures.min() + AS_SAFE) | np.isnan(losses)] = np.inf
    return candidates[int(losses.argmin())].restarted()


def _descended(tuning: Tuning) -> Tuning:
    return tuning.at(on_references(tuning).descend(tuning.z)).calibrated()


def _told_apart(tuning: Tuning) -> Tuning:
    """With a variance for each output, starting from the one that it shared."""
    space, z = tuning.space, tuning.z.copy()
    outputs = space.part("outputs")
    z[outputs] = z[outputs][space.alike]
    free = outputs & (space.lower < space.upper)
    return tuning.with_space(alike=np.arange(outputs.sum())).freeing(free).at(z)


def _errors(candidates: list[Tuning]) -> Array:
    data = candidates[0].data
    return References(data).by_stretch(replayed([each.filter for each in candidates], data))
