"""How a varying gain finds its way again, once its surprise has passed `lost`.

It is then too sure of a wrong state. A policy has one of two remedies, which `ekf` calls around
each sample's readings.
"""

from typing import Any

import numpy as np

from qnnobs.runtime.common.arrays import Mask
from qnnobs.runtime.formulas.routines import Writer
from qnnobs.runtime.policy import implausible
from qnnobs.runtime.policy.variances import Variances

_FADING = 100.0  # times D, each time that the filter is lost
_THROWN = 5.0  # initial deviations from the operating point
_WIDEST = 1e24
_COOLING = 0.9  # times the inflation, at each reading


class Widening:
    """Raise P by steps, up to the initial one: a reset could throw away a right estimate.

    A false reading may have thrown a state much further, and P then covers that at once. A state
    that is `read` (n,) wherever it roams is set loose, so that its jump throws no other.
    """

    slots: tuple[str, ...] = ()

    def __init__(self, read: Mask) -> None:
        self._read = read

    def begin(self, w: Writer, variances: Variances) -> None:
        """At a start."""

    def before_readings(self, w: Writer, variances: Variances) -> None:
        pass

    def after_reading(self, w: Writer) -> None:
        pass

    def after_readings(self, w: Writer, variances: Variances) -> None:
        if variances.lost is None:
            return
        with w.unless_below(w.load("surprise")[0], variances.lost):
            n = len(self._read)
            for j, usual in enumerate(variances.initial):
                self._raise(w, j, usual)
            for place, pair in enumerate(np.transpose(np.triu_indices(n, 1))):
                if self._read[pair].any():
                    w.store("U", 0.0, place)
            implausible.believe(w, len(variances.outputs), variances.lost / 2)

    def inflated(self, w: Writer, noise: Any) -> Any:
        return noise

    def _raise(self, w: Writer, j: int, usual: Any) -> None:
        """D[j], whose initial value was `usual`."""
        if self._read[j]:
            w.store("D", _FADING * usual, j)
        else:
            with w.below(d := w.load("D", 1, j)[0], usual):
                w.store("D", w.call("min", _FADING * d, usual), j)
        with w.unless_below(x := w.load("x", 1, j)[0], _THROWN * w.call("sqrt", usual)):
            thrown = w.call("min", x * x - _THROWN**2 * usual, _WIDEST)
            w.store("D", w.call("max", w.load("D", 1, j)[0], thrown), j)


class Annealing(Widening):
    """Start afresh, with all the noise multiplied by `annealing`, which falls back to one.

    A few precise readings can make an EKF sure of a false solution, and no larger P gets it out.
    """

    slots = ("inflation",)

    def begin(self, w: Writer, variances: Variances) -> None:
        w.store("inflation", variances.annealing)

    def before_readings(self, w: Writer, variances: Variances) -> None:
        if variances.lost is not None:
            with w.unless_below(w.load("surprise")[0], variances.lost):
                w.invoke("restart")  # the readings then bring back what they measure

    def after_reading(self, w: Writer) -> None:
        w.store("inflation", w.call("max", _COOLING * w.load("inflation")[0], 1.0))

    def after_readings(self, w: Writer, variances: Variances) -> None:
        pass

    def inflated(self, w: Writer, noise: Any) -> Any:
        return noise * w.load("inflation")[0]
