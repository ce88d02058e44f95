"""The observer that runs a policy, a sample or a log at a time."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnnobs.runtime.common.arrays import Array, Mask, finite, scalar, series, vector
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.jit import require_compiler
from qnnobs.runtime.model.conditions import needs_u, optional_inputs
from qnnobs.runtime.model.constraints import confined
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.runtime.observer.constant_gain import ConstantGain
from qnnobs.runtime.observer.correction import Correction
from qnnobs.runtime.observer.memory import PREDICT, STEP, UPDATE
from qnnobs.runtime.observer.varying_gain import VaryingGain
from qnnobs.runtime.policy import prior
from qnnobs.runtime.policy.ekf_calls import MOST_SAMPLES
from qnnobs.runtime.policy.policy import Policy, with_network
from qnnobs.runtime.policy.system import takes_uneven_steps

_BAD_INPUT = "u holds NaN or infinity. Only outputs may be missing: repeat the last known input"
_NEEDS_U = "this model's outputs depend on its inputs. Pass u after y"


class Observer:
    """An estimator of the state. With every signal taken about the operating point:

        e[k]   = y[k] - C x[k] - D u[k]
        z[k]   = [w[k-1] ... w[k-L+1], e[k] ... e[k-L+1]]
        w[k]   = K z[k]
        x[k|k] = x[k] + M z[k]
        x[k+1] = A x[k] + B u[k] + w[k]

    With equations, e[k] = y[k] - h(x[k], u[k]), M is K, and x[k+1] = F(x[k|k], u[k]).

    With a varying gain, the correction is instead that of an extended Kalman filter. A policy's
    network adds its own to every estimate that is returned, and never to the x above.

    An output that is NaN, infinite, over 1e30 or rejected by the gate is missing, and its error
    counts as zero. With every output missing nothing is corrected, so the estimate coasts on the
    model. An estimate that overflows, or has no value, starts again from the operating point. An
    input that only describes a reading, as its accuracy does, may be NaN: that reading is missing.

    It starts at the operating point, and is compiled here rather than on the first sample.
    """

    __slots__ = (
        *("_gain", "_memory", "_needs_u", "_network", "_one_each", "_run", "_sample", "_search"),
        *("_u", "_x", "_x_now", "_y", "policy"),
    )

    def __init__(self, policy: Policy) -> None:
        if not isinstance(policy, Policy):
            raise InputError("Observer takes a Policy. For a file, pass Policy.load(path)")
        require_compiler()
        self.policy, self._needs_u = policy, needs_u(policy.model)
        gain = self._gain = VaryingGain(policy) if policy.variances else ConstantGain(policy)
        self._memory = gain.memory
        self._sample, self._run = gain.kernels
        self._u: Any = gain.slots["u"].data
        self._y: Any = gain.slots["y"].data
        self._one_each = policy.model.m == policy.model.p == 1
        self._network = Correction(policy, gain) if policy.network else None
        if self._network:
            self._sample, self._run = self._network.sample, self._network.run
        returned = (self._network.machine if self._network else gain).slots
        self._x_now, self._x = returned["x_now"], returned["x_next"]
        self._search = prior.search_for(policy.model, policy.prior)
        self.reset()

    @property
    def x(self) -> Array:
        """The estimate (n,) for the coming sample, before its readings."""
        return self._x.copy()

    @property
    def rejected(self) -> NDArray[np.int64]:
        """How many readings of each output (p,) the gate has rejected since the last start.

        A sample is counted when `predict` or `step` ends it.
        """
        return self._gain.slots["rejected"].astype(np.int64)

    @property
    def deviation(self) -> Array:
        """The standard deviation (n,) of the estimate last returned.

        A varying gain's follows its covariance. A constant gain's is the figure from training.
        For a state that had a reference there, it is scaled so that 95 % of errors lay within two.
        For any other it is unchecked: it allows for the parameters' uncertainty and for the lasting
        errors that the logs show, and may still be too small.
        Raises InputError for a constant gain that has no such figure.
        """
        own = self._gain.deviation()
        return self._network.narrowed(own) if self._network else own

    @property
    def surprise(self) -> float:
        """A running mean of e^2 over its variance, with pole 0.95 and each term capped at 100.

        It was near 1 in training. Far above that, the estimate is lost or a sensor is wrong. With
        a constant gain, a sample counts once it has ended. Raises InputError as `deviation` does.
        """
        return self._gain.surprise()

    def reset(self, x: ArrayLike | None = None) -> None:
        """Forget the past, and start from x (n,) or else the operating point."""
        model = self.policy.model
        start = model.x0 if x is None else finite("x", vector("x", x, model.n))
        start = confined(model, start)
        self._gain.forget()[:] = relative = shortest(start - model.x0, model.state_periods)
        start = np.where(model.state_periods > 0, relative + model.x0, start)
        self._gain.slots["x_next"][:] = start
        if self._network:
            self._network.machine.restart(start)

    def start(self, y: ArrayLike, u: ArrayLike | None = None) -> None:
        """Forget the past, and start from the likeliest state for a first sample y (p,).

        That is judged by the states seen in training, or else by the distance from the operating
        point. The sample is not used up: pass it to `update` or `step` next. u (m,) is needed
        where the outputs depend on it. Raises InputError as `update` does.
        """
        model, needs_u = self.policy.model, self._needs_u
        if u is None and needs_u:
            raise InputError(_NEEDS_U)
        inputs = model.u0 if u is None else vector("u", u, model.m)
        if needs_u:
            _check_inputs(self.policy, inputs)
        outputs = vector("y", y, model.p)
        self.reset(prior.solve(model, self._search, inputs if needs_u else model.u0, outputs))

    def update(self, y: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Take y[k] (p,), and return x[k|k] (n,) as a new array. Time moves on only in `predict`.

        u[k] (m,) is needed where the outputs depend on it. A second update belongs to the same
        sample: its readings replace the first's, and an output that it lacks keeps the one it had.
        Raises InputError as `step` does, and if u is needed but left out.
        """
        if u is not None:
            _fill(self._u, "u", u)
        elif self._needs_u:
            raise InputError(_NEEDS_U)
        _fill(self._y, "y", y)
        if not self._sample(self._memory, UPDATE):
            raise InputError(_BAD_INPUT)
        return self._x_now.copy()

    def predict(self, u: ArrayLike | None = None, dt: float | None = None) -> Array:
        """Take u[k] (m,), and return x[k+1] (n,) as a new array. With no update before, it coasts.

        `dt` is as for `step`, and so are the errors.
        """
        _fill(self._u, "u", u)
        if dt is not None:
            return self._over(dt, None)
        if self._sample(self._memory, PREDICT):
            return self._x.copy()
        raise InputError(_BAD_INPUT)

    def step(self, u: ArrayLike | None, y: ArrayLike, dt: float | None = None) -> Array:
        """Take u[k] (m,) and y[k] (p,), and return x[k+1] (n,) as a new array.

        It equals `update` then `predict`, and takes the place of any update made before it.
        A single signal may be a float, and u is None without inputs. `dt` is the seconds until
        the next sample, where that is not the model's. It needs a varying gain, and a model in
        continuous time. Raises InputError, with the state unchanged, for a wrong size, an input
        that is not finite, or a `dt` that cannot be taken.
        """
        try:  # the usual cases as `_fill` takes them, since its two calls cost a third of a step
            if filled := type(u) is type(y) is np.ndarray:
                self._u[:], self._y[:] = u, y
            elif filled := type(u) is type(y) is float and self._one_each:
                self._u[0], self._y[0] = u, y
        except ValueError:
            filled = False
        if not filled:
            _fill(self._u, "u", u)
            _fill(self._y, "y", y)
        if dt is not None:
            return self._over(dt, self._gain.slots["y"])
        if self._sample(self._memory, STEP):
            return self._x.copy()
        raise InputError(_BAD_INPUT)

    def run(self, us: ArrayLike | None, ys: ArrayLike, *, current: bool = False) -> Array:
        """Step through us (N, m) and ys (N, p), and return (N, n), where row k is x[k].

        With `current`, row k is x[k|k]. It carries on from the present state. A single signal may
        be flat, and us is None without inputs. Raises InputError as `step` does.
        """
        return self._replay(*_checked(self.policy, us, ys), bool(current), np.empty(0))

    def _over(self, dt: float, y: Array | None) -> Array:
        """An uneven step from the inputs in the memory; with `y`, in place of any update."""
        gain, most = self._gain, MOST_SAMPLES * self.policy.model.dt
        if not isinstance(gain, VaryingGain):
            raise InputError("dt needs a varying gain. Train with --gain varying")
        if not takes_uneven_steps(self.policy.model):
            raise InputError("dt needs a model in continuous time: [continuous], or equations")
        if not 0 <= (seconds := dt if type(dt) is float else scalar("dt", dt)) <= most:
            raise InputError(f"dt is {dt}. Give 0 to {most:g} s; after a longer gap, call start")
        if not all(map(math.isfinite, self._u)):
            _check_inputs(self.policy, gain.slots["u"])
        if y is not None:
            gain.slots["readings"][:] = math.nan
            gain.kernels.sample(self._memory, UPDATE)
        gain.predict_by(seconds)
        if self._network:
            self._network.follow(PREDICT if y is None else STEP)
        return self._x.copy()

    def _replay(self, us: Array, ys: Array, current: bool, counts: Array) -> Array:
        xs = np.empty((len(ys), len(self._x)))
        self._run(self._memory, us.ravel(), ys.ravel(), xs.ravel(), current, counts.ravel())
        return xs

    def _variables(self) -> list[Array]:
        own = self._memory[: self._gain.variables]
        return [own, self._network.machine.memory] if self._network else [own]

    def __getstate__(self) -> tuple[Any, ...]:
        return self.policy, *self._variables()

    def __setstate__(self, saved: tuple[Any, ...]) -> None:
        # A plain copy would cut the views loose from the memory, and keep addresses of code.
        Observer.__init__(self, saved[0])
        for variables, values in zip(self._variables(), saved[1:], strict=True):
            variables[:] = values


def rejections(policy: Policy, us: ArrayLike | None, ys: ArrayLike) -> Mask:
    """Which readings (N, p) the gate rejects, in a run that begins with `start` on its first row.

    Those that a real jump loses before it is believed are among them.
    """
    inputs, outputs = _checked(policy, us, ys)
    counts = np.zeros(outputs.shape)
    if policy.gate and len(outputs):
        observer = Observer(with_network(policy, None))
        observer.start(outputs[0], inputs[0])
        observer._replay(inputs, outputs, False, counts)
    return np.diff(counts, axis=0, prepend=0) > 0


def _checked(policy: Policy, us: ArrayLike | None, ys: ArrayLike) -> tuple[Array, Array]:
    outputs = series("ys", ys, policy.model.p)
    inputs = series("us", us, policy.model.m, len(outputs))
    _check_inputs(policy, inputs)
    return inputs, outputs


def _check_inputs(policy: Policy, u: Array) -> None:
    if not (np.isfinite(u).all() or (np.isfinite(u) | optional_inputs(policy.model)).all()):
        raise InputError(_BAD_INPUT)


def _fill(slots: Any, name: str, sample: Any) -> None:
    """Copy a sample into a memoryview, which unlike an array never broadcasts or converts."""
    try:
        if type(sample) is np.ndarray:
            slots[:] = sample
            return
        if isinstance(sample, float) and len(slots) == 1:
            slots[0] = sample
            return
    except ValueError:  # another shape or type
        pass
    if sample is not None or slots:
        slots[:] = np.array(vector(name, sample, len(slots)))
