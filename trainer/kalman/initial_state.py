"""Where an observer starts: the states seen in training, and runs begun as they are in use."""

from dataclasses import replace

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.policy.prior import Prior, search_for, solve
from qnnobs.trainer.loss.scales import Scales
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.filters import Estimator, trace_of


def vague_prior(model: Model, scales: Scales) -> Prior:
    """Before any state is known: the least state that explains a sample, whatever the units."""
    return Prior(model.x0, np.diag(scales.state**2), np.zeros(model.p))


def roaming(model: Model) -> Mask:
    """(n,), the states that nothing pulls back and that move no other, such as a height."""
    return np.asarray(np.all(np.eye(model.n) == model.A, axis=0))


def prior_of(model: Model, data: Dataset, scales: Scales, estimates: Array) -> Prior:
    """The mean and covariance of `estimates` (N, n) on the scored rows."""
    x = model.x0 + shortest(estimates[data.scored] - model.x0, data.state_periods)
    # A height or a shaft's angle may be anywhere another day, and that says nothing of the rest.
    roams = roaming(model)
    related = np.outer(~roams, ~roams) | np.eye(model.n, dtype=bool)
    return Prior(x.mean(axis=0), np.cov(x.T) * related, scales.noise**2)


def started(model: Model, data: Dataset, prior: Prior | None) -> Dataset:
    """Begin each run as `Observer.start` would."""
    s, search = data.signals, search_for(model, prior)
    initial = np.array([solve(model, search, s.u[k], s.y[k]) for k in s.bounds[:-1]])
    # What one sample leaves open: the mixes of the prior's directions that it cannot see.
    causes = np.hstack([model.C @ search.root / search.unit[:, None], np.diag(search.noise)])
    unseen = (np.eye(model.n + model.p) - np.linalg.pinv(causes) @ causes)[: model.n, : model.n]
    initial_covariance = search.root @ unseen @ search.root.T
    return replace(data, signals=s._replace(initial=initial), initial_covariance=initial_covariance)


def restarted(model: Model, data: Dataset, scales: Scales, estimator: Estimator) -> Dataset:
    """The data with each run begun from the states that this estimator finds in them."""
    estimates = trace_of(estimator, data.signals).current
    return started(model, data, prior_of(model, data, scales, estimates))
