"""The numbers of a network that corrects an observer's estimates."""

from typing import Any, NamedTuple

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask, finite, matrix, numbers, vector
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.model.model import Model

INNOVATION_SPANS, INPUT_SPANS = (8, 64), (4, 32)  # samples, of the running means
MOST_NEURONS = 512
_LARGEST = 1e9  # of a number with no unit, so that no square or sum overflows a float


class Signals(NamedTuple):
    """The s signals that a network reads: the innovations, the inputs, and then some states.

    A state that wraps gives its sine and cosine. Each is scaled to [-1, 1], and clipped there.
    """

    states: Mask  # (n,), those that are read
    middle: Array  # (s,), of each signal's range in training
    scale: Array  # (s,), two over that range


class Network(NamedTuple):
    """Of L neurons on d features, which are the signals and their running means.

        z          = (features - mean) weight
        correction = fade V (W [z; 1])^2
        fade       = clip(2 - z'z - 4 (how far each signal was clipped)^2, 0, 1)

    So z'z = 1 is the edge of the training data. The correction also fades in after a start.
    """

    signals: Signals
    mean: Array  # (d,)
    weight: Array  # (d,)
    W: Array  # (L, d + 1)
    V: Array  # (n, L)
    ratios: Array  # (n,), the RMS error with it over that without, on rows left out of its fit
    narrowing: Array  # (2, n), what multiplies the deviations of x[k|k], and those of x[k+1]

    @property
    def neurons(self) -> int:
        """L, over all the states."""
        return len(self.W)

    def as_json(self) -> dict[str, Any]:
        return self._asdict() | {"signals": self.signals._asdict()}


def fade(distance: Any, least: Any = np.minimum, most: Any = np.maximum) -> Any:
    """The share of the correction that is made, at a squared distance from the training data."""
    return least(most(2 - distance, 0.0), 1.0)


def sizes(model: Model, states: Mask) -> tuple[int, int]:
    """s and d, for a network that reads these states (n,)."""
    own = int(np.sum(states * (1 + (model.state_periods > 0))))
    means = model.p * len(INNOVATION_SPANS) + model.m * len(INPUT_SPANS)
    return model.p + model.m + own, model.p + model.m + own + means


def checked_network(given: Any, model: Model) -> Network:
    """A read-only copy, of a Network or of its `as_json`. Raises InputError if it is damaged."""
    try:
        parts = Network(**given) if isinstance(given, dict) else Network(*given)
        read = Signals(**parts[0]) if isinstance(parts[0], dict) else Signals(*parts[0])
    except TypeError:
        keys = ", ".join(Network._fields)
        raise InputError(f"the network is damaged: it must have just {keys}. Train again") from None

    def listed(key: str, values: Any, size: int) -> Array:
        return finite(f"the network's {key!r}", vector(f"the network's {key!r}", values, size))

    states, W = listed("states", read.states, model.n) != 0, numbers("the network's 'W'", parts.W)
    (s, d), L = sizes(model, states), len(W) if W.ndim else 0
    if not 1 <= L <= MOST_NEURONS:
        raise InputError(f"the network has {L} neurons, and may have 1 to {MOST_NEURONS}")
    found = Network(
        Signals(states, listed("middle", read.middle, s), listed("scale", read.scale, s)),
        listed("mean", parts.mean, d),
        listed("weight", parts.weight, d),
        matrix("the network's 'W'", W, L, d + 1, "neurons x features, and one"),
        matrix("the network's 'V'", parts.V, model.n, L, "states x neurons"),
        listed("ratios", parts.ratios, model.n),
        matrix("the network's 'narrowing'", parts.narrowing, 2, model.n, "estimates x states"),
    )
    largest = max(np.abs(part).max() for part in (found.mean, found.weight, found.W))
    if (
        largest > _LARGEST
        or np.abs(found.V).max() > 1e30
        or min(found.ratios.min(), found.narrowing.min()) <= 0
    ):
        raise InputError("the network is damaged: it holds a number out of range. Train again")
    return found
