"""How well the logs determine the named parameters, and what that leaves open in the states."""

from typing import NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.kalman.references import Fit
from qnnobs.trainer.kalman.shrinkage import covariance_of
from qnnobs.trainer.uncertainty.parameter_estimate import Parameter

_VAGUE = 0.5  # of a prior deviation: the logs say little of a parameter that is less sure than this
_UNMOVED = 1e-3  # likewise
_ALIKE = 0.9  # the correlation of two estimates of which one is the other rescaled
_STEP = 0.1  # of a posterior deviation, which keeps to the straight part of a trade-off


class Posterior(NamedTuple):
    """Of q parameters, and of the estimates on S fitted rows."""

    parameters: dict[str, Parameter]
    root: Array  # (q, q), L with L L' their covariance, in prior deviations
    x: Array  # (S, n), x[k|k]
    effects: Array  # (q, S, n), its change along each column of L
    guessed: Array  # (n,), its scale under the guesses, over that under the fit
    put_back: Array  # (q, n), and with one parameter at its guess

    @property
    def variances(self) -> Array:
        """(n,), that the parameters leave in the states."""
        return np.asarray(np.mean(self.effects**2, axis=1).sum(axis=0))

    def most_telling(self, state: int) -> str:
        """The parameter that would take most off a state's variance, if it were known."""
        axes = self.root / (np.linalg.norm(self.root, axis=1, keepdims=True) + 1e-300)
        explained = np.sum((axes @ self.effects[:, :, state]) ** 2, axis=1)
        return [*self.parameters][int(explained.argmax())]


def posterior(fit: Fit) -> Posterior:
    """A vague parameter that still stands at its guess counts as held."""
    space, point, names = fit.space, fit.point, fit.space.model.parameters
    q, move, free = len(names), point["parameters"], space.adjustable
    sizes, axes = np.linalg.eigh(covariance_of(fit) if names else np.empty((0, 0)))
    root = axes * np.sqrt(sizes.clip(0, 1))
    moves = [move, *(move + _STEP * root.T), 0 * move, *(move * (1 - np.eye(q)))] if q else [move]
    x = space.replays([point | {"parameters": each} for each in moves]).now[:, space.data.fitted]
    effects = np.nan_to_num(shortest(x[1 : q + 1] - x[0], space.data.state_periods)) / _STEP
    spreads = np.nan_to_num(x[-q - 1 :].std(axis=1) / x[0].std(axis=0), nan=1, posinf=1)
    # A filter that the guesses lead astray is no scaled copy, and shows nothing of a scale.
    fitted, guessed = (v - v.mean(axis=0) for v in (x[0], x[-q - 1]))
    alike = np.mean(fitted * guessed, axis=0) > _ALIKE * fitted.std(axis=0) * guessed.std(axis=0)

    deviations, estimates = np.linalg.norm(root, axis=1), {}
    for i, (name, value) in enumerate(space.model_at(point).parameters.items()):
        held = deviations[i] > _VAGUE and abs(move[i]) < _UNMOVED
        deviation = None if held else float(deviations[i] * free.deviations[i])
        estimates[name] = Parameter(names[name], value, deviation)
    return Posterior(estimates, root, x[0], effects, np.where(alike, spreads[0], 1), spreads[1:])
