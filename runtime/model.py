"""The linear model of a rig, with the names and settings that its plant file gives."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnnobs.runtime import limits, plantfile
from qnnobs.runtime.arrays import Array, finite, matrix, numbers, scalar, vector, weight
from qnnobs.runtime.errors import InputError, located
from qnnobs.runtime.files import FilePath
from qnnobs.runtime.linear import STABLE_RADIUS, observability, observer_radius, zero_order_hold
from qnnobs.runtime.text import suggestion

Column = str | int  # header text, or a position counted from 1


class Model:
    """An observable linear model with n states, m inputs and p outputs.

        x[k+1] - x0 = A (x[k] - x0) + B (u[k] - u0)
          y[k] - y0 = C (x[k] - x0) + D (u[k] - u0)

    Every argument but `continuous` is also an attribute, to be read and not changed.

    Args:
        A, B, C, D: (n, n), (n, m), (p, n), (p, m). B is None without inputs; D defaults to zero.
        dt: the sample time in seconds.
        continuous: A and B describe dx/dt, and are discretised with a zero-order hold.
        states, inputs, outputs: names; x1, x2, u1, y1 and so on by default.
        x0, u0, y0: the operating point; zero by default, and y0 = C x0 + D u0.
        Q, R, gamma: the cost, sum of gamma^k (e'Qe + w'Rw). What is None comes from the logs.
        start: (n, p), a stabilising Luenberger gain; tuned on the logs by default.
        columns: a log column for "time", an input or an output, where it is not the name itself.
        references: a log column for each state that was measured for training only.

    Raises:
        InputError: a shape, name or setting is wrong, or the outputs cannot reveal a state.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None,
        C: ArrayLike,
        D: ArrayLike | None = None,
        *,
        dt: float,
        continuous: bool = False,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        x0: ArrayLike | None = None,
        u0: ArrayLike | None = None,
        y0: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        gamma: float | None = None,
        start: ArrayLike | None = None,
        columns: Mapping[str, Column] | None = None,
        references: Mapping[str, Column] | None = None,
    ) -> None:
        self.dt = scalar("dt", dt)
        if not 1e-12 <= self.dt <= 1e12:
            raise InputError(f"dt is {dt}. Give the sample time in seconds, above zero")

        n = _count("A", A, axis=0, flat=1)
        m = 0 if B is None else _count("B", B, axis=1, flat=np.size(numbers("B", B)) // max(n, 1))
        p = _count("C", C, axis=0, flat=np.size(numbers("C", C)) // max(n, 1))
        self.states = _names("states", states, "x", n, 1, limits.MAX_STATES)
        self.inputs = _names("inputs", inputs, "u", m, 0, limits.MAX_INPUTS)
        self.outputs = _names("outputs", outputs, "y", p, 1, limits.MAX_OUTPUTS)
        if shared := set(self.inputs) & set(self.outputs):
            raise InputError(f"{min(shared)!r} is both an input and an output. Rename one")
        n, m, p = self.n, self.m, self.p = len(self.states), len(self.inputs), len(self.outputs)

        if B is None and m:
            raise InputError(f"B is missing. Give it as {n} x {m} (states x inputs)")
        self.A = matrix("A", A, n, n, "states x states")
        self.B = matrix("B", () if B is None else B, n, m, "states x inputs")
        self.C = matrix("C", C, p, n, "outputs x states")
        no_D = D is None or (numbers("D", D).ndim == 0 and D == 0)
        self.D = matrix("D", np.zeros((p, m)) if no_D else D, p, m, "outputs x inputs")
        if continuous:
            self.A, self.B = zero_order_hold(self.A, self.B, self.dt)
        self.A, self.B, self.C, self.D = map(_in_range, "ABCD", (self.A, self.B, self.C, self.D))
        self._check_observable()

        self.x0 = _point("x", x0, np.zeros(n))
        self.u0 = _point("u", u0, np.zeros(m))
        self.y0 = _point("y", y0, self.C @ self.x0 + self.D @ self.u0)

        self.Q = None if Q is None else weight("Q", Q, p, "outputs x outputs", definite=False)
        self.R = None if R is None else weight("R", R, n, "states x states", definite=True)
        self.gamma = None if gamma is None else scalar("gamma", gamma)
        if self.gamma is not None and not 0 <= self.gamma < 1:
            raise InputError(f"gamma is {gamma}. It must be in [0, 1); 0.9 suits most rigs")
        self.start = None if start is None else self._stabilising(start)
        self.columns = _columns("columns", columns, ("time", *self.inputs, *self.outputs))
        self.references = _columns("references", references, self.states)

    @classmethod
    def load(cls, path: FilePath) -> "Model":
        """Read a plant file. Raises InputError, with the file's name, if it cannot be used."""
        with located(path):
            return cls(**plantfile.read(path))

    @classmethod
    def from_system(cls, system: Any, *, dt: float | None = None, **settings: Any) -> "Model":
        """Take A, B, C, D from a python-control or scipy.signal system.

        A continuous system needs `dt`. `settings` are the other arguments of Model.
        Raises InputError as Model does, and if `dt` contradicts a discrete system's own.
        """
        system = system.to_ss() if hasattr(system, "to_ss") else system
        if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
            raise InputError("this is not a linear system. Pass a python-control or scipy one")
        if system.dt and system.dt is not True:  # True stands for discrete at an unstated rate
            if dt is not None and not np.isclose(dt, system.dt, rtol=1e-9, atol=0):
                raise InputError(f"dt is {dt}, but the system's is {system.dt}. Leave dt out")
            dt = system.dt
        if dt is None:
            raise InputError("the system has no sample time. Pass dt, in seconds")
        for kind in ("state", "input", "output"):
            settings.setdefault(f"{kind}s", getattr(system, f"{kind}_labels", None))
        matrices = (system.A, system.B, system.C, system.D)
        return cls(*matrices, dt=dt, continuous=not system.dt, **settings)

    def replace(self, **changes: Any) -> "Model":
        """A copy with some arguments changed, such as `model.replace(gamma=0.6)`."""
        kept = {key: value for key, value in vars(self).items() if key not in ("n", "m", "p")}
        return Model(**(kept | changes))

    def __repr__(self) -> str:
        names = f"states={self.states}, inputs={self.inputs}, outputs={self.outputs}"
        return f"Model({names}, dt={self.dt})"

    def _check_observable(self) -> None:
        if unseen := [repr(self.states[i]) for i in observability(self.A, self.C)[1]]:
            what = f"the state {unseen[0]}" if len(unseen) == 1 else f"all of {', '.join(unseen)}"
            raise InputError(
                f"the model is not observable: the outputs cannot reveal {what}. "
                "Check A and C, add a sensor, or take what cannot be seen out of the model"
            )

    def _stabilising(self, start: ArrayLike) -> Array:
        gain = matrix("the starting gain L", start, self.n, self.p, "states x outputs")
        if (radius := observer_radius(self.A, self.C, gain)) >= STABLE_RADIUS:
            raise InputError(
                f"the starting gain L is unstable: A - L C has spectral radius {radius:.4g}. "
                "Give a discrete-time gain that brings it below 1, or leave L out to have it tuned"
            )
        return gain


def hidden_states(model: Model) -> list[int]:
    """The states that no output measures by itself."""
    alone = model.C[np.count_nonzero(model.C, axis=1) == 1]
    return [i for i in range(model.n) if not alone[:, i].any()]


def nearest_state(model: Model, u: Array, y: Array) -> Array:
    """The state nearest x0 that explains one sample: x0 + C^+ (y - y0 - D (u - u0)).

    u is (m,) and y is (p,); missing outputs are left out.
    """
    seen = np.isfinite(y)
    unexplained = y - model.y0 - model.D @ (u - model.u0)
    return model.x0 + np.linalg.pinv(model.C[seen]) @ unexplained[seen]


def _count(name: str, value: ArrayLike, axis: int, flat: int) -> int:
    shape = numbers(name, value).shape
    return int(shape[axis] if len(shape) == 2 else flat)


def _names(
    kind: str, names: Any, letter: str, count: int, least: int, most: int
) -> tuple[str, ...]:
    if names is None:
        names = [f"{letter}{i + 1}" for i in range(count)]
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(f'{kind} must be a list of names, such as ["{letter}1", "{letter}2"]')
    if not least <= len(names) <= most:
        raise InputError(f"a model has {least} to {most} {kind}, but this one has {len(names)}")
    for name in names:
        if not name.strip() or len(name) > limits.MAX_NAME_LENGTH:
            raise InputError(f"each of the {kind} needs 1 to {limits.MAX_NAME_LENGTH} characters")
        if name == "time" or names.count(name) > 1:
            raise InputError(f"the name {name!r} in {kind} is already taken. Choose another")
    return tuple(names)


def _in_range(name: str, array: Array) -> Array:
    if not (np.abs(array) < 1e30).all():
        raise InputError(f"{name} reaches 1e30 in discrete time. Check its entries, units and dt")
    return finite(name, array)


def _point(letter: str, value: ArrayLike | None, default: Array) -> Array:
    name = f"the operating point's {letter}"
    given = default if value is None else vector(name, value, len(default))
    return _in_range(name, finite(name, given))


def _columns(table: str, given: Any, known: Sequence[str]) -> dict[str, Column]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f'{table} must pair names with columns, such as {known[-1]} = "header"')
    for name, column in given.items():
        if name not in known:
            raise InputError(
                f"unknown name {name!r:.60} in {table}. {suggestion(str(name), known)}"
            )
        text = isinstance(column, str) and column.strip()
        if not (text or (type(column) is int and column >= 1)):
            raise InputError(f"{name!r} in {table} must be header text, or a position from 1")
    return dict(given)
