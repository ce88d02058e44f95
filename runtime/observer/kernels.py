"""Compiling the calls of an observer, whichever kind of gain it has."""

import hashlib
from collections.abc import Callable
from functools import cache
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import numba

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.jit import compiled
from qnnobs.runtime.formulas.native import generated_module, routine_functions
from qnnobs.runtime.formulas.routines import Memory, Routines
from qnnobs.runtime.observer import constant_kernels, intrinsics
from qnnobs.runtime.observer.memory import Layout

_FLAT = numba.float64[::1]
_IMPORTS = """import math
import numba
import numpy as np
from qnnobs.runtime.observer.intrinsics import floats
from qnnobs.runtime.observer.memory import PREDICT, STEP, UPDATE

routine = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
"""


class Kernels(NamedTuple):
    """Each takes the observer's memory first."""

    sample: Callable[[Array, int], bool]
    run: Callable[[Array, Array, Array, Array, bool, Array], None]


@cache
def for_layout(at: Layout) -> Kernels:
    """Of a constant gain. Each layout has a copy of the module, and so a cache of its own."""
    code = _code_of(constant_kernels)
    module = _module_of(f"# {at}\n# {_digest(code)}\n", code)
    # numba takes a module's attributes as constants, sooner than it does a tuple's fields.
    module.at = ModuleType("layout")
    vars(module.at).update(at._asdict())
    sizes = {"STATES": at.n, "SCRATCH": at.scratch, "VARIABLES": at.variables}
    vars(module).update(sizes, GATED=at.gated, EQUATIONS=at.equations, CURVED=at.nonlinear_sensor)
    return entry_points(module)


def with_routines(calls: str, routines: Routines, memory: Memory) -> Any:
    """A module of the source `calls`, in which each routine is a function name_(r)."""
    return _module_of("".join([_IMPORTS, *routine_functions(routines, memory), calls]))


def _module_of(source: str, code: CodeType | None = None) -> Any:
    # The cache is found by the source, so an edit of the intrinsics must change that too.
    return generated_module(f"{source}# {_digest(_code_of(intrinsics))}\n", code)


@cache
def _code_of(module: Any) -> CodeType:
    """An install may have bytecode only."""
    return module.__spec__.loader.get_code(module.__name__)  # type: ignore[no-any-return]


def _digest(code: CodeType) -> str:
    constants = [_digest(v) if isinstance(v, CodeType) else v for v in code.co_consts]
    return hashlib.sha256(repr([code.co_code, code.co_names, constants]).encode()).hexdigest()


@cache
def entry_points(module: Any) -> Kernels:
    """Less numba's dispatch on types, which is as slow as a step."""
    given = _FLAT.copy(readonly=True)
    run = compiled(module.run).compile((_FLAT, given, given, _FLAT, numba.boolean, _FLAT))
    return Kernels(sample_of(module), run)


@cache
def sample_of(module: Any) -> Callable[[Array, int], bool]:
    return compiled(module.sample, nogil=False).compile((_FLAT, numba.intp))  # type: ignore[no-any-return]
