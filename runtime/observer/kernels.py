"""Compiling the calls of an observer, whichever kind of gain it has."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numba

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.jit import compiled
from qnnobs.runtime.formulas.native import generated_module
from qnnobs.runtime.observer import constant_kernels, intrinsics
from qnnobs.runtime.observer.memory import Layout

_FLAT = numba.float64[::1]


class Kernels(NamedTuple):
    """Each takes the observer's memory first."""

    sample: Callable[[Array, int], bool]
    run: Callable[[Array, Array, Array, Array, bool, Array], None]


@cache
def for_layout(at: Layout) -> Kernels:
    """Of a constant gain. Each layout has a copy of the module, and so a cache of its own."""
    module = module_of(f"{inspect.getsource(constant_kernels)}# {at}\n")
    # numba takes a module's attributes as constants, sooner than it does a tuple's fields.
    module.at = ModuleType("layout")
    vars(module.at).update(at._asdict())
    sizes = {"STATES": at.n, "SCRATCH": at.scratch, "VARIABLES": at.variables}
    vars(module).update(sizes, GATED=at.gated, EQUATIONS=at.equations, CURVED=at.nonlinear_sensor)
    return entry_points(module)


def module_of(source: str) -> Any:
    # The cache is found by the source, so an edit of the intrinsics must change that too.
    digest = hashlib.sha256(inspect.getsource(intrinsics).encode()).hexdigest()
    return generated_module(f"{source}# {digest}\n")


@cache
def entry_points(module: Any) -> Kernels:
    """Less numba's dispatch on types, which is as slow as a step."""
    given = _FLAT.copy(readonly=True)
    run = compiled(module.run).compile((_FLAT, given, given, _FLAT, numba.boolean, _FLAT))
    return Kernels(sample_of(module), run)


@cache
def sample_of(module: Any) -> Callable[[Array, int], bool]:
    return compiled(module.sample, nogil=False).compile((_FLAT, numba.intp))  # type: ignore[no-any-return]
