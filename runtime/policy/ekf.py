"""The varying gain: an extended Kalman filter, written once for numba, for C and for training.

For each output that has a reading, in turn, with h and H taken at x[k]:

    e = y - h(x, u),   S = H P H' + R,   x += P H' e / S,   P -= P H' H P / S

and then x[k+1] = f(x, u) and P = F P F' + G diag(inputs) G' + diag(states). `implausible` weighs
each reading, and `recovery` acts when the filter is lost. An expression under [noise] multiplies
that signal's deviation, and each new x is moved to the nearest that the model allows.

The routines read the slots "u" and "readings". Beside those modules' slots, they keep:

    x           the estimate, less the operating point
    U, D        the factors of P
"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from qnnobs.runtime.formulas.program import LARGEST
from qnnobs.runtime.formulas.routines import Value, Values, Writer
from qnnobs.runtime.model import constraints, dynamics
from qnnobs.runtime.model.linearisation import Motion
from qnnobs.runtime.policy import implausible, recovery
from qnnobs.runtime.policy.factors import ByColumns, Factors
from qnnobs.runtime.policy.gate import Gate
from qnnobs.runtime.policy.jumps import Jumps
from qnnobs.runtime.policy.system import System
from qnnobs.runtime.policy.variances import Variances

_LEAST_NOISE = 1e-20  # of a state's initial variance, so that D never reaches zero
_LEAST_UNIT_NOISE = 1e-14  # nothing else moves a length, and a float's rounding must not seem to
_SUREST = 1e-10  # of H P H': the least variance that an expression can give a reading
_USELESS = 1e14  # a deviation


def floored(variances: Variances) -> Variances:
    least = np.maximum(_LEAST_NOISE * variances.initial, 1e-36)
    return variances._replace(states=np.maximum(variances.states, least))


class Filter:
    """Writes the parts of the filter.

    Args:
        noise, gate: give those to the writer of each routine: numbers, or slots while it is tuned.
        anneals: the variances have an `annealing`.
        digits: the bits of precision that it will run in.
        compact: keep the code short, at some cost in operations.
    """

    def __init__(
        self,
        system: System,
        noise: Callable[[Writer], Variances],
        gate: Callable[[Writer], Gate] | None = None,
        *,
        anneals: bool = False,
        digits: int = 53,
        compact: bool = False,
    ) -> None:
        self.system, self._noise, self._gate = system, noise, gate
        remedy = recovery.Annealing if anneals else recovery.Widening
        self._recovery = remedy(dynamics.read_anywhere(system.model))
        self.limits = dynamics.error_limits(system.model, digits)
        n, p = system.n, system.model.p
        self.factors = ByColumns(system.pattern()) if compact else Factors(n)
        self._jumps = Jumps(system.model)
        self.belief = {"x": n, "U": n * (n - 1) // 2, "D": n, "surprise": 1, "streak": p}
        self.belief |= {"refused": p} if gate else {}
        self.belief |= dict.fromkeys(self._recovery.slots, 1) | self._jumps.slots

    def widen(self, w: Writer) -> None:
        """Take the initial covariance, and believe the next readings."""
        w.store("U", np.zeros(self.belief["U"]))
        w.store("D", self._noise(w).initial)
        implausible.believe(w, self.system.model.p, 1.0)
        self._recovery.begin(w, self._noise(w))
        for name, size in self._jumps.slots.items():
            w.store(name, np.zeros(size))

    def restart(self, w: Writer) -> None:
        w.store("x", np.zeros(self.system.n))
        w.invoke("widen")

    def confine(self, w: Writer) -> None:
        if self.system.model.bounds or self.system.model.unit_length:
            w.store("x", self.system.confined(w, w.load("x", self.system.n)))

    def correct(self, w: Writer, record: bool = False) -> None:
        """Take the readings. With `record`, the slots "e" and "S" get what each one was."""
        model, n, noise = self.system.model, self.system.n, self._noise(w)
        self._recovery.before_readings(w, noise)
        before, readings = w.load("x", n), w.load("readings", model.p)
        expected, H = self.system.measure(w, before)
        sizes = self.system.noise(w, before)[2]
        w.store("broken", 0.0)
        for i, (y, limit, size) in enumerate(zip(readings, self.limits, sizes, strict=True)):
            with w.below(size, _USELESS) if isinstance(size, Value) else nullcontext():
                with w.below(y - expected[i], limit):
                    e = w.shortest(y - expected[i], model.output_periods[i])
                    e = e - H[i] @ (w.load("x", n) - before) if i else e
                    self._read(w, i, e, H[i], size, record)
                with w.otherwise(), w.below(y, limit / 2):
                    w.store("broken", 1.0)  # the reading is sound, so the estimate is not
        with w.unless_below(w.load("broken")[0], 0.5):
            w.invoke("restart")
        self.confine(w)
        self._recovery.after_readings(w, noise)

    def propagate(self, w: Writer, h: Any = None, parts: Any = None) -> Motion:
        """Carry x and P over a substep, which is one of so many `parts` of a sample."""
        system, model, noise = self.system, self.system.model, self._noise(w)
        motion = system.move(w, x := w.load("x", system.n), h)
        share = 1 / system.substeps if h is None else h / model.dt
        on_states, on_inputs, _ = system.noise(w, x)
        # An input's error lasts the whole sample, so that its parts add up and do not average.
        inputs = (
            noise.inputs * on_inputs * on_inputs * (system.substeps if parts is None else parts)
        )
        states = noise.states * on_states * on_states
        for j in (j for j, size in enumerate(on_states) if isinstance(size, Value)):
            states[j] = states[j] + (_LEAST_NOISE * noise.initial[j] + 1e-36)
        for group in constraints.unit_groups(model):
            states[group] = states[group] + _LEAST_UNIT_NOISE
        inputs, states = (self._recovery.inflated(w, v) for v in (inputs, states * share))
        D = self.factors.propagate(w, motion.F, motion.G, inputs, states)
        w.store("x", system.wrapped(w, motion.x))
        self._jumps.advance(w, motion.F)
        for name, seconds in model.faults.items() if self._gate else ():
            implausible.wait(w, model.outputs.index(name), share * model.dt / seconds)
        with w.unless_below(motion.x.sum() + D.sum(), LARGEST):
            w.invoke("restart")
        return motion

    def variances(self, w: Writer) -> Values:
        """The diagonal of P."""
        U, D = self.factors.load(w)
        return np.asarray(U * U @ D)

    def _read(self, w: Writer, i: int, e: Any, H: Values, size: Any, record: bool) -> None:
        """One reading that is there, whose deviation is multiplied by `size`."""
        model, noise, gate = self.system.model, self._noise(w), self._gate and self._gate(w)
        faulty = model.outputs[i] in model.faults

        def weigh() -> tuple[Any, Any]:
            spread = self.factors.variance_along(w, H)
            R = self._recovery.inflated(w, noise.outputs[i]) * size * size
            R = R + (_SUREST * spread + 1e-30) if isinstance(size, Value) else R
            implausible.weigh(w, i, e, spread + R, R, noise.outlier)
            if record:
                w.store("e", e, i)
                w.store("S", spread + R, i)
            return spread + R, R

        S, R = weigh()
        if record and faulty:
            _record_a_fault(w, i, e, R)
        refusable = implausible.judge(w, i, e, S, gate, faulty)
        with w.below(w.load("refused", 1, i)[0], 0.5) if refusable else nullcontext():
            if self._jumps.may_move(i):
                with w.unless_below(e * e / S, implausible.DECLARED_DEVIATIONS**2):
                    self.factors.add(w, *self._jumps.blame(w, i))
                    weigh()
                self._jumps.after_reading(w, i)
            self.factors.take(w, H, e, w.load("R")[0])
            implausible.count(w)
            self._recovery.after_reading(w)


def _record_a_fault(w: Writer, i: int, e: Any, R: Any) -> None:
    """A fault is an error that lasts, so within one the innovation is the change of that error."""
    streak, last = w.load("streak", 1, i)[0], w.load("last", 1, i)[0]
    with w.below(streak, 1.0), w.unless_below(streak, 1e-30), w.below(e - last, abs(e)):
        w.store("e", e - last, i)
        w.store("S", 2 * R, i)
    w.store("last", e, i)
