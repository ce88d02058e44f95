"""The varying gain: an extended Kalman filter, written once for numba, for C and for training.

For each output that has a reading, in turn, with h and H taken at x[k]:

    e = y - h(x, u),   S = H P H' + R,   x += P H' e / S,   P -= P H' H P / S

and then x[k+1] = f(x, u) and P = F P F' + G diag(inputs) G' + diag(states). `implausible` weighs
each reading, and `recovery` acts when the filter is lost.

The routines read the slots "u" and "readings". Beside those two modules' slots, they keep:

    x           the estimate, less the operating point
    U, D        the factors of P
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from qnnobs.runtime.formulas.program import LARGEST
from qnnobs.runtime.formulas.routines import Values, Writer
from qnnobs.runtime.model import dynamics
from qnnobs.runtime.model.linearisation import Motion
from qnnobs.runtime.policy import covariance, implausible, recovery
from qnnobs.runtime.policy.gate import Gate
from qnnobs.runtime.policy.system import System
from qnnobs.runtime.policy.variances import Variances

_LEAST_NOISE = 1e-20  # of a state's initial variance, so that D never reaches zero


def floored(variances: Variances) -> Variances:
    least = np.maximum(_LEAST_NOISE * variances.initial, 1e-36)
    return variances._replace(states=np.maximum(variances.states, least))


class Filter:
    """Writes the parts of the filter.

    Args:
        noise, gate: give those to the writer of each routine: numbers, or slots while it is tuned.
        anneals: the variances have an `annealing`.
        digits: the bits of precision that it will run in.
    """

    def __init__(
        self,
        system: System,
        noise: Callable[[Writer], Variances],
        gate: Callable[[Writer], Gate] | None = None,
        *,
        anneals: bool = False,
        digits: int = 53,
    ) -> None:
        self.system, self._noise, self._gate = system, noise, gate
        remedy = recovery.Annealing if anneals else recovery.Widening
        self._recovery = remedy(dynamics.read_anywhere(system.model))
        self.limits = dynamics.error_limits(system.model, digits)
        n, p = system.n, system.model.p
        self.belief = {"x": n, "U": n * (n - 1) // 2, "D": n, "surprise": 1, "streak": p}
        self.belief |= {"refused": p} if gate else {}
        self.belief |= dict.fromkeys(self._recovery.slots, 1)

    def widen(self, w: Writer) -> None:
        """Take the initial covariance, and believe the next readings."""
        w.store("U", np.zeros(self.belief["U"]))
        w.store("D", self._noise(w).initial)
        implausible.believe(w, self.system.model.p, 1.0)
        self._recovery.begin(w, self._noise(w))

    def restart(self, w: Writer) -> None:
        w.store("x", np.zeros(self.system.n))
        w.invoke("widen")

    def correct(self, w: Writer, record: bool = False) -> None:
        """Take the readings. With `record`, the slots "e" and "S" get what each one was."""
        model, n, noise = self.system.model, self.system.n, self._noise(w)
        self._recovery.before_readings(w, noise)
        before, readings = w.load("x", n), w.load("readings", model.p)
        expected, H = self.system.measure(w, before)
        w.store("broken", 0.0)
        for i, (y, limit) in enumerate(zip(readings, self.limits, strict=True)):
            with w.below(y - expected[i], limit):
                e = w.shortest(y - expected[i], model.output_periods[i])
                e = e - H[i] @ (w.load("x", n) - before) if i else e
                R = self._recovery.inflated(w, noise.outputs[i])
                S = covariance.variance_along(*self._factors(w), H[i]) + R
                if record:
                    w.store("e", e, i)
                    w.store("S", S, i)
                implausible.weigh(w, i, e, S, R, noise.outlier, self._gate and self._gate(w))
                if self._gate:
                    with w.below(w.load("refused", 1, i)[0], 0.5):
                        self._take(w, e, H[i])
                else:
                    self._take(w, e, H[i])
            with w.otherwise(), w.below(y, limit / 2):
                w.store("broken", 1.0)  # the reading is sound, so the estimate is not
        with w.unless_below(w.load("broken")[0], 0.5):
            w.invoke("restart")
        self._recovery.after_readings(w, noise)

    def propagate(self, w: Writer, h: Any = None, parts: Any = None) -> Motion:
        """Carry x and P over a substep, which is one of so many `parts` of a sample."""
        system, noise = self.system, self._noise(w)
        motion, (U, D) = system.move(w, w.load("x", system.n), h), self._factors(w)
        share = 1 / system.substeps if h is None else h / system.model.dt
        # An input's error lasts the whole sample, so that its parts add up and do not average.
        inputs = noise.inputs * (system.substeps if parts is None else parts)
        U, D = covariance.factors_of(
            np.hstack([motion.F @ U, motion.G, np.eye(system.n)]),
            np.append(D, self._recovery.inflated(w, np.append(inputs, noise.states * share))),
        )
        self._keep(w, system.wrapped(w, motion.x), U, D)
        with w.unless_below(motion.x.sum() + D.sum(), LARGEST):
            w.invoke("restart")
        return motion

    def variances(self, w: Writer) -> Values:
        """The diagonal of P."""
        U, D = self._factors(w)
        return np.asarray(U * U @ D)

    def _take(self, w: Writer, e: Any, H: Values) -> None:
        move, U, D = covariance.after_reading(*self._factors(w), H, w.load("R")[0], e)
        self._keep(w, w.load("x", self.system.n) + move, U, D)
        implausible.count(w)
        self._recovery.after_reading(w)

    def _factors(self, w: Writer) -> tuple[Values, Values]:
        n = self.system.n
        return covariance.unit_upper(w.load("U", self.belief["U"]), n), w.load("D", n)

    def _keep(self, w: Writer, x: Values, U: Values, D: Values) -> None:
        for array, values in (("x", x), ("U", covariance.above_diagonal(U)), ("D", D)):
            w.store(array, values)
