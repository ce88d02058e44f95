"""The observer that runs a policy, a sample or a log at a time."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnnobs.runtime.arrays import Array, finite, series, vector
from qnnobs.runtime.errors import InputError
from qnnobs.runtime.kernels import kernels, new_memory, shape_of
from qnnobs.runtime.policy import Policy

_BAD_INPUT = "u holds NaN or infinity. Only outputs may be missing: repeat the last known input"
_FLOATS = (float, np.float64)


class Observer:
    """A predictor of the state. With every signal taken about the operating point:

        e[k]   = y[k] - C x[k] - D u[k]
        w[k]   = K [w[k-1] ... w[k-L+1], e[k] ... e[k-L+1]]
        x[k+1] = A x[k] + B u[k] + w[k]

    An output that is NaN or infinite is missing and its error counts as zero. With every output
    missing w[k] is zero too, so the estimate coasts on the model.

    It starts at the operating point, and is compiled here rather than on the first sample.
    """

    __slots__ = ("_memory", "_one_by_one", "_run", "_state", "_step", "_u", "_x", "_y", "policy")

    def __init__(self, policy: Policy) -> None:
        if not isinstance(policy, Policy):
            raise InputError("Observer takes a Policy. For a file, pass Policy.load(path)")
        n, m, p, window, _ = shape = shape_of(policy)
        self.policy = policy
        self._step, self._run = kernels(shape)
        self._memory = new_memory(policy)
        ends = np.cumsum([m, p, n, n + window * (n + p)])
        self._u, self._y, self._x, self._state, _ = np.split(self._memory, ends)
        self._one_by_one = m == p == 1
        self.reset()

    @property
    def x(self) -> Array:
        """The estimate (n,) for the coming sample."""
        return self._x.copy()

    def reset(self, x: ArrayLike | None = None) -> None:
        """Forget the past, and start from x (n,) or else the operating point."""
        model = self.policy.model
        self._x[:] = model.x0 if x is None else finite("x", vector("x", x, model.n))
        self._state[:] = 0
        self._state[: model.n] = self._x - model.x0

    def step(self, u: ArrayLike | None, y: ArrayLike) -> Array:
        """Take u[k] (m,) and y[k] (p,), and return x[k+1] (n,) as a new array.

        A single signal may be a float, and u is None without inputs. Raises InputError, with the
        state unchanged, for a wrong size or an input that is not finite.
        """
        if not (self._one_by_one and type(u) in _FLOATS and type(y) in _FLOATS):
            u, y = _store("u", u, self._u), _store("y", y, self._y)
        if self._step(self._memory, u, y):
            return self._x.copy()
        raise InputError(_BAD_INPUT)

    def run(self, us: ArrayLike | None, ys: ArrayLike) -> Array:
        """Step through us (N, m) and ys (N, p), and return (N, n), where row k is x[k].

        It carries on from the present state. A single signal may be flat, and us is None without
        inputs. Raises InputError as `step` does.
        """
        model = self.policy.model
        outputs = series("ys", ys, model.p)
        inputs = series("us", us, model.m, len(outputs))
        if not np.isfinite(inputs).all():
            raise InputError(_BAD_INPUT)
        estimates = np.empty((len(outputs), model.n))
        self._run(self._memory, inputs.ravel(), outputs.ravel(), estimates.ravel())
        return estimates

    def __getstate__(self) -> tuple[Policy, Array]:
        return self.policy, self._memory

    def __setstate__(self, saved: tuple[Policy, Array]) -> None:
        # A plain copy would cut the views loose from the memory that they look into.
        Observer.__init__(self, saved[0])
        self._memory[:] = saved[1]


def _store(name: str, value: Any, slot: Array) -> float:
    """Copy one sample's signals into their slot, and return the first."""
    kind, size = type(value), len(slot)
    if kind is float and size == 1:
        return value  # type: ignore[no-any-return]
    if size == 1 and kind is tuple and len(value) == 1 and type(value[0]) is float:
        return value[0]
    if value is None and not size:
        return 0.0
    if kind is np.ndarray:
        ready = value.shape == slot.shape and value.dtype is slot.dtype
    else:
        ready = kind in (list, tuple) and len(value) == size and set(map(type, value)) == {float}
    slot[:] = value if ready else vector(name, value, size)
    return slot.item(0) if size else 0.0
