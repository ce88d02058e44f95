"""The Kalman filters among which tuning searches. A point has these blocks:

states, inputs, outputs   the log variances of their noise
outlier                   the log of the squared size from which an innovation is shrunk
parameters                the moves of what is adjustable in the model
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.model.conditions import optional_inputs, stated_noise
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy.gate import for_faults
from qnnobs.runtime.policy.prior import Prior
from qnnobs.runtime.policy.variances import Variances
from qnnobs.trainer.fit import adjustable
from qnnobs.trainer.fit.adjustable import Adjustable
from qnnobs.trainer.fit.levenberg_marquardt import Block, Point, Replayed
from qnnobs.trainer.kalman import steady
from qnnobs.trainer.kalman.initial_state import (
    is_hidden,
    on_another_day,
    prior_of,
    started,
    well_started,
)
from qnnobs.trainer.kalman.screening import quanta
from qnnobs.trainer.loss.objective import Objective, Replays, Term
from qnnobs.trainer.loss.scales import Scales, guessed_spreads, scales_of
from qnnobs.trainer.loss.terms import Consistency, Likelihood
from qnnobs.trainer.replay import varying
from qnnobs.trainer.replay.dataset import Dataset, shortened
from qnnobs.trainer.replay.gains import Varying

NOISE = ("states", "inputs", "outputs")
OUTLIER, NO_OUTLIER = np.log([3.0**2]), np.log([1e3**2])
LEAST, MOST = 1e-30, 1e29  # of any variance
_LOST = 90.0  # a surprise. Without it, one knock could spoil a good filter's whole run
_CONSISTENCY = 0.03  # its weight beside an error
_RUNGS = np.log(10) * np.arange(-1, -15, -1)
_MOST_WORK = 2e9  # rows, times trials, times operations, in one pass of a search


@dataclass(frozen=True, eq=False)
class Space:
    model: Model  # with its guesses
    data: Dataset
    scales: Scales
    adjustable: Adjustable
    reach: Array  # (n,), the change of each state that would move an output by its spread
    spreads: Array  # (n,), how far each state ranges
    initial: Array  # (n,), the variances of a first estimate's error
    noise: dict[str, Block]  # the bounds of each of NOISE
    sharing: Array  # (p, p), which takes the mean over outputs whose variances are tied

    @property
    def has_stated_sensor(self) -> bool:
        """Whether the plant file gives the noise of some output."""
        return not self.model.noise.keys().isdisjoint(self.model.outputs)

    def member(self, point: Point) -> Varying:
        states, inputs, outputs, (squared,) = (np.exp(point[k]) for k in (*NOISE, "outlier"))
        variances = Variances(states, inputs, outputs, self.initial, float(squared**0.5), _LOST)
        values = self.adjustable.values(tuple(self.adjustable.moved(point["parameters"])))
        return Varying(self.model, variances, for_faults(self.model), values)

    def model_at(self, point: Point) -> Model:
        return self.adjustable.model(self.adjustable.moved(point["parameters"]))

    def prior_at(self, point: Point) -> Prior:
        return prior_of(self.model, self.data, self.scales.noise, self.replays([point]).now[0])

    def replays(self, points: Sequence[Point]) -> Replays:
        filters = [*map(self.member, points)]
        if self._is_steady:
            return steady.replays(filters, self.data.signals)
        return Replays(filters, *varying.run(filters, self.data.signals, "now", "e", "S"))

    def surface(self, objective: Objective) -> Replayed:
        return Replayed(objective, self.replays)

    @cached_property
    def likelihood(self) -> Replayed:
        return self.surface(Objective(likelihood=(1, Likelihood(self.data, self.data.fitted))))

    @property
    def consistency(self) -> dict[str, tuple[float, Term]]:
        """An error fixes only the ratios of the variances. This term fixes their scale.

        Where the plant file states a sensor's noise, it holds the filter to that.
        """
        term = Consistency(self.data, self.data.fitted, self.sharing)
        return {"consistency": (1 if self.has_stated_sensor else _CONSISTENCY, term)}

    def bounded(self, point: Point) -> Point:
        return point | {k: np.clip(point[k], b.lower, b.upper) for k, b in self.noise.items()}

    def with_noise_on(self, states: Mask) -> "Space":
        """With the noise of all other states held at its least."""
        bounds = self.noise["states"]
        stated = stated_variances(self.model)[0] > 0
        upper = np.where(stated, bounds.upper, np.where(states, np.log(MOST), bounds.lower))
        return replace(self, noise=self.noise | {"states": bounds._replace(upper=upper)})

    def ladder(self, point: Point, step: int = 1, as_it_is: bool = False) -> list[Point]:
        """Over 14 decades of process noise, since a loss has several valleys.

        It is put on all states, on the hidden ones that are forced, or on the inputs.
        """
        silent = {name: point[name] - np.inf for name in ("states", "inputs")}
        forced, on_states = is_hidden(self.model) & ~self._kinematic, 2 * np.log(self.reach)
        shapes = [
            silent | {"states": on_states},
            *[silent | {"states": np.where(forced, on_states, -np.inf)}] * bool(forced.any()),
            *[silent | {"inputs": 2 + np.log(_input_variances(self.data))}] * bool(self.model.m),
            *[{name: point[name] + np.log(100) for name in silent}] * as_it_is,
        ]
        rungs = (
            self.bounded(point | {name: sizes + rung for name, sizes in shape.items()})
            for shape in shapes
            for rung in _RUNGS[step - 1 :: step]
        )
        return [*{np.append(p["states"], p["inputs"]).tobytes(): p for p in rungs}.values()]

    def consistent(self, points: Sequence[Point]) -> list[Point]:
        """With each output's variance made to suit its innovations, and none taken for an outlier.

        The process noise follows the outputs' mean, so that each filter keeps its pace.
        """
        found, bounds = [point | {"outlier": NO_OUTLIER} for point in points], self.noise["outputs"]
        term = Consistency(self.data, self.data.fitted, self.sharing)
        for _ in range(3):
            ratios = np.nan_to_num(term.logarithms(self.replays(found))) * (
                bounds.lower < bounds.upper
            )
            for point, ratio in zip(found, ratios, strict=True):
                moves = {"states": ratio.mean(), "inputs": ratio.mean(), "outputs": ratio}
                point.update(self.bounded({name: point[name] + moves[name] for name in NOISE}))
        return found

    def restarted(self, point: Point) -> "Space":
        """With the spreads, initial variances and starts that this filter's estimates give."""
        model, data = self.model_at(point), self.data
        now, variances = varying.run_one(self.member(point), data.signals, "now", "variances")
        prior = prior_of(model, data, self.scales.noise, now)
        known, anywhere = np.median(variances[data.fitted], axis=0), on_another_day(model, prior)
        least = np.maximum(np.minimum(10 * known, self.initial), (model.state_periods / 4) ** 2)
        initial = np.maximum(np.diag(anywhere.covariance), least).clip(LEAST, MOST / 1e4)
        spreads = np.sqrt(np.diag(prior.covariance) + np.minimum(known, initial))
        space = replace(self, initial=initial, spreads=spreads)
        in_use = started(model, data, anywhere).signals.initial
        data = data.started_from(np.where(data.excerpts[:, None], data.signals.initial, in_use))
        return replace(space, data=well_started(space.member(point), data))

    @cached_property
    def _is_steady(self) -> bool:
        return steady.is_worthwhile(self.model, self.data.signals)

    @cached_property
    def _kinematic(self) -> Mask:
        return adjustable.kinematic(self.model)


def untuned(model: Model, data: Dataset) -> tuple[Space, Point]:
    """With sizes that the logs suggest, and the noise that the plant file states."""
    scales, reach = scales_of(model, data), guessed_spreads(model, data)
    inputs = _input_variances(data)
    # A least step is a sensor's count only if the sensor sometimes stays on one.
    stays = [not np.diff(y[np.isfinite(y)]).all() for y in data.signals.y.T]
    rounding = np.maximum(scales.resolution**2, quanta(data.signals.y) ** 2 / 12 * stays)
    on_states, on_inputs, on_outputs = stated_variances(model)
    # A stated wander allows for more than the logs may show. Held at that, it would be undone by
    # taking the sensors for worse than they are. So it is only a ceiling until tuning ends.
    wander, unstated = (_bounds(1e-16 * reach**2, given) for given in (on_states, 0))
    formulas = np.isin(model.states, [*model._noise])
    least = np.where(formulas, wander.lower, np.minimum(wander.lower, unstated.lower))
    noise = {
        "states": wander._replace(lower=least),
        "inputs": _bounds(1e-12 * inputs, on_inputs + LEAST * optional_inputs(model)),
        "outputs": _bounds(np.fmin(rounding, scales.noise**2), on_outputs),
    }
    free, initial = adjustable.parameters(model), (reach**2).clip(LEAST, MOST)
    data = started(model, data, Prior(model.x0, np.diag(initial), scales.noise**2))
    space = Space(model, data, scales, free, reach, reach, initial, noise, np.eye(model.p))
    point = dict(zip(NOISE, map(np.log, (initial, inputs, scales.noise**2)), strict=True))
    return space, space.bounded(point | {"outlier": OUTLIER, "parameters": 0 * free.guess})


def affordable(model: Model, data: Dataset, estimates: Array | None = None) -> Dataset:
    """As many rows as a search can afford to replay, at this size of model. See `shortened`."""
    n, p = model.n, model.p
    work = (2 * n**3 + 5 * p * n**2) * (n + model.m + p + len(model.parameters) + 12)
    return shortened(data, int(np.clip(_MOST_WORK / work, 2000, 30_000)), estimates)


def stated_variances(model: Model) -> list[Array]:
    """Of the states, inputs and outputs, and 0 where there is none. An expression multiplies 1."""
    stated = np.square(
        [1.0 if isinstance(size, str) else float(size) for size in stated_noise(model)]
    )
    stated[: model.n] *= model.dt
    return np.split(stated, [model.n, model.n + model.m])


def _bounds(least: Array, given: Array | float) -> Block:
    """Of some variances. One that is `given`, and not zero, is held."""
    lower, upper = (np.log(np.where(given > 0, given, v).clip(LEAST, MOST)) for v in (least, MOST))
    return Block(lower=lower, upper=upper, logarithms=True)


def _input_variances(data: Dataset) -> Array:
    u = data.signals.u
    return np.asarray(u.var(axis=0) + 1e-6 * np.mean(u**2, axis=0) + 1e-24)
