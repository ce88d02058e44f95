"""The first stage of tuning: the noise and the parameters that make the logs likeliest."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.formulas.integrators import CHOICES
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.runtime.model.model import Model
from qnnobs.trainer.fit import adjustable
from qnnobs.trainer.fit.levenberg_marquardt import SETTLED, Block, Point, along_valley, minimum
from qnnobs.trainer.kalman import priors, whiteness
from qnnobs.trainer.kalman.space import Space, untuned
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset

_STEP_ERROR = 5e-4  # of a state's move in a sample. It biases rates by as much: a count in 11 bits
_WORTH_NOISE = 0.1  # in loss, before a kinematic state is given noise of its own
_WANDERING = 0.5  # of the growth of a random walk, which real noise on such a state would have
_WHITE = 0.1  # the most misfit that a right model shows


def roughly_tuned(model: Model, data: Dataset) -> tuple[Space, Point]:
    """A few steps from the best rung of a ladder, with the parameters at their guesses.

    A kinematic state has no guess in its equation, and gets no noise. The filter would put any
    error of the model there, and bend the other states to do so.
    """
    space, point = untuned(model, data)
    space = space.with_noise_on(~adjustable.kinematic(model))
    point = minimum(space.likelihood, _best_rung(space, point), space.noise, 4)
    return space.restarted(point), point


def likeliest(space: Space, point: Point) -> tuple[Space, Point]:
    """From `roughly_tuned`."""
    rows, x = space.data.fitted, space.replays([point]).now[0]
    space = replace(
        space, adjustable=adjustable.parameters(space.model, x[rows], space.data.signals.u[rows])
    )
    for _ in range(2):  # the second time from better starts
        space = _with_fine_integrator(space, point)
        blocks = space.noise | {"parameters": priors.on_parameters(space, point)}
        space = space.restarted(point := minimum(space.likelihood, _revived(space, point), blocks))
    if space.model.parameters:
        point = along_valley(space.likelihood, point, blocks)
    return _with_kinematic_noise(space, point, blocks["parameters"])


def _best_rung(space: Space, point: Point) -> Point:
    rungs = space.ladder(point)
    scaled = (rung | {"outlier": point["outlier"]} for rung in space.consistent(rungs))
    return space.likelihood.best([*rungs, *scaled])


def _revived(space: Space, point: Point) -> Point:
    """With a rung's noise on the inputs too, if that gains: a variance near zero has no slope."""
    inputs = {tuple(np.maximum(r["inputs"], point["inputs"])) for r in space.ladder(point, 2)}
    tried = [point, *(point | {"inputs": np.array(each)} for each in sorted(inputs))]
    losses = space.likelihood.losses(tried)
    return tried[int(losses.argmin())] if losses.min() < losses[0] - SETTLED else point


def _with_kinematic_noise(space: Space, point: Point, parameters: Block) -> tuple[Space, Point]:
    """Give those states noise after all, if that is much likelier and makes the model right.

    A force that the model lacks is also likelier with such noise, but the innovations are then
    not white, or the corrections cancel out. A sensor's stated noise overrules those signs, and so
    does the user's own cost, which asks for small innovations.
    """
    if not (kinematic := adjustable.kinematic(space.model)).any():
        return space, point
    loose = space.with_noise_on(np.ones_like(kinematic))
    start = loose.likelihood.best([point, *loose.ladder(point)])
    noisy = minimum(loose.likelihood, start, loose.noise | {"parameters": parameters})
    before, after = loose.likelihood.losses([point, noisy])
    if before - after < _WORTH_NOISE:
        return space, point
    w = whiteness.corrections(loose.member(noisy), loose.data)
    wanders = whiteness.persistence(w, max(len(w) // 16, 1))[kinematic].max() > _WANDERING
    overruled = space.has_stated_sensor or space.model.Q is not None or space.model.R is not None
    taken = overruled or (wanders and whiteness.misfit(loose, noisy) < _WHITE)
    return (loose.restarted(noisy), noisy) if taken else (space, point)


def _with_fine_integrator(space: Space, point: Point) -> Space:
    """With a finer integrator, if this one's errors would show beside the corrections."""
    model, data = space.model_at(point), space.data
    if not (model.equations and is_nonlinear(model)):
        return space
    slots = varying.run_one(space.member(point), data.signals, "prior", "now")
    prior, x, u = (values[data.fitted] for values in (*slots, data.signals.u))
    pace, correction = (
        np.sqrt(np.nanmean(v**2, axis=0)) for v in (model.equations.advance(x, u) - x, x - prior)
    )
    tolerance = np.maximum(_STEP_ERROR * pace, 0.1 * correction) + 1e-12 * np.abs(x).max(axis=0)
    with suppress(InputError):  # a switch such as dry friction, which no finer step would mend
        needed = model.equations.integrator_for(x, u, tolerance)
        if model.integrator in CHOICES[: CHOICES.index(needed)]:
            finer = space.model.replace(integrator=needed)
            free = adjustable.parameters(finer)._replace(deviations=space.adjustable.deviations)
            return replace(space, model=finer, adjustable=free)
    return space
