"""The first stage of tuning: the variances and parameters that make the logs likeliest."""

from contextlib import suppress

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.formulas.expressions import names
from qnnobs.runtime.formulas.integrators import CHOICES
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.fit import adjustable
from qnnobs.trainer.kalman import parameters
from qnnobs.trainer.kalman.tuning import OFF, Tuning, untuned
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset

_STEP_ERROR = 5e-4  # of a state's move in a sample. It biases rates by as much: a count in 11 bits
_BELIEVING = 0.01  # a sensor's share of its innovations' variance
_GENTLER = 2.0  # in loss, how much worse a second start may be
_WORTH_NOISE = 0.1  # in loss, before a kinematic state is given noise of its own
_WANDERING = 0.25  # of the growth of a random walk, which real noise on such a state would have


def roughly_tuned(model: Model, data: Dataset) -> Tuning:
    """A few steps from the best rung of a ladder, with the parameters at their guesses."""
    tuning = untuned(model, data)
    exact = _kinematic(model, len(tuning.z))
    search = (tuning := tuning.holding(exact)).search()
    return tuning.at(
        search.descend(search.best(np.where(exact, OFF, tuning.ladder())), 6)
    ).restarted()


def likeliest(tuning: Tuning) -> Tuning:
    """From `roughly_tuned`. A parameter that the logs cannot determine is held at its guess."""
    tuning = parameters.freed(tuning)
    for _ in range(2):
        tuning = _with_fine_integrator(tuning)
        tuning = tuning.at(tuning.search().descend(tuning.z)).restarted()
    tuning = _with_kinematic_noise(_from_a_gentler_start(tuning))
    tuning = parameters.with_vague_ones_held(tuning, Tuning.search)
    return tuning.calibrated(same_outliers=False)


def _from_a_gentler_start(tuning: Tuning) -> Tuning:
    """Wrong guesses favour a filter that believes every reading, and there the fit can stick."""
    data, space, search = tuning.data, tuning.space, tuning.search()
    (S,) = varying.run_one(tuning.filter, data.signals, "S")
    believed = tuning.filter.variances.outputs < _BELIEVING * np.median(S[data.scored], axis=0)
    if not (believed.any() and space.free[space.part("parameters")].any()):
        return tuning
    rungs = np.where(space.free, tuning.balanced(tuning.ladder()), tuning.z)
    losses = search.losses(np.vstack([tuning.z, rungs]))[:, 0]
    gentlest = np.where(
        losses[1:] < losses[0] + _GENTLER, rungs[:, space.part("outputs")].sum(axis=1), -np.inf
    ).argmax()
    z = search.descend(parameters.refitted(tuning.at(rungs[gentlest]), Tuning.search).z)
    return tuning.at(search.best(np.array([tuning.z, z]))).restarted()


def _kinematic(model: Model, size: int) -> Mask:
    """The entries of z for states that only add up something else, as a position does a speed.

    Such an equation has no guess in it, and is taken to be exact. Noise on it would let the filter
    put any error of the model there, and bend the states to do so.
    """
    if model.equations:
        used = [set(names(tree)) - model.constants.keys() for tree in model.equations.derivatives]
        pairs = zip(model.states, used, strict=True)
        exact = [bool(own) and not own & {state, *model.parameters} for state, own in pairs]
    else:
        exact = list(adjustable.kinematic_rows(model))
    return np.append(exact, np.zeros(size - model.n, bool))


def _with_kinematic_noise(tuning: Tuning) -> Tuning:
    """Give those states noise after all, if it is much likelier and they really wander."""
    exact = _kinematic(tuning.model, len(tuning.z))
    if not exact.any():
        return tuning
    search = (loose := tuning.freeing(exact)).search()
    loose = loose.at(search.descend(search.best(np.vstack([tuning.z, tuning.ladder()]))))
    before, after = search.losses(np.array([tuning.z, loose.z])).mean(axis=1)
    if (
        before - after < _WORTH_NOISE
        or _growth(loose)[exact[: len(loose.spreads)]].max() < _WANDERING
    ):
        return tuning
    return loose.restarted()


def _growth(tuning: Tuning) -> Array:
    """(n,), the variance of each state's summed corrections, over that of a random walk's."""
    prior, now = varying.run_one(tuning.filter, tuning.data.signals, "prior", "now")
    w = (now - prior)[tuning.data.scored]
    sums, span = np.cumsum(w - w.mean(axis=0), axis=0), max(len(w) // 16, 1)
    return np.asarray(np.var(sums[span:] - sums[:-span], axis=0) / (span * w.var(axis=0) + 1e-300))


def _with_fine_integrator(tuning: Tuning) -> Tuning:
    """With a finer integrator, if this one's errors would show beside the corrections."""
    model, data, template = tuning.model, tuning.data, tuning.space.template
    if not (model.equations and is_nonlinear(model)):
        return tuning
    prior, x = (
        v[data.scored] for v in varying.run_one(tuning.filter, data.signals, "prior", "now")
    )
    u = data.signals.u[data.scored]
    pace, correction = (
        np.sqrt(np.nanmean(v**2, axis=0)) for v in (model.equations.advance(x, u) - x, x - prior)
    )
    tolerance = np.maximum(_STEP_ERROR * pace, 0.1 * correction) + 1e-12 * np.abs(x).max(axis=0)
    with suppress(InputError):  # a switch such as dry friction, which no finer step would mend
        needed = model.equations.integrator_for(x, u, tolerance)
        if model.integrator in CHOICES[: CHOICES.index(needed)]:
            finer = template.model.replace(integrator=needed)
            return tuning.with_space(template=template._replace(model=finer))
    return tuning
