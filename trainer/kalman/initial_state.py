"""Where a run starts: as it would in use, or where the rest of the run shows that it did."""

from itertools import chain, pairwise

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.model.dynamics import hidden_states, is_nonlinear, read_anywhere, roaming
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.prior import Prior, search_for, solve
from qnnobs.trainer.loss.terms import surprisal
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.replay.replay import Signals
from qnnobs.trainer.replay.smoother import smoothed

_TRIED, _ROWS = 24, 1000  # starts for each run, and the rows that judge them
_LOST_START = 30.0  # in -2 log likelihood: more than a start that the prior allows could gain
_ANYWHERE = 1e6  # times the variance seen in training


def is_hidden(model: Model) -> Mask:
    return np.isin(np.arange(model.n), hidden_states(model))


def prior_of(model: Model, data: Dataset, noise: Array, estimates: Array) -> Prior:
    """The mean and covariance of `estimates` (N, n) on the fitted rows, and `noise` (p,)."""
    x = model.x0 + shortest(estimates[data.fitted] - model.x0, data.state_periods)
    # A height or a shaft's angle may be anywhere another day, and that says nothing of the rest.
    roams = roaming(model)
    related = np.outer(~roams, ~roams) | np.eye(model.n, dtype=bool)
    return Prior(x.mean(axis=0), np.cov(x.T) * related, noise**2)


def on_another_day(model: Model, prior: Prior) -> Prior:
    """About the operating point: a bias may be as far from it as in training, but the other way."""
    return Prior(model.x0, prior.covariance + np.diag((prior.mean - model.x0) ** 2), prior.noise)


def prior_for_use(model: Model, prior: Prior) -> Prior:
    """A roaming state that a sensor reads starts at that reading, however far from training.

    A mean of directions says nothing of another day, so those start at the operating point.
    """
    read, turns = read_anywhere(model), np.isin(model.states, [*chain(*model.unit_length.values())])
    related = np.where(
        np.diag(read), _ANYWHERE, np.outer(~turns, ~turns) | np.eye(model.n, dtype=bool)
    )
    return Prior(np.where(turns, model.x0, prior.mean), prior.covariance * related, prior.noise)


def started(model: Model, data: Dataset, prior: Prior | None) -> Dataset:
    """Begin each run as `Observer.start` would."""
    s, search = data.signals, search_for(model, prior)
    return data.started_from(
        np.array([solve(model, search, s.u[k], s.y[k]) for k in s.bounds[:-1]])
    )


def left_open(model: Model, prior: Prior) -> Array:
    """The covariance (n, n) of the error of such a start, near the operating point."""
    search = search_for(model, prior)
    causes = np.hstack([model.C @ search.root / search.unit[:, None], np.diag(search.noise)])
    unseen = (np.eye(model.n + model.p) - np.linalg.pinv(causes) @ causes)[: model.n, : model.n]
    return np.asarray(search.root @ unseen @ search.root.T)


def well_started(member: Varying, data: Dataset) -> Dataset:
    """With each run's start fitted, if the filter would lose its way from the one that it has.

    An excerpt's is always fitted. No observer began there, and the noise would be bent until such
    a start cost too little to count as lost.
    """
    margins = np.where(data.excerpts, 0, _LOST_START)
    signals = fitted_starts(member, data.signals, data.state_periods, margins)
    return data.started_from(signals.initial)


def never_lost(member: Varying, data: Dataset) -> Dataset:
    """With wrong starts left as they are, unless one costs a unit of likelihood at each reading."""
    s = data.signals
    readings = np.add.reduceat(data.readings(s.age < _ROWS).sum(axis=1), s.bounds[:-1])
    return data.started_from(fitted_starts(member, s, data.state_periods, 1.0 * readings).initial)


def fitted_starts(
    member: Varying, signals: Signals, periods: Array, margins: Array | float
) -> Signals:
    """With each run begun from its likeliest state, if that gains its margin in -2 log likelihood.

    An EKF that starts far out linearises in the wrong place, and never takes that back. The hidden
    states are tried as they are later in the run, with each angle of some `periods` (n,) all the
    way round. The smoother then refines the best of those.
    """
    model, initial = member.model, signals.initial.copy()
    if not is_nonlinear(model):
        return signals
    hidden, spreads = is_hidden(model), np.sqrt(member.variances.initial)
    (now,) = varying.run_one(member, signals, "now")
    turns = np.outer(np.arange(_TRIED) * (5**0.5 - 1) / 2 % 1, periods)

    def losses(part: Signals, x: Array) -> Array:
        e, S = varying.started_at(member, part, np.zeros(len(x), int), x, len(part.y), "e", "S")
        apart = shortest(x - part.initial, periods) / spreads * (periods == 0)
        total = np.sum(surprisal(e, S), axis=(1, 2), where=np.isfinite(part.y))
        return np.asarray(np.nan_to_num(total + np.sum(apart**2, axis=1), nan=np.inf))

    runs, margins = pairwise(signals.bounds.tolist()), margins + np.zeros(len(initial))
    for start, (first, end), margin in zip(initial, runs, margins, strict=True):
        part = signals.excerpt(first, min(first + _ROWS, end), start)
        later = now[np.linspace(first, end - 1, _TRIED).astype(int)] + turns
        tried = np.vstack([start, np.where(hidden, later, start)])
        best = tried[(found := losses(part, tried)).argmin()]
        tried = np.array([best, smoothed(member, part._replace(initial=best[None])).states[0]])
        if (refined := losses(part, tried)).min() < found[0] - margin:
            start[:] = tried[refined.argmin()]
    return signals._replace(initial=initial)
