"""The varying gain: an extended Kalman filter, written once for numba, for C and for training.

For each output that has a reading, in turn, with h and H taken at x[k]:

    e = y - h(x, u),   S = H P H' + R,   x += P H' e / S,   P -= P H' H P / S

and then x[k+1] = f(x, u) and P = F P F' + G diag(inputs) G' + diag(states). Past `outlier`
standard deviations, S is raised so that e moves x no further than it would at that size.

Past a surprise of `lost`, the filter is taken to be too sure of a wrong state, and P is raised.

With precise sensors, a few readings can make it sure of a false solution. `annealing` guards
against that: a start multiplies all the noise by it, and each reading takes a tenth off that
factor, down to one. Such a filter starts afresh when it is lost.

The routines read the slots "u" and "readings", and keep these:

    x           the estimate, less the operating point
    U, D        the factors of P
    surprise    a running mean of e^2 / S
    streak      for each output: rejections in a row; or, once P is raised, enough to be believed
    refused     for each output, 1 if the gate has rejected this sample's reading
    inflation   with annealing, the present factor on the noise
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qnnobs.runtime.formulas.program import LARGEST
from qnnobs.runtime.formulas.routines import Values, Writer
from qnnobs.runtime.model import dynamics, linearisation
from qnnobs.runtime.model.linearisation import Motion
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.policy import covariance
from qnnobs.runtime.policy.gate import Gate
from qnnobs.runtime.policy.variances import Variances

LONGEST_STEP = 1.1  # times dt. A longer one is taken in equal parts
SURPRISE_POLE, SURPRISE_CAP = 0.95, 100.0
_FADING = 100.0  # times P, each time that the filter is lost
_COOLING = 0.9  # times the inflation, at each reading
_BELIEVED = 1e5  # a streak beyond any gate's patience
_GATE_DEVIATIONS = 6.0  # a gate rejects nothing nearer, so it widens through a dropout
_LEAST_NOISE = 1e-20  # of a state's initial variance, so that D never reaches zero


class Numbers(NamedTuple):
    """What a routine takes as given: floats in a policy, and slots while it is tuned."""

    variances: Variances
    step: Values  # of a linear model: [A, B, drift] about the operating point
    sensor: Values  # and [C, D, y0]


def floored(variances: Variances) -> Variances:
    least = np.maximum(_LEAST_NOISE * variances.initial, 1e-36)
    return variances._replace(states=np.maximum(variances.states, least))


def numbers_of(model: Model, variances: Variances) -> Numbers:
    return Numbers(
        floored(variances),
        np.column_stack([model.A, model.B, np.zeros(model.n)]),
        np.column_stack([model.C, model.D, model.y0]),
    )


class Filter:
    """Writes the parts of the filter.

    Args:
        numbers: gives them to the writer of each routine.
        anneals: the variances have an `annealing`.
        fixed: the model's parameters are numbers, and not the slots "theta".
        digits: the bits of precision that it will run in.
    """

    def __init__(
        self,
        model: Model,
        numbers: Callable[[Writer], Numbers],
        gate: Gate | None = None,
        *,
        anneals: bool = False,
        fixed: bool = True,
        digits: int = 53,
    ) -> None:
        self.model, self._numbers, self._gate, self._anneals = model, numbers, gate, anneals
        self.limits = dynamics.error_limits(model, digits)
        self._programs = dynamics.programs(model, fixed) if dynamics.is_nonlinear(model) else None
        self.substeps = model.integrator.substeps if self._programs and model.integrator else 1
        n, p = model.n, model.p
        self.belief = {"x": n, "U": n * (n - 1) // 2, "D": n, "surprise": 1, "streak": p}
        self.belief |= {"refused": p} if gate else {}
        self.belief |= {"inflation": 1} if anneals else {}

    def widen(self, w: Writer) -> None:
        """Take the initial covariance, and believe the next readings."""
        w.store("U", np.zeros(self.belief["U"]))
        w.store("D", self._numbers(w).variances.initial)
        w.store("streak", np.full(self.model.p, _BELIEVED))
        w.store("surprise", 1.0)
        if self._anneals:
            w.store("inflation", self._numbers(w).variances.annealing)

    def restart(self, w: Writer) -> None:
        w.store("x", np.zeros(self.model.n))
        w.invoke("widen")

    def correct(self, w: Writer, record: bool = False) -> None:
        """Take the readings. With `record`, the slots "e" and "S" get what each one was."""
        model, variances = self.model, self._numbers(w).variances
        if self._anneals and variances.lost is not None:
            with w.unless_below(w.load("surprise")[0], variances.lost):
                w.invoke("restart")  # before the readings, which bring back what they measure
        before, readings = w.load("x", model.n), w.load("readings", model.p)
        expected, H = self.measure(w, before)
        w.store("broken", 0.0)
        for i, (y, limit) in enumerate(zip(readings, self.limits, strict=True)):
            with w.below(y - expected[i], limit):
                e = _shortest(w, y - expected[i], model.output_periods[i])
                e = e - H[i] @ (w.load("x", model.n) - before) if i else e
                R = self._inflated(w, variances.outputs[i])
                S = covariance.variance_along(*self._factors(w), H[i]) + R
                if record:
                    w.store("e", e, i)
                    w.store("S", S, i)
                self._weigh(w, i, e, S, R)
                if self._gate:
                    with w.below(w.load("refused", 1, i)[0], 0.5):
                        self._take(w, e, H[i])
                else:
                    self._take(w, e, H[i])
            with w.otherwise(), w.below(y, limit / 2):
                w.store("broken", 1.0)  # the reading is sound, so the estimate is not
        with w.unless_below(w.load("broken")[0], 0.5):
            w.invoke("restart")
        if variances.lost is not None and not self._anneals:
            with w.unless_below(w.load("surprise")[0], variances.lost):
                # By steps, since a reset to the initial P could throw away a right estimate.
                for j, most in enumerate(variances.initial):
                    with w.below(d := w.load("D", 1, j)[0], most):
                        w.store("D", w.call("min", _FADING * d, most), j)
                w.store("streak", np.full(model.p, _BELIEVED))
                w.store("surprise", variances.lost / 2)

    def measure(self, w: Writer, x: Values) -> tuple[Values, Values]:
        """The outputs (p,) at x, and their Jacobian (p, n)."""
        if self._programs:
            return linearisation.measured(w, self._programs[1], x)
        return linearisation.through_matrices(self._numbers(w).sensor, x, self._inputs(w))[:2]

    def move(self, w: Writer, x: Values, h: Any = None) -> Motion:
        """One substep: of h seconds, or else its share of dt."""
        model = self.model
        if self._programs:
            h = model.dt / self.substeps if h is None else h
            return linearisation.through_equations(w, model, self._programs[0], x, h)
        step = self._numbers(w).step
        if h is not None:
            assert model.continuous_form is not None
            step = linearisation.held_for(model.continuous_form, h, LONGEST_STEP * model.dt)
        return linearisation.through_matrices(step, x, self._inputs(w))

    def propagate(self, w: Writer, h: Any = None, parts: Any = None) -> Motion:
        """Carry x and P over a substep, which is one of so many `parts` of a sample."""
        model, variances = self.model, self._numbers(w).variances
        motion, (U, D) = self.move(w, w.load("x", model.n), h), self._factors(w)
        share = 1 / self.substeps if h is None else h / model.dt
        # An input's error lasts the whole sample, so that its parts add up and do not average.
        inputs = variances.inputs * (self.substeps if parts is None else parts)
        U, D = covariance.factors_of(
            np.hstack([motion.F @ U, motion.G, np.eye(model.n)]),
            np.append(D, self._inflated(w, np.append(inputs, variances.states * share))),
        )
        self._keep(w, self.wrapped(w, motion.x), U, D)
        with w.unless_below(motion.x.sum() + D.sum(), LARGEST):
            w.invoke("restart")
        return motion

    def wrapped(self, w: Writer, x: Values) -> Values:
        pairs = zip(x, self.model.state_periods, strict=True)
        return np.array([_shortest(w, *pair) for pair in pairs], object)

    def variances(self, w: Writer) -> Values:
        """The diagonal of P."""
        U, D = self._factors(w)
        return np.asarray(U * U @ D)

    def _inflated(self, w: Writer, noise: Any) -> Any:
        return noise * w.load("inflation")[0] if self._anneals else noise

    def _weigh(self, w: Writer, i: int, e: Any, S: Any, R: Any) -> None:
        """Set the slot "R" for reading i, and move the surprise and the gate."""
        outlier, squared = self._numbers(w).variances.outlier, e * e / S
        w.store("R", R)
        with w.below(
            squared,
            SURPRISE_CAP if outlier is None else w.call("min", outlier * outlier, SURPRISE_CAP),
        ):
            w.store("squared", squared)
        with w.otherwise():
            w.store("squared", w.call("min", squared, SURPRISE_CAP))
            if outlier is not None:
                with w.below(w.load("streak", 1, i)[0], _BELIEVED):
                    shrunk = w.call("abs", e) * w.call("sqrt", S) / outlier
                    w.store("R", R + w.call("max", shrunk - S, 0.0))
        if self._gate:
            self._move_gate(w, i, e, squared)
        else:
            w.store("streak", 0.0, i)

    def _move_gate(self, w: Writer, i: int, e: Any, squared: Any) -> None:
        assert self._gate
        beyond = w.call("abs", e) / min(self._gate.threshold[i], LARGEST)
        streak, patience = w.load("streak", 1, i)[0], self._gate.patience
        with w.below(w.call("min", beyond, squared / _GATE_DEVIATIONS**2), 1.0):
            w.store("streak", 0.0, i)
        with w.otherwise():
            w.store("streak", w.call("min", streak + 1, patience), i)
            with w.below(streak, patience):
                w.store("refused", 1.0, i)

    def _take(self, w: Writer, e: Any, H: Values) -> None:
        move, U, D = covariance.after_reading(*self._factors(w), H, w.load("R")[0], e)
        self._keep(w, w.load("x", self.model.n) + move, U, D)
        surprise = SURPRISE_POLE * w.load("surprise") + (1 - SURPRISE_POLE) * w.load("squared")
        w.store("surprise", surprise)
        if self._anneals:
            w.store("inflation", w.call("max", _COOLING * w.load("inflation")[0], 1.0))

    def _inputs(self, w: Writer) -> Values:
        return np.asarray(w.given("u", self.model.m) - self.model.u0)

    def _factors(self, w: Writer) -> tuple[Values, Values]:
        n = self.model.n
        return covariance.unit_upper(w.load("U", self.belief["U"]), n), w.load("D", n)

    def _keep(self, w: Writer, x: Values, U: Values, D: Values) -> None:
        for array, values in (("x", x), ("U", covariance.above_diagonal(U)), ("D", D)):
            w.store(array, values)


def _shortest(w: Writer, value: Any, period: float) -> Any:
    return value - period * w.call("nearest", value / period) if period else value
