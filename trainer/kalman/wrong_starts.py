"""The one test from wrong starts, for either kind of gain.

No one eigenvalue can vouch for a nonlinear observer. This is evidence over the logged range.
"""

from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.formulas.linear import observability
from qnnobs.runtime.model.dynamics import is_nonlinear, read_anywhere
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.prior import Prior, search_for, solve
from qnnobs.trainer.kalman.initial_state import is_hidden
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset, spacing, warm_up
from qnnobs.trainer.replay.filters import Estimator, trace_of
from qnnobs.trainer.replay.gains import Candidate, Varying
from qnnobs.trainer.replay.replay import Signals, replay

_STARTS = 48
_FOUND = 0.25  # of a state's spread
_LOST = (90.0, 40.0, 10.0)  # the surprises to choose from. The highest does least harm in a shake
_ANNEALING = 1e3
_ABOVE_TRAINING = 4.0  # times the largest surprise in the logs, which must not count as lost
_WORTH_LOWERING = 0.2  # in the log mean square error after a start
_AS_SAFE = 3  # more failures than the safest has, which chance could explain


class Recovery(NamedTuple):
    tried: int
    failures: int
    rows: int  # allowed for each
    slipped: Mask  # (n,), the states that ended a whole period away, on some of them
    left: Array  # (tried, n), the mean square that each left, past the first quarter of those rows


class WrongStarts:
    """Stretches of the logs, each begun as `Observer.start` would if it expected something else.

    In turn it expects the hidden states at their mean, as far from the truth as the logs have
    them, and at the operating point.
    """

    def __init__(self, member: Varying, data: Dataset, prior: Prior) -> None:
        model, s, count = member.model, data.signals, np.arange(_STARTS)
        now, variances = varying.run_one(member, s, "now", "variances")
        self._data, self._usual = data, np.median(variances[data.fitted], axis=0)
        self._spreads = np.sqrt(np.diag(prior.covariance) + self._usual)
        self._length = max(int(min(4 * warm_up(s).max(), 0.75 * s.left.max())), 4)
        # Of all the rows of a run, those over which `left` is a mean.
        self.share = min(0.75 * self._length * len(data.pieces) / data.scored.sum(), 1)
        roomy = np.flatnonzero(s.left >= min(self._length, s.left.max()))
        self._first = roomy[count * len(roomy) // _STARTS]
        self._rows = np.minimum(self._first[:, None] + np.arange(self._length), len(now) - 1)

        seen = now[data.scored][:: data.scored.sum() // 500 | 1]
        apart = shortest(seen - now[self._first, None], data.state_periods) * is_hidden(model)
        elsewhere = seen[np.sum((apart / self._spreads) ** 2, axis=2).argmax(axis=1)]
        means = np.choose(count[:, None] % 3 * is_hidden(model), [prior.mean, elsewhere, model.x0])
        search = search_for(model, prior)
        pairs = zip(means, self._first, strict=True)
        x = np.array([solve(model, search._replace(mean=m), s.u[k], s.y[k]) for m, k in pairs])
        rows, bounds = self._rows.ravel(), self._length * np.arange(_STARTS + 1)
        self._signals = Signals(s.u[rows], s.y[rows], s.periods, bounds, x)

    def recovery(self, observer: Estimator, fooled: bool = False) -> Recovery:
        """How it comes back to its own unbroken replay.

        If `fooled`, every sensor reads far too high within the first quarter of each stretch.
        """
        data, s, length = self._data, self._signals, self._length
        along = trace_of(observer, data.signals).current[self._rows]
        if fooled:
            false = (s.age >= length // 16) & (s.age < length // 4)
            s = s._replace(y=s.y + 100 * (np.nanstd(s.y, axis=0) + data.drifts) * false[:, None])
        # A state that is revealed slowly or never, and is known to be, has not been lost.
        if isinstance(observer, Candidate):
            x, readings = replay(observer, s).current.reshape(along.shape), np.isfinite(s.y)
            kept = observer.radius ** (0.75 * length / spacing(np.asarray(readings.any(axis=1))))
            unsure = (kept * shortest(s.initial - along[:, 0], data.state_periods) / 2) ** 2
        else:
            x, own = varying.started_at(
                observer, s, s.bounds[:-1], s.initial, length, "now", "variances"
            )
            unsure = own[:, -length // 4 :].min(axis=1)
        near = _FOUND * self._spreads + 3 * np.sqrt(np.maximum(self._usual, unsure))
        apart, periods = (x - along)[:, length // 4 :], data.state_periods
        squares = np.nan_to_num(shortest(apart, periods) ** 2, nan=np.inf, posinf=np.inf)
        failures = np.any(squares[:, -length // 4 :].mean(axis=1) > near**2, axis=1).sum()
        turns = np.rint(apart[:, -1] / periods) - np.rint((x - along)[:, 0] / periods)
        slipped = np.any(turns != 0, axis=0) & (periods > 0)
        return Recovery(_STARTS, int(failures), length, slipped, squares.mean(axis=1))

    def with_best_rules(self, member: Varying) -> Varying:
        """Under the mildest rules of `recovery` with which it comes back about as well as any."""
        data, mildest = self._data, member.with_variances(lost=_LOST[0])
        (surprise,) = varying.run_one(mildest, data.signals, "surprise")
        least = min(_ABOVE_TRAINING * surprise[data.fitted].max(), _LOST[0])
        thresholds = sorted({max(size, least) for size in _LOST}, reverse=True)
        tried = [
            member.with_variances(lost=float(lost), annealing=annealing)
            for annealing in _annealings(member.model)
            for lost in thresholds
        ]
        found = [[self.recovery(each, fooled) for fooled in (False, True)] for each in tried]
        failures = np.array([sum(r.failures for r in pair) for pair in found])
        left = np.array([[r.left.mean(axis=0) for r in pair] for pair in found])
        cold, fooled = np.log(self._usual + left).mean(axis=2).T.reshape(2, -1, len(thresholds))
        # How soon it notices that it was fooled speaks for a threshold, and not for annealing.
        losses = np.nan_to_num(cold + fooled - fooled.min(axis=1, keepdims=True), nan=1e9).ravel()
        losses[failures > failures.min() + _AS_SAFE] = np.nan
        return tried[int(np.argmax(losses <= np.nanmin(losses) + _WORTH_LOWERING))]


def _annealings(model: Model) -> tuple[float | None, ...]:
    """A linear model has no false solutions.

    Starting afresh would lose a state that is unseen, or a position that has roamed far away.
    """
    far = read_anywhere(model)
    unseen = observability(model.A, model.C)[1]
    return (None, _ANNEALING) if is_nonlinear(model) and not (unseen or far.any()) else (None,)
