"""When a reading counts and how noisy each signal is, for arrays and for routines."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

import numpy as np

from qnnobs.runtime.common.arrays import Array, Mask
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.formulas.derivatives import along
from qnnobs.runtime.formulas.expressions import names
from qnnobs.runtime.formulas.program import LARGEST, Guarded, Operand, Program, variables
from qnnobs.runtime.formulas.routines import Values, Writer, operand_of
from qnnobs.runtime.model import declarations, dynamics
from qnnobs.runtime.model.model import Model


def needing_a_varying_gain(model: Model) -> list[str]:
    """The keys of the model that a constant gain cannot run, as a message would name them."""
    late = model.equations.delays.values() if model.equations else ()
    found = {
        "an expression under [noise]": model._noise,
        "an input under [delays]": any(set(names(tree)) & {*model.inputs} for tree in late),
        **{f"[{title}]": getattr(model, title) for title in declarations.TITLES},
    }
    return [key for key, used in found.items() if used]


def check_constant_gain(model: Model, remedy: str) -> None:
    if keys := needing_a_varying_gain(model):
        raise InputError(
            f"a constant gain, as fixed point has, cannot run {' or '.join(keys)}. {remedy}"
        )


@lru_cache(maxsize=8)
def describing_inputs(model: Model) -> Mask:
    """(p, m), the inputs that each output's condition, noise or delay reads."""
    tables = (model._valid, model._noise, model.equations.delays if model.equations else {})
    read = ([k for table in tables for k in names(table.get(name, 0.0))] for name in model.outputs)
    return np.array([[name in own for name in model.inputs] for own in read], bool)


def optional_inputs(model: Model) -> Mask:
    """(m,), those that do nothing else, and so may be missing."""
    others = (tree for name, tree in model._noise.items() if name not in model.outputs)
    needed = np.isin(model.inputs, [name for tree in others for name in names(tree)])
    needed |= dynamics.structure(model)[:, model.n :].any(axis=0)
    return np.asarray(describing_inputs(model).any(axis=0) & ~needed)


def needs_u(model: Model) -> bool:
    """Whether taking a reading needs the inputs."""
    if describing_inputs(model).any():
        return True
    if sensor := dynamics.sensor_program(model):
        return any(variable.array == "u" for variable in sensor.arguments())
    return bool(model.D.any())


def usable(model: Model, u: Array, y: Array) -> Array:
    """The readings y (..., p), with NaN for each that is not valid or lacks an input (..., m)."""
    lacking = ~np.isfinite(u) @ describing_inputs(model).T
    holds = _validity(model).run(y, u) == 1 if model.valid else True
    return np.where(holds & ~lacking, y, np.nan)


@contextmanager
def if_usable(w: Writer, model: Model, i: int) -> Iterator[None]:
    """What is recorded inside runs only if output i, in the slots "y", is `usable`."""
    with ExitStack() as tests:
        for u in w.given("u", model.m)[describing_inputs(model)[i]]:
            tests.enter_context(w.below(u, LARGEST))
        if model.outputs[i] in model.valid:
            tests.enter_context(
                w.below(written(w, _validity(model), w.given("y", model.p))[i] - 1, 0.5)
            )
        yield


def written(w: Writer, program: Program, x: Values) -> Values:
    """A program's results, with x in place of its own."""
    at = dict(zip(variables("x", len(x)), map(operand_of, x), strict=True))
    return w.values(along(w, program, at, {})[0])


@lru_cache(maxsize=8)
def _validity(model: Model) -> Program:
    """1 or 0 for each output, from the readings in place of x, and from u."""
    builder, results = Guarded(), list[Operand]()
    scope = dict(zip(model.inputs, variables("u", model.m), strict=True)) | model.constants
    for name, y in zip(model.outputs, variables("x", model.p), strict=True):
        value = builder.expression(model._valid.get(name, 1.0), scope | {name: y})
        results.append(builder.apply("abs", builder.apply("sign", value)))
    return builder.finish(results)


def stated_noise(model: Model) -> list[float | str]:
    """Of the states, inputs and outputs in turn: a size, a formula, or else 0."""
    signals = (*model.states, *model.inputs, *model.outputs)
    # A name of two kinds means the last.
    return [
        0 if name in signals[i + 1 :] else model.noise.get(name, 0)
        for i, name in enumerate(signals)
    ]


def noise_program(model: Model, fixed: bool = True) -> Program:
    """In that order, the value of each formula and 1 for the rest, from x - x0, u and theta."""
    builder, signals = Guarded(), (*model.states, *model.inputs, *model.outputs)
    x = dynamics.absolute(builder, model, variables("x", model.n))
    theta = model.parameters.values() if fixed else variables("theta", len(model.parameters))
    known = (*model.states, *model.inputs, *model.parameters)
    scope = dict(zip(known, (*x, *variables("u", model.m), *theta), strict=True)) | model.constants
    pairs = zip(signals, stated_noise(model), strict=True)
    trees = (model._noise[name] if isinstance(size, str) else 1.0 for name, size in pairs)
    return builder.finish([builder.expression(tree, scope) for tree in trees])
