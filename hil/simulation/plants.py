"""Simulated rigs."""

import math
from collections.abc import Callable, Sequence
from ctypes import c_double
from dataclasses import dataclass, fields
from typing import Any, Protocol

import numpy as np

from qnnobs.hil.simulation.excitation import excitation
from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError, warn
from qnnobs.runtime.common.files import FilePath, write_csv
from qnnobs.runtime.formulas.integrators import Integrator
from qnnobs.runtime.formulas.linear import spectral_radius
from qnnobs.runtime.formulas.native import entry_points
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.wrapping import shortest

_MAX_STEP = 0.002  # seconds of Runge-Kutta, for an error near 1e-10 a second
_CREEP = 0.05  # rad/s, below which dry friction falls away
_FINER = 16  # RK4 steps for each step of a model's own integrator


class Plant(Protocol):
    x: Sequence[float]

    def resting_input(self) -> Sequence[float]:
        """What holds the rig at its operating point."""

    def output(self, u: Sequence[float]) -> Sequence[float]: ...

    def advance(self, u: Sequence[float]) -> None: ...


@dataclass
class Pendulum:
    """angle'' + damping angle' + stiffness sin(angle) = torque, seen by a gyro or an encoder.

    Dry friction opposes the motion with a torque of that size, smoothed near rest.
    """

    dt: float
    x: Sequence[float]
    sensor: str = "gyro"
    stiffness: float = 10.0
    damping: float = 0.1
    friction: float = 0.0

    def resting_input(self) -> Sequence[float]:
        return (0.0,)

    def output(self, u: Sequence[float]) -> Sequence[float]:
        return (self.x[self.sensor == "gyro"],)

    def advance(self, u: Sequence[float]) -> None:
        def acceleration(angle: float, rate: float) -> float:
            torque = u[0] - self.friction * math.tanh(rate / _CREEP) if self.friction else u[0]
            return torque - self.damping * rate - self.stiffness * math.sin(angle)

        steps = math.ceil(self.dt / _MAX_STEP)
        (angle, rate), h = self.x, self.dt / steps
        for _ in range(steps):
            a1 = acceleration(angle, rate)
            a2 = acceleration(angle + h / 2 * rate, rate + h / 2 * a1)
            a3 = acceleration(angle + h / 2 * (rate + h / 2 * a1), rate + h / 2 * a2)
            a4 = acceleration(angle + h * (rate + h / 2 * a2), rate + h * a3)
            angle += h * (rate + h / 6 * (a1 + a2 + a3))
            rate += h / 6 * (a1 + 2 * a2 + 2 * a3 + a4)
        self.x = (angle, rate)


class LinearPlant:
    """A model taken as the truth. An unstable one is held up by state feedback."""

    def __init__(self, model: Model) -> None:
        self._model, self.x = model, model.x0.tolist()
        if (feedback := _holding_gain(model.A, model.B)) is None:
            raise InputError("no input can hold this unstable model up. Check A and B")
        self._feedback = feedback

    def resting_input(self) -> Sequence[float]:
        return list(self._model.u0 - self._feedback @ (self.x - self._model.x0))

    def output(self, u: Sequence[float]) -> Sequence[float]:
        m = self._model
        return list(m.y0 + m.C @ (self.x - m.x0) + m.D @ (u - m.u0))

    def advance(self, u: Sequence[float]) -> None:
        m = self._model
        self.x = list(m.x0 + m.A @ (self.x - m.x0) + m.B @ (u - m.u0))


class NonlinearPlant:
    """A model's equations taken as the truth, under a much finer integrator than its own.

    An unstable operating point is held by state feedback where it can be. Otherwise the rig goes
    where it will, as round a limit cycle.
    """

    def __init__(self, model: Model) -> None:
        assert model.equations and model.integrator
        fine = model.equations.integrated_by(Integrator("rk4", _FINER * model.integrator.substeps))
        self._model, self.x = model, model.x0.tolist()
        self._advance, self._measure = entry_points(fine)
        feedback = _holding_gain(*fine.jacobians(model.x0, model.u0)[:2])
        self._feedback = np.zeros((model.m, model.n)) if feedback is None else feedback
        self._warned = False

    def resting_input(self) -> Sequence[float]:
        m = self._model
        return list(m.u0 - self._feedback @ shortest(self.x - m.x0, m.state_periods))

    def output(self, u: Sequence[float]) -> Sequence[float]:
        return self._call(self._measure, u, self._model.p)

    def advance(self, u: Sequence[float]) -> None:
        x = self._call(self._advance, u, self._model.n)
        if all(map(math.isfinite, x)):
            self.x = x
        elif not self._warned:
            self._warned = True
            warn(
                "the simulated rig has left the range in which its equations hold, and stands "
                "still while it would. Lower --amplitude, or check [operating_point]"
            )

    def _call(self, function: Any, u: Sequence[float], size: int) -> list[float]:
        given = (self.x, u, self._model.parameters.values())
        out = (c_double * size)()
        function.ctypes(*((c_double * len(values))(*values) for values in given), out)
        return list(out)


def _holding_gain(A: Array, B: Array) -> Array | None:
    """F such that u = -F x is stable: zero if A does not grow, and None if no input can help."""
    n, m = B.shape
    if spectral_radius(A) <= 1 + 1e-12:
        return np.zeros((m, n))
    from scipy.linalg import solve_discrete_are  # slow to import

    try:
        P = solve_discrete_are(A, B, np.eye(n), np.eye(m))
    except ValueError:
        return None
    return np.linalg.solve(np.eye(m) + B.T @ P @ B, B.T @ P @ A)


def _plant_of(model: Model) -> Plant:
    if model.equations and not model.equations.is_linear:
        return NonlinearPlant(model)
    return LinearPlant(model.linearised())


@dataclass(frozen=True)
class Scenario:
    """How a simulated rig is set up. Raises InputError for a value out of range."""

    dt: float = 0.1
    angle: float = 2.0
    sensor: str = "gyro"
    stiffness: float = 10.0
    damping: float = 0.1
    input: str = "prbs"
    amplitude: float = 0.5
    noise: float = 0.005
    quantum: float = 0.0
    seed: int = 0
    friction: float = 0.0

    def __post_init__(self) -> None:
        for name, value in ((field.name, getattr(self, field.name)) for field in fields(self)):
            low, high = _RANGES.get(name, (0, math.inf))
            if not isinstance(value, str) and not low <= value <= high:
                raise InputError(f"{name} is {value}. It must be from {low:g} to {high:g}")
        if self.sensor not in ("gyro", "encoder"):
            raise InputError(f"unknown sensor {self.sensor!r}. Use gyro or encoder")


_RANGES = {
    "dt": (1e-5, 10),
    "angle": (-100, 100),
    "stiffness": (-1e4, 1e4),
    "damping": (0, 100),
    "friction": (0, 10),
    **dict.fromkeys(("amplitude", "noise", "quantum"), (0, 1e6)),
}


class Rig:
    """A plant with its own input and a noisy, quantised sensor: the pendulum, or else `model`.

    An output that the model wraps is kept within half a period of its operating point.
    """

    def __init__(self, scenario: Scenario, model: Model | None = None) -> None:
        s = self._scenario = scenario
        self.dt, self.m, self.p = (model.dt, model.m, model.p) if model else (s.dt, 1, 1)
        self.plant: Plant = (
            _plant_of(model)
            if model
            else Pendulum(s.dt, (s.angle, 0.0), s.sensor, s.stiffness, s.damping, s.friction)
        )
        kind, bandwidth = s.input if s.amplitude else "none", None if model else min(1, 0.5 / s.dt)
        self._inputs = excitation(kind, s.amplitude or 1, self.dt, self.m, bandwidth, s.seed)
        self._rng = np.random.default_rng([s.seed, 1])
        self._wrapping = model if model and model.output_periods.any() else None

    def sample(self, command: Sequence[float] | None = None) -> tuple[list[float], list[float]]:
        """Measure y[k], hold u[k] for a sample, and return both. `command` overrides u[k]."""
        own, s = next(self._inputs), self._scenario
        u = (
            [a + b for a, b in zip(self.plant.resting_input(), own, strict=True)]
            if command is None
            else list(command)
        )
        y = [value + s.noise * self._rng.standard_normal() for value in self.plant.output(u)]
        self.plant.advance(u)
        if s.quantum:
            y = [float(np.rint(value / s.quantum)) * s.quantum for value in y]
        if model := self._wrapping:
            y = (model.y0 + shortest(y - model.y0, model.output_periods)).tolist()
        return u, y


def simulate(
    rig: Rig, samples: int, progress: Callable[[float], None] = lambda done: None
) -> tuple[Array, Array, Array]:
    """Inputs (N, m), outputs (N, p) and true states (N, n)."""
    u, y, x = (np.empty((samples, size)) for size in (rig.m, rig.p, len(rig.plant.x)))
    for k in range(samples):
        if not k % 1000:
            progress(k / samples)
        x[k] = rig.plant.x
        u[k], y[k] = rig.sample()
    return u, y, x


def write_log(
    path: FilePath,
    runs: Sequence[Scenario],
    samples: int,
    progress: Callable[[float], None] = lambda done: None,
) -> None:
    """The pendulum's signals and true states as CSV, with each run's time from zero.

    Raises RunError if the disk refuses.
    """
    signals = np.vstack([np.hstack(simulate(Rig(run), samples, progress)) for run in runs])
    time = np.concatenate([np.arange(samples) * run.dt for run in runs])
    write_csv(path, ["time", "torque", runs[0].sensor, "angle", "rate"], time, signals)
