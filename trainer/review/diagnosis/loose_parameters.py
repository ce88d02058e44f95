"""Parameters that the logs leave open or move far, and what that does to the states."""

from collections.abc import Iterator

import numpy as np

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.model.dynamics import hidden_states, roaming
from qnnobs.runtime.model.model import Model, stated_of
from qnnobs.runtime.model.parameters import Stated
from qnnobs.trainer.kalman.initial_state import is_hidden
from qnnobs.trainer.kalman.tuner import Tuned
from qnnobs.trainer.uncertainty.parameters import Posterior

Doubt = tuple[str, str]  # in words, and the parameter that is most to blame
_FAR_OFF = 5  # times, either way
_RESCALED = 1.4  # likewise
_SLIGHT = 0.002  # of a state's spread


def about_parameters(given: Model, tuned: Tuned, found: Posterior) -> Iterator[str]:
    if held := [repr(name) for name, p in found.parameters.items() if p.uncertainty is None]:
        yield (
            f"the logs cannot determine {', '.join(held)}, so the guess was held. Measure it, "
            "move the rig in a way that shows it, or give a reference"
        )
    for name, stated in stated_of(given).items():
        guess, value, _ = found.parameters[name]
        if where := _if_odd(value, guess, stated):
            yield (
                f"{name!r} was fitted as {value:.3g}, {where}. If that cannot be, check the "
                "equations, their signs and the units of the logs"
            )
    if not given.parameters:
        return
    advised = set[str]()
    for doubts in (_rescaled_states, _unsure_states):
        for doubt, name in doubts(given, tuned, found):
            yield doubt if name in advised else f"{doubt}. {_tolerance_advice(given, name)}"
            advised.add(name)


def to_check(tuned: Tuned, found: Posterior) -> str | None:
    """The hidden state with no reference that spot checks would help most.

    One that nothing pulls back keeps its error, and comes first. A constant such as a bias can
    seldom be measured, and comes last. Otherwise it is the one that the parameters leave least
    sure, since checks mend those; or the one that the filter knows least well for its spread.
    """
    model, own = tuned.model, _own_variances(tuned)
    moves = (np.eye(model.n) != model.A).any(axis=1) | model.B.any(axis=1)
    unsure = found.variances / own, own / tuned.spreads**2
    keys = [*zip(moves, roaming(model), *unsure, strict=True)]
    unchecked = [i for i in hidden_states(model) if not tuned.data.referenced[i]]
    return model.states[max(unchecked, key=keys.__getitem__)] if unchecked else None


def _if_odd(value: float, guess: float, stated: Stated) -> str:
    move = abs(value - guess)
    if min(value - stated.min, stated.max - value) < 1e-9 * move:
        return "the limit of its range"
    if stated.tolerance:
        outside = move > 2 * stated.deviation(guess)
        return f"outside the tolerance of its guess of {guess:.3g}" * outside
    far = guess and not 1 / _FAR_OFF < value / guess < _FAR_OFF
    return f"far from its guess of {guess:.3g}" if far else ""


def _rescaled_states(given: Model, tuned: Tuned, found: Posterior) -> Iterator[Doubt]:
    """Blame the parameter whose guess would undo most of it, unless that has a tolerance."""
    rescaled = np.abs(np.log(found.guessed)) > np.log(_RESCALED)
    for i in np.flatnonzero(rescaled & is_hidden(given) & ~tuned.data.referenced):
        undone = np.log(found.put_back[:, i]) * np.sign(np.log(found.guessed[i]))
        name = [*given.parameters][undone.argmax()]
        if not stated_of(given)[name].tolerance:
            yield (
                f"the fit makes {given.states[i]!r} {1 / found.guessed[i]:.2g} times as large as "
                f"your guesses do, chiefly through {name!r}, and no sensor checks that",
                name,
            )


def _unsure_states(given: Model, tuned: Tuned, found: Posterior) -> Iterator[Doubt]:
    """Name the hidden states that the parameters leave less sure than the filter believes."""
    least = np.maximum(_own_variances(tuned), (_SLIGHT * tuned.spreads) ** 2)
    shares = found.variances / least * (is_hidden(given) & ~tuned.data.referenced)
    if states := [
        f"{given.states[i]!r} out by {found.variances[i] ** 0.5:.2g}"
        for i in np.flatnonzero(shares > 1)
    ]:
        yield (
            f"the parameters' uncertainty may put {' and '.join(states)}, which the error bars "
            "include",
            found.most_telling(int(shares.argmax())),
        )


def _tolerance_advice(given: Model, name: str) -> str:
    if stated_of(given)[name].tolerance or not (guess := given.parameters[name]):
        return f"Measuring {name!r} for a closer tolerance would help"
    return (
        f"Give {name!r} a tolerance if you know one, as in "
        f'{name} = {{ guess = {guess:.6g}, tolerance = "5%" }}'
    )


def _own_variances(tuned: Tuned) -> Array:
    return np.asarray(np.median(tuned.smoothed.filtered[tuned.data.scored], axis=0))
