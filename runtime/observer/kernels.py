"""Compiling `constant_gain` for one layout."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.jit import compiled
from qnnobs.runtime.formulas.native import generated_module
from qnnobs.runtime.observer.memory import Layout
from qnnobs.runtime.observer import constant_gain, intrinsics


class Kernels(NamedTuple):
    """Each takes the observer's memory first."""

    step: Callable[[Array], bool]
    update: Callable[[Array], bool]
    predict: Callable[[Array], bool]
    run: Callable[[Array, Array, Array, Array, bool, Array], None]


@cache
def kernels(at: Layout) -> Kernels:
    """numba takes a module's globals for constants, so each layout gets a module of its own."""
    # The cache is found by the source, so an edit of the intrinsics must change that too.
    digest = hashlib.sha256(inspect.getsource(intrinsics).encode()).hexdigest()
    sizes = f"N, VARIABLES, SCRATCH = {at.n}, {at.variables}, {max(at.n, at.p)}"
    source = f"{inspect.getsource(constant_gain)}\nat = {at!r}\n{sizes}\n# {digest}\n"
    return entry_points(generated_module(source))


def entry_points(module: Any) -> Kernels:
    """A module's kernels, less numba's dispatch on types, which takes longer than a step does."""
    flat = numba.float64[::1]
    given = flat.copy(readonly=True)
    samples: list[Any] = [compiled(getattr(module, f), nogil=False) for f in Kernels._fields[:3]]
    step, update, predict = (kernel.compile((flat,)) for kernel in samples)
    run = compiled(module.run).compile((flat, given, given, flat, numba.boolean, flat))
    return Kernels(step, update, predict, run)
