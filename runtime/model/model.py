"""The model of a rig, with the names and settings that its plant file gives."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnnobs.runtime.common import checks, limits
from qnnobs.runtime.common.arrays import Array, matrix, numbers, scalar
from qnnobs.runtime.common.columns import Column
from qnnobs.runtime.common.errors import InputError, located, warn
from qnnobs.runtime.common.files import FilePath, write_text
from qnnobs.runtime.formulas import integrators
from qnnobs.runtime.formulas import tables as sections
from qnnobs.runtime.formulas.definitions import Points, checked_tables
from qnnobs.runtime.formulas.equations import ELSEWHERE, Equations
from qnnobs.runtime.formulas.linear import STABLE_RADIUS, observer_radius, zero_order_hold
from qnnobs.runtime.formulas.tables import Formula
from qnnobs.runtime.model import declarations, plantfile, saving, systems, wrapping
from qnnobs.runtime.model import delays as late
from qnnobs.runtime.model import parameters as guesses
from qnnobs.runtime.model.signals import Signal

_EQUATIONS = ("derivatives", "measurements", "parameters", "integrator", "definitions", "delays")
_PARTS = ("definitions", "tables", "delays")
_WRITE_EQUATIONS = "Write [derivatives] and [measurements] in place of the matrices"
_MATRICES = ("A", "B", "C", "D", "y0")
_SETTINGS = (
    *("dt", "states", "inputs", "outputs", "x0", "u0", "Q", "R", "gamma", "start"),
    *("columns", "references", "constants", "signals", "wrap", "noise", "tables"),
    *declarations.TITLES,
)


class Model:
    """A model with n states, m inputs and p outputs, as matrices or as equations.

        x[k+1] - x0 = A (x[k] - x0) + B (u[k] - u0)           dx/dt = derivatives(x, u)
          y[k] - y0 = C (x[k] - x0) + D (u[k] - u0)               y = measurements(x, u)

    Every argument but `continuous` is also an attribute, to be read and not changed. With
    equations, A, B, C and D are their discrete slopes at (x0, u0), which need not be at rest.

    Args:
        A, B, C, D: (n, n), (n, m), (p, n), (p, m). B is None without inputs; D defaults to zero.
        dt: the sample time in seconds.
        continuous: A and B describe dx/dt, and are discretised with a zero-order hold.
        derivatives, measurements: in place of matrices, an expression for each state and output.
        parameters, constants: named numbers. Training fits the parameters of the equations. Each
            may be {"guess": 2, "tolerance": "5%", "min": 0, "max": 9}, or a part of that. The
            attribute has just the numbers.
        definitions: named parts of the equations. Each may use those above it.
        tables: {"x": [...], "y": [...]} for each curve that an equation or a signal calls.
        delays: the seconds by which an output is late. Matrices take them into C and D. With
            equations, one may be a parameter, or an expression of inputs.
        integrator: ("midpoint" or "rk4", substeps); by default, one that suits dt and the poles.
        states, inputs, outputs: names; x1, x2, u1, y1 and so on by default, or the equations' keys.
        x0, u0, y0: the operating point; zero by default, and y0 is the output there.
        Q, R, gamma: the cost, sum of gamma^k (e'Qe + w'Rw). What is None comes from the logs.
        start: (n, p), a stabilising Luenberger gain; tuned on the logs by default.
        columns: a log column for "time", an input, an output or a name in `signals`, where it is
            not the name itself.
        references: a log column or a signal for each state that was measured for training only.
        signals: an expression of a log's columns for an input, an output or a reference.
        wrap: the period of an output or a state, as a number or an expression of constants.
        noise: the RMS error of an output or an input, or how far a state wanders in a second: a
            number, or an expression of inputs, states and parameters. Training learns the rest.
        valid: a condition on inputs and on that reading, without which an output is missing.
        faults: the seconds for which an output may be plain wrong.
        jumps: about how far a state may leap.
        bounds: [least, most] of a state.
        unit_length: lists of states that together have a length of one, under any names.

    Attributes:
        equations: the parsed equations, or None for matrices.
        continuous_form: [A, B] of dx/dt, for a linear model that was given in continuous time.
        formulas: the parsed signals, by name.
        state_periods, output_periods: (n,) and (p,), with 0 for what does not wrap.

    Raises:
        InputError: a shape, name, expression or setting is wrong.
    """

    def __init__(
        self,
        A: ArrayLike | None = None,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        *,
        dt: float,
        continuous: bool = False,
        derivatives: Mapping[str, Formula] | None = None,
        measurements: Mapping[str, Formula] | None = None,
        parameters: Mapping[str, guesses.Entry] | None = None,
        constants: Mapping[str, Formula] | None = None,
        integrator: tuple[str, int] | None = None,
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
        signals: Mapping[str, Formula] | None = None,
        wrap: Mapping[str, Formula] | None = None,
        noise: Mapping[str, Formula] | None = None,
        definitions: Mapping[str, Formula] | None = None,
        tables: Mapping[str, Points] | None = None,
        delays: Mapping[str, Formula] | None = None,
        valid: Mapping[str, Formula] | None = None,
        faults: Mapping[str, Formula] | None = None,
        jumps: Mapping[str, Formula] | None = None,
        bounds: Mapping[str, Sequence[Formula]] | None = None,
        unit_length: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.constants = sections.constants(constants)
        self.dt = scalar("dt", self._worked_out("dt", dt))
        if not 1e-12 <= self.dt <= 1e12:
            raise InputError(f"dt is {dt}. Give the sample time in seconds, above zero")
        x0, u0, y0 = (self._worked_out("[operating_point]", point) for point in (x0, u0, y0))
        self.parameters, self._stated = guesses.checked(parameters, self.constants)
        self.derivatives = sections.table("derivatives", derivatives)
        self.measurements = sections.table("measurements", measurements)
        self.definitions = sections.table("definitions", definitions)
        self.tables = checked_tables(tables, self.constants, self.parameters)
        self.equations: Equations | None = None
        self.continuous_form: Array | None = None
        self.integrator = None if integrator is None else integrators.checked(integrator)

        if self.derivatives or self.measurements:
            if any(given is not None for given in (A, B, C, D)):
                raise InputError("give either matrices, or derivatives and measurements; not both")
            self._name(
                list(self.derivatives) if states is None else states,
                () if inputs is None else inputs,
                list(self.measurements) if outputs is None else outputs,
            )
            self._take_equations(x0, u0, y0, delays, noise)
        else:
            if A is None or C is None:
                raise InputError("give the matrices A and C, or derivatives and measurements")
            self._name(*checks.default_names(A, B, C, states, inputs, outputs))
            self._take_matrices(A, B, C, D, continuous)
            self.x0 = checks.point("x", x0, np.zeros(self.n))
            self.u0 = checks.point("u", u0, np.zeros(self.m))
            self.y0 = checks.point("y", y0, self.C @ self.x0 + self.D @ self.u0)
            self._delay_matrices(delays)
            self.noise = declarations.noise(noise, self._signal_names, self.constants)

        self.Q = checks.cost("Q", Q, self.p, "outputs", definite=False)
        self.R = checks.cost("R", R, self.n, "states", definite=True)
        self.gamma = None if gamma is None else scalar("gamma", gamma)
        if self.gamma is not None and not 0 <= self.gamma < 1:
            raise InputError(f"gamma is {gamma}. It must be in [0, 1); 0.9 suits most rigs")
        self.start = None if start is None else self._stabilising(start)
        self._take_sources(columns, references, signals)
        self._take_wrap(wrap)
        self._take_declarations(valid, faults, jumps, bounds, unit_length)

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
        return cls(**(systems.read(system, dt) | settings))

    def save(self, path: FilePath) -> None:
        """Write a plant file that `load` reads back. Raises RunError if it cannot be written.

        A plant file has no key for `integrator`, so it warns if that is not the default one.
        """
        write_text(path, saving.plant_text(arguments(self), self.continuous_form))
        if self.integrator and self.integrator != self.replace(integrator=None).integrator:
            warn(f"{path} cannot hold the integrator, {self.integrator}. Set it after loading")

    def replace(self, **changes: Any) -> "Model":
        """A copy with some arguments changed, such as `model.replace(gamma=0.6)`.

        `parameters` alone may name just those that change, and a bare number keeps its tolerance,
        min and max. A new dt or new derivatives get a new integrator, and a signal goes when the
        reference that it served does.
        """
        kept = arguments(self)
        if self.equations and changes.keys() & {"dt", "derivatives", "definitions", "tables"}:
            kept["integrator"] = None
        rewritten = changes.keys() & {"derivatives", "measurements", "constants", "noise", *_PARTS}
        if "parameters" in changes and not rewritten:
            new = sections.table("parameters", changes["parameters"], self.parameters)
            changes["parameters"] = {
                name: entry if isinstance(entry, Mapping) else self._stated[name].entry(entry)
                for name, entry in (self.parameters | new).items()
            }
        if "references" in changes and "signals" not in changes:
            states = changes.get("states", self.states)
            wanted = checks.columns("references", changes["references"], states)
            used = {*self.inputs, *self.outputs, *wanted.values()}
            kept["signals"] = {k: v for k, v in self.signals.items() if k in used}
            read = self._column_names(kept["signals"])
            kept["columns"] = {k: v for k, v in self.columns.items() if k in read}
        absorbed = self.delays and not self.equations and "C" not in changes
        if absorbed and "delays" in changes:
            raise InputError("C and D already hold delays. Give them afresh with the new ones")
        model = Model(**(kept | changes))
        if absorbed:
            model.delays = self.delays
        if not (model.equations or changes.keys() & {"A", "B", "dt", "continuous"}):
            model.continuous_form = self.continuous_form
        return model

    def linearised(self) -> "Model":
        """The model as plain matrices, with the same names and settings.

        Linear equations lose nothing: the operating point moves to where they rest. Others keep
        only their slopes there, and a state that wrapped only by virtue of them no longer does.
        """
        if not self.equations:
            return self
        kept = {key: getattr(self, key) for key in (*_MATRICES, *_SETTINGS)}
        kept["noise"] = {k: v for k, v in self.noise.items() if not isinstance(v, str)}
        kept["tables"] = {k: self.tables[k] for s in self.formulas.values() for k in s.tables}
        if self.equations.is_linear and (rest := self.equations.equilibrium(self.x0, self.u0)):
            kept["x0"], kept["u0"], kept["y0"] = *rest, self.equations.measure(*rest)
            model = Model(**kept)
            model.continuous_form = self.equations.rates_jacobian(*rest)
            return model
        try:
            return Model(**kept)
        except InputError:
            kept["wrap"] = {k: v for k, v in self.wrap.items() if k not in self.states}
            return Model(**kept)

    def __repr__(self) -> str:
        names = f"states={self.states}, inputs={self.inputs}, outputs={self.outputs}"
        return f"Model({names}, dt={self.dt})"

    def _worked_out(self, where: str, given: Any) -> Any:
        """A number or a flat list, with each expression of constants replaced by its value."""

        def number(item: Any) -> Any:
            return sections.value(item, self.constants) if isinstance(item, str) else item

        with located(where):
            return list(map(number, given)) if isinstance(given, list) else number(given)

    def _name(self, states: Any, inputs: Any, outputs: Any) -> None:
        self.states = checks.names("states", states, "x", 1, limits.MAX_STATES)
        self.inputs = checks.names("inputs", inputs, "u", 0, limits.MAX_INPUTS)
        self.outputs = checks.names("outputs", outputs, "y", 1, limits.MAX_OUTPUTS)
        if shared := set(self.inputs) & set(self.outputs):
            raise InputError(f"{min(shared)!r} is both an input and an output. Rename one")
        self.n, self.m, self.p = len(self.states), len(self.inputs), len(self.outputs)
        self._signal_names = (*self.outputs, *self.inputs, *self.states)
        numbers = {"a parameter": self.parameters, "a constant": self.constants}
        if self.derivatives:
            kinds = {"a state": self.states, "an input": self.inputs} | numbers
            sections.check_distinct(kinds | {"a definition": self.definitions})
        for kind, names in numbers.items():
            if shared := set(names) & {*self.states, *self.inputs, *self.outputs}:
                raise InputError(
                    f"{min(shared)!r} is {kind}, and a state, input or output too. Rename one"
                )
        sections.check_distinct(numbers)

    def _take_matrices(self, A: Any, B: Any, C: Any, D: Any, continuous: bool) -> None:
        n, m, p = self.n, self.m, self.p
        if not self.equations and (self.parameters or self.definitions or self.integrator):
            named = "parameters" if self.parameters else "definitions" if self.definitions else ""
            raise InputError(
                f"{f'{named} belong' if named else 'an integrator belongs'} with "
                f"equations. {_WRITE_EQUATIONS}"
            )
        if B is None and m:
            raise InputError(f"B is missing. Give it as {n} x {m} (states x inputs)")
        self.A = matrix("A", A, n, n, "states x states")
        self.B = matrix("B", () if B is None else B, n, m, "states x inputs")
        self.C = matrix("C", C, p, n, "outputs x states")
        no_D = D is None or (numbers("D", D).ndim == 0 and D == 0)
        self.D = matrix("D", np.zeros((p, m)) if no_D else D, p, m, "outputs x inputs")
        if continuous:
            self.continuous_form = np.hstack([self.A, self.B])
            self.A, self.B = zero_order_hold(self.A, self.B, self.dt)
        self.A, self.B, self.C, self.D = map(
            checks.in_range, "ABCD", (self.A, self.B, self.C, self.D)
        )

    def _delay_matrices(self, delays: Any) -> None:
        self.delays = late.checked(delays, self.outputs, self.dt, self.constants, {}, self.inputs)
        if any(isinstance(delay, str) for delay in self.delays.values()):
            raise InputError(f"a delay from an input belongs with equations. {_WRITE_EQUATIONS}")
        if self.delays:
            matrices = (self.A, self.B, self.C, self.D)
            self.C, self.D = late.run_back(matrices, self.dt, self.outputs, self.delays)

    def _take_equations(self, x0: Any, u0: Any, y0: Any, delays: Any, noise: Any) -> None:
        self.derivatives = sections.one_each("derivatives", self.derivatives, self.states)
        self.measurements = sections.one_each("measurements", self.measurements, self.outputs)
        self.x0 = checks.point("x", x0, np.zeros(self.n))
        self.u0 = checks.point("u", u0, np.zeros(self.m))
        at = self.x0, self.u0
        formulas = (self.derivatives, self.measurements, self.inputs)
        known = (self.constants, self.parameters, self.inputs)
        self.delays = late.checked(delays, self.outputs, self.dt, *known)
        self.noise = declarations.noise(noise, self._signal_names, self.constants)
        varying: dict[str, Formula] = {
            name: size for name, size in self.noise.items() if isinstance(size, str)
        }
        parts: Any = (self.definitions, self.tables, self.delays, varying)
        equations = self.equations = Equations(
            *formulas, self.parameters, self.constants, self.dt, at, self.integrator, *parts
        )
        late.check_equations(equations, *at)
        self.integrator = equations.integrator
        A, B, C, D = equations.discrete()[:4] if equations.is_linear else equations.jacobians(*at)
        next_x = self.x0 if equations.is_linear else equations.advance(*at)
        if not np.isfinite(np.c_[A, B, next_x]).all():
            raise InputError(
                "the equations do not stay finite for one sample from the operating point. "
                f"Check their numbers and dt. {ELSEWHERE}"
            )
        self._take_matrices(A, B, C, D, continuous=False)
        self.y0 = checks.point("y", None, equations.measure(*at))
        if not np.allclose(checks.point("y", y0, self.y0), self.y0, rtol=1e-9, atol=1e-12):
            raise InputError(
                f"the operating point's y is not {self.y0.tolist()}, which the measurements give "
                "there. Leave y out, and put any offset in [measurements]"
            )

    def _take_sources(self, columns: Any, references: Any, signals: Any) -> None:
        self.references = checks.columns("references", references, self.states)
        measured = (*self.inputs, *self.outputs)
        for name in sections.table("signals", signals):
            if name in self.states and name not in (*measured, *self.references.values()):
                self.references.setdefault(name, name)
        named = (column for column in self.references.values() if isinstance(column, str))
        self.signals = sections.table("signals", signals, (*measured, *named))
        self.formulas = {
            name: Signal(name, formula, self.constants, self.parameters, self.tables)
            for name, formula in self.signals.items()
        }
        for name in self.inputs:
            if name in self.formulas and self.formulas[name].fresh:
                where = sections.entry("signals", name)
                raise InputError(f"{where}: an input is held until it changes. Take fresh() out")
        self.columns = checks.columns("columns", columns, self._column_names(self.signals))

    def _take_wrap(self, wrap: Any) -> None:
        self.wrap = sections.table("wrap", wrap, (*self.outputs, *self.states))
        self.state_periods = wrapping.periods(self.wrap, self.states, self.constants)
        self.output_periods = wrapping.periods(self.wrap, self.outputs, self.constants)
        effect = (
            partial(wrapping.through_equations, self.equations, self.x0, self.u0)
            if self.equations
            else partial(wrapping.through_matrices, self.A, self.C)
        )
        wrapping.check_shifts(
            effect, self.states, self.state_periods, self.outputs, self.output_periods
        )

    def _take_declarations(
        self, valid: Any, faults: Any, jumps: Any, bounds: Any, unit_length: Any
    ) -> None:
        self.valid = sections.table("valid", valid, self.outputs)
        self._valid = declarations.conditions(self.valid, self.inputs, self.constants)
        known = (*self.states, *self.inputs, *self.constants)
        self._noise = (
            self.equations.noise if self.equations else declarations.trees(self.noise, known)
        )
        self.faults = declarations.sizes("faults", faults, self.outputs, self.constants)
        self.jumps = declarations.sizes("jumps", jumps, self.states, self.constants)
        self.bounds = declarations.bounds(bounds, self.states, self.constants, self.wrap)
        point = dict(zip(self.states, self.x0, strict=True))
        self.unit_length = declarations.unit_length(unit_length, point, {*self.wrap, *self.bounds})

    def _column_names(self, signals: Collection[str]) -> list[str]:
        """What `columns` may name, given these signals."""
        direct = (name for name in (*self.inputs, *self.outputs) if name not in signals)
        read = (word for name in signals for word in self.formulas[name].sources)
        return ["time", *direct, *read]

    def _stabilising(self, start: ArrayLike) -> Array:
        gain = matrix("the starting gain L", start, self.n, self.p, "states x outputs")
        if (radius := observer_radius(self.A, self.C, gain)) >= STABLE_RADIUS:
            raise InputError(
                f"the starting gain L is unstable: A - L C has spectral radius {radius:.4g}. "
                "Give a discrete-time gain that brings it below 1, or leave L out to have it tuned"
            )
        return gain


def arguments(model: Model) -> dict[str, Any]:
    """What rebuilds a model, as Model(**arguments). Each is JSON, once arrays are made lists."""
    own = _EQUATIONS if model.equations else _MATRICES
    found = {key: getattr(model, key) for key in (*own, *_SETTINGS)}
    entries = {name: model._stated[name].entry(guess) for name, guess in model.parameters.items()}
    return found | {"parameters": entries} if model.equations else found


def stated_of(model: Model) -> dict[str, guesses.Stated]:
    """What is known of each parameter beside its guess. A delay is never negative."""
    return {
        name: stated._replace(min=max(stated.min, 0)) if name in model.delays.values() else stated
        for name, stated in model._stated.items()
    }
