"""A Kalman filter part way through its tuning, and the moves that every stage makes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.model.dynamics import is_nonlinear
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy.ekf import SURPRISE_CAP
from qnnobs.runtime.policy.prior import Prior
from qnnobs.runtime.policy.variances import Variances
from qnnobs.trainer.kalman.initial_state import prior_of, started
from qnnobs.trainer.kalman.outliers import quanta
from qnnobs.trainer.kalman.search import Search, Space
from qnnobs.trainer.kalman.spreads import guessed_spreads
from qnnobs.trainer.loss.criteria import Criterion, Likelihood
from qnnobs.trainer.loss.scales import Scales, scales_of
from qnnobs.trainer.replay import dataset, varying
from qnnobs.trainer.replay.dataset import Dataset
from qnnobs.trainer.replay.gains import Varying
from qnnobs.trainer.replay.kernels import Rows

OFF = -np.inf  # as a log variance: the least that is allowed
OUTLIER, NO_OUTLIER = 2 * np.log(3.0), 2 * np.log(1e3)  # as entries of z
_LOST = 20.0  # a surprise. Without it, one bad start could spoil a good filter's whole run
_MOST_WORK = 2e9  # rows, times trials, times operations, in one pass of a search
_RUNGS = np.log(10) * np.arange(-1, -15, -1)[:, None]
_LEAST, _MOST = np.log(1e-30), np.log(1e29)  # of any variance


@dataclass(frozen=True, eq=False)
class Tuning:
    space: Space
    z: Array
    data: Dataset  # with each run begun as `Observer.start` would
    scales: Scales
    prior: Prior
    spreads: Array  # (n,), how far each state ranges

    @property
    def filter(self) -> Varying:
        return self.space.member(self.z)

    @cached_property
    def model(self) -> Model:
        """With the fitted parameters. Raises InputError if those make no model."""
        model = self.space.template.model
        values = dict(zip(model.parameters, self.filter.theta.tolist(), strict=True))
        try:
            return model.replace(parameters=values, start=None) if model.equations else model
        except InputError as error:
            found = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
            raise InputError(
                f"the logs lead to {found}, and then {error}. Check the equations against the logs"
            ) from None

    def at(self, z: Array) -> "Tuning":
        return replace(self, z=self.space.bounded(z))

    def with_space(self, **changes: object) -> "Tuning":
        return replace(self, space=replace(self.space, **changes))  # type: ignore[arg-type]

    def freeing(self, entries: Mask) -> "Tuning":
        return self.with_space(free=self.space.free | entries)

    def holding(self, entries: Mask) -> "Tuning":
        return self.with_space(free=self.space.free & ~entries)

    def search(self, *criteria: tuple[float, Criterion], stiffness: float = 0.0) -> Search:
        """By the likelihood, unless other criteria are given."""
        return Search(self.space, self.data, criteria or [(1, Likelihood(self.data))], stiffness)

    def ladder(self) -> Array:
        """Points (L, d) over 14 decades of process noise: on states, on inputs, or as it is."""
        states, inputs = self.space.part("states"), self.space.part("inputs")
        on_states, on_inputs = (np.where(states | inputs, OFF, self.z) for _ in range(2))
        on_states[states] = 2 * np.log(self.spreads)
        on_inputs[inputs] = 2 + np.log(_input_variances(self.data))
        as_it_is = self.z + np.log(100) * (states | inputs)
        shapes = [on_states, *[on_inputs] * bool(inputs.any()), as_it_is]
        return self.space.bounded(np.vstack([z + _RUNGS * (states | inputs) for z in shapes]))

    def balanced(self, points: Array) -> Array:
        """With each output's variance made to suit its innovations, and none taken for an outlier.

        The process noise follows the outputs' mean, so that each filter keeps its pace.
        """
        space, readings = self.space, _readings(self.data)
        points = np.where(space.part("outlier"), NO_OUTLIER, points)
        # From far below a sensor's roughness, two rounds could not raise its variance enough.
        outputs = space.part("outputs")
        points[:, outputs] = np.maximum(points[:, outputs], 2 * np.log(self.scales.noise))
        points = space.bounded(points)
        sharing = (space.alike[:, None] == space.alike).astype(np.float64)
        for _ in range(2):
            _, _, e, S = space.replayed(points, self.data)
            squares = np.sum(e**2 / S, axis=1, where=readings) @ sharing
            ratios = np.nan_to_num(np.log(squares / (readings.sum(axis=0) @ sharing)), neginf=0)
            ratios[:, (space.lower == space.upper)[outputs]] = 0
            points[:, outputs] += ratios
            points[:, space.part("states", "inputs")] += ratios.mean(axis=1, keepdims=True)
            points = space.bounded(points)
        return points

    def calibrated(self, same_outliers: bool = True) -> "Tuning":
        """With all variances scaled, so that the surprise averages one."""
        space, tuning = self.space, self
        if (space.lower == space.upper)[space.part("outputs")].any():
            return self  # a stated noise has set the scale
        along: Array = (
            space.part("states", "inputs", "outputs") - 1.0 * space.part("outlier") * same_outliers
        )
        for _ in range(2):
            _, _, e, S = space.replayed(tuning.z[None], self.data)
            size = np.mean(np.minimum(e**2 / S, SURPRISE_CAP)[0, _readings(self.data)])
            tuning = tuning.at(tuning.z + along * np.log(size + 1e-300))
        return tuning

    def restarted(self) -> "Tuning":
        """With the prior, spreads and initial covariance of the states that it now finds."""
        model, data, template = self.model, self.data, self.space.template
        now, variances = varying.run_one(self.filter, data.signals, "now", "variances")
        prior, known = prior_of(model, data, self.scales, now), np.median(variances[data.scored], 0)
        ranging = np.diag(prior.covariance)
        # On another day, a bias may be as far from its guess the other way, and a heading anywhere.
        initial = np.max(
            [
                ranging + (prior.mean - model.x0) ** 2,
                np.minimum(10 * known, template.variances.initial),
                (model.state_periods / 4) ** 2,
            ],
            axis=0,
        ).clip(np.exp(_LEAST), np.exp(_MOST - 10))
        spreads, data = np.sqrt(ranging + np.minimum(known, initial)), started(model, data, prior)
        moved = self.with_space(template=template.with_variances(initial=initial))
        return replace(moved, data=data, prior=prior, spreads=spreads)

    def still_learning(self) -> "Tuning":
        """With enough noise on each state that its gain never dies away.

        That is as much drift as the longest run could not have shown, given the other states.
        """
        data, n = self.data, len(self.spreads)
        rows = np.flatnonzero(data.scored)
        rows = rows[np.linspace(0, len(rows) - 1, 32).astype(int)]
        U, D = (v[rows] for v in varying.run_one(self.filter, data.signals, "U_now", "D_now"))
        information = np.sum(np.linalg.inv(varying.unit_uppers(U, n)) ** 2 / D[:, :, None], axis=1)
        least = -np.log(np.median(information, axis=0) * np.diff(data.signals.bounds).max())
        return self.at(np.append(np.fmax(self.z[:n], least), self.z[n:]))


def untuned(model: Model, data: Dataset, variances: Variances | None = None) -> Tuning:
    """From some `variances`, or else from sizes that the logs suggest. Only those are free."""
    scales, spreads, inputs = (
        scales_of(model, data),
        guessed_spreads(model, data),
        _input_variances(data),
    )
    prior, q = Prior(model.x0, np.diag(spreads**2), scales.noise**2), len(model.parameters)
    variances = variances or Variances(spreads**2, inputs, scales.noise**2, spreads**2, 3.0)
    outlier = 2 * np.log(variances.outlier) if variances.outlier else NO_OUTLIER
    z = np.concatenate([*map(np.log, variances[:3]), [outlier], np.zeros(q)])

    # A least step is a sensor's count only if the sensor sometimes stays on one.
    stays = [not np.diff(y[np.isfinite(y)]).all() for y in data.signals.y.T]
    rounding = np.maximum(scales.resolution**2, quanta(data.signals.y) ** 2 / 12 * stays)
    least = np.concatenate([1e-16 * spreads**2, 1e-12 * inputs, np.fmin(rounding, scales.noise**2)])
    lower = np.concatenate([np.log(least).clip(_LEAST, _MOST), [np.log(4)], np.full(q, -np.inf)])
    upper = np.concatenate([np.full(len(least), _MOST), [NO_OUTLIER], np.full(q, np.inf)])
    for i, name in enumerate((*model.inputs, *model.outputs), model.n):
        if name in model.noise:
            lower[i] = upper[i] = 2 * np.log(model.noise[name])

    alike = _alike(model, data, scales)
    free = (lower < upper) & (np.arange(len(z)) < len(least))
    free[model.n + model.m : len(least)] &= alike == np.arange(model.p)
    template = Varying.of(model, variances._replace(initial=spreads**2, lost=_LOST))
    space = Space(template, np.ones(q), alike, lower, upper, free)
    return Tuning(space, space.bounded(z), started(model, data, prior), scales, prior, spreads)


def affordable(model: Model, data: Dataset) -> Dataset:
    """As many rows as a search can afford to replay, at this size of model."""
    n, p = model.n, model.p
    work = (2 * n**3 + 5 * p * n**2) * (n + model.m + p + len(model.parameters) + 12)
    return dataset.shortened(data, int(np.clip(_MOST_WORK / work, 2000, 30_000)))


def _alike(model: Model, data: Dataset, scales: Scales) -> Rows:
    """For each output, the first that seems to be the same kind of sensor, as two ranges are.

    They share a variance. Fitted apart, one would be trusted for the rest, or the weights would
    turn a shake that averages out into a tilt.
    """
    if not (model.equations and is_nonlinear(model)):
        return np.arange(model.p)
    sizes = np.log([np.nanstd(data.signals.y, axis=0), scales.noise])
    curved = model.equations.curved_outputs()  # whose sizes vary with where the rig has been
    within = np.log(np.where(curved & curved[:, None], 4, 2))
    similar = (np.abs(sizes[:, :, None] - sizes[:, None]) < within).all(axis=0)
    able = np.array([name not in model.noise for name in model.outputs])
    first = (similar & able & able[:, None] | np.eye(model.p, dtype=bool)).argmax(axis=1)
    return np.where(first[first] == first, first, np.arange(model.p))


def _input_variances(data: Dataset) -> Array:
    u = data.signals.u
    return np.asarray(u.var(axis=0) + 1e-6 * np.mean(u**2, axis=0) + 1e-24)


def _readings(data: Dataset) -> Mask:
    return np.isfinite(data.signals.y) & data.scored[:, None]
