"""Whether an observer with equations finds its way from wrong starts, over the logged range.

One eigenvalue no longer settles that. So this is evidence over that range, and not a proof.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.formulas.expressions import names
from qnnobs.runtime.formulas.linear import settling_samples
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.replay.dataset import Dataset, spacing
from qnnobs.trainer.replay.gains import Candidate
from qnnobs.trainer.replay.replay import Signals, replay

TURN = "2*pi"
_PLACES = 16  # spread through the logs, besides those where each state is at its widest
_SHORTEST, _LONGEST = 100, 5000  # samples allowed for a recovery
_FOUND = 0.05  # of a state's logged range


class Recovery(NamedTuple):
    starts: int  # how many wrong starts were tried
    failures: int
    slipped: Mask  # (n,), the states that ended a whole period away, on some of them


def periods_with_unseen_turns(model: Model) -> Array:
    """(n,), the states' periods; and a turn for any that no equation or sensor can tell apart."""
    periods, equations = model.state_periods.copy(), model.equations
    trees = (*equations.derivatives, *equations.measurements) if equations else ()
    used = {name for tree in trees for name in names(tree)}  # any other has no period at all
    for i, name in enumerate(model.states):
        if name in used and not periods[i] and name not in model.outputs:
            with suppress(InputError):
                periods[i] = model.replace(wrap=model.wrap | {name: TURN}).state_periods[i]
    return periods


def with_turns(model: Model, slipped: Mask) -> Model:
    """The model, wrapping each of those states (n,) that it does not wrap already."""
    turns = {model.states[i]: TURN for i in np.flatnonzero(slipped & (model.state_periods == 0))}
    return model.replace(wrap=model.wrap | turns) if turns else model


def settled_estimates(observer: Candidate, data: Dataset, centre: Array) -> Array:
    """x[k|k] once the observer has found its way, within half a period of `centre` (n,)."""
    settled = data.scored | (data.signals.age > settling_samples(observer.radius))
    x = replay(observer, data.signals).current[settled]
    return centre + shortest(x - centre, data.state_periods)


def recovery(observer: Candidate, data: Dataset, centre: Array) -> Recovery:
    """Restart the observer along the logs at the ends of each state's range, and at its middle.

    Each must come back to the estimates of the unbroken replay. Periods count from `centre` (n,).
    """
    s, x = data.signals, replay(observer, data.signals).x
    folded = centre + shortest(x - centre, data.state_periods)
    # A slow sensor corrects only on some rows, and the observer settles as much more slowly.
    settling = settling_samples(observer.radius) * spacing(np.asarray(np.isfinite(s.y).any(axis=1)))
    seen = settled_estimates(observer, data, centre)
    extremes = np.concatenate([seen.argmin(axis=0), seen.argmax(axis=0)])
    span, wrong = np.ptp(seen, axis=0) + 1e-300, np.vstack([seen[extremes], seen.mean(axis=0)])

    allowed = int(np.clip(10 * settling, _SHORTEST, _LONGEST))
    roomy = np.flatnonzero(s.left >= min(allowed, 0.75 * s.left.max()))
    widest = [roomy[f(folded[roomy], axis=0)] for f in (np.argmin, np.argmax)]
    places = np.union1d(
        roomy[np.linspace(0, len(roomy) - 1, _PLACES).astype(int)], np.hstack(widest)
    )

    failures, slipped = 0, np.zeros(len(centre), bool)
    for place in places.tolist():
        length = min(allowed, int(s.left[place])) + 1
        rows = np.tile(np.arange(place, place + length), len(wrong))
        bounds, turns = length * np.arange(len(wrong) + 1), x[place] - folded[place]
        trial = replay(observer, Signals(s.u[rows], s.y[rows], s.periods, bounds, wrong + turns))
        apart = (trial.x - x[rows]).reshape(len(wrong), length, -1)[:, 3 * length // 4 :]
        left = np.median(np.abs(shortest(apart, data.state_periods)), axis=1)
        # Where the log ends before the observer could have settled, it must at least not stray.
        bound = _FOUND if length > 2 * settling else 1.0
        failures += int(np.sum(~np.all(left <= bound * span, axis=1)))
        slipped |= np.any(np.abs(apart[:, -1]) > 0.75 * data.state_periods, axis=0)
    return Recovery(len(places) * len(wrong), failures, slipped & (data.state_periods > 0))
