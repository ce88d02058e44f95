"""Programs as machine code: printed as Python, compiled by numba, and cached on disk."""

import hashlib
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from numba.core.ccallback import CFunc

from qnnobs.runtime.common.files import write_bytes
from qnnobs.runtime.common.jit import clear_cache
from qnnobs.runtime.formulas.equations import Equations
from qnnobs.runtime.formulas.program import LARGEST, Lookup, Operand, Program, Step, Variable
from qnnobs.runtime.formulas.routines import Assign, Block, Branch, Memory, Routines, statements

# Any other operation is the function of its name in `math`.
_SYNTAX = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "abs": "abs({0})",
    "sign": "1.0 if {0} > 0.0 else -1.0 if {0} < 0.0 else {0}",
    "min": "{0} if {0} < {1} or {0} != {0} else {1}",
    "max": "{0} if {0} > {1} or {0} != {0} else {1}",
    "nearest": "np.rint({0})",
    "finite": f"{{0}} if abs({{0}}) < {LARGEST} else 0.0",
    "copy": "{0}",
    "increment": "{0} + 1.0",
}
_ENTRY_POINT = """import math
import numpy as np
from numba import cfunc, types
{arrays}
@cfunc(types.void(*[types.CPointer(types.float64)] * 4), cache=CACHE, error_model="numpy")
def entry_point(x, u, theta, out):
    {body}
"""


def entry_point(program: Program) -> Any:
    """A program as a numba cfunc, which lives as long as the process.

        void (double *x, double *u, double *theta, double *out)

    It never raises: a domain error gives NaN or infinity. Equal programs share one.
    """
    arrays, body = _lookup_arrays(program.steps), "\n    ".join(_lines(program))
    return generated_module(_ENTRY_POINT.format(arrays=arrays, body=body)).entry_point


def entry_points(equations: Equations) -> tuple[Any, ...]:
    """Of `advance` and `measure`. Equations that differ only in theta share them."""
    return tuple(map(entry_point, equations.programs))


def _lines(program: Program) -> list[str]:
    """Statements that read x[], u[] and theta[], and only then fill out[]."""

    def printed(v: Operand) -> str:
        return f"{v.array}{v.place}" if isinstance(v, Variable) else f"({float(v)!r})"

    loads = [f"{printed(v)} = {v.array}[{v.place}]" for v in sorted(program.arguments())]
    steps = []
    for i, (name, given) in enumerate(program.steps):
        steps.append(f"t{i} = {_applied(name, [*map(printed, given)])}")
    results = list(map(printed, program.results))
    if program.repeats > 1:
        states = [f"x{i}" for i in range(len(results))]
        steps.append(f"{', '.join(states)} = {', '.join(results)}")
        steps = [f"for _ in range({program.repeats}):", *(f"    {line}" for line in steps)]
        results = states
    return [*loads, *steps, *(f"out[{i}] = {result}" for i, result in enumerate(results))]


def routine_functions(routines: Routines, memory: Memory) -> Iterator[str]:
    """For each routine, a function name_(r) of the memory, under a decorator `routine`.

    They need `math`, `np` and NumPy's error model. Their numbers are read from the memory, so that
    a policy that is trained again finds its code in the cache.
    """

    def printed(v: Operand) -> str:
        temporary = isinstance(v, Variable) and v.array == "t"
        return f"t{v.place}" if temporary else f"r[{memory.place(v)}]"  # type: ignore[union-attr]

    def lines(block: Block, indent: str) -> Iterator[str]:
        for line in block:
            if isinstance(line, Assign):
                value = _applied(line.operation, [*map(printed, line.operands)])
                yield f"{indent}{printed(line.target)} = {value}\n"
            elif isinstance(line, Branch):
                yield f"{indent}if abs({printed(line.value)}) < {printed(line.limit)}:\n"
                yield from lines(line.then, f"{indent}    ")
                yield f"{indent}else:\n"
                yield from lines(line.otherwise, f"{indent}    ")
            else:
                yield f"{indent}for _ in range({line.times}): {line.name}_(r)\n"
        yield "" if block else f"{indent}pass\n"

    everything = (line for block in routines.values() for line in statements(block))
    yield _lookup_arrays(line for line in everything if isinstance(line, Assign))
    for name, block in routines.items():
        yield f"\n\n@routine\ndef {name}_(r):\n{''.join(lines(block, '    '))}"


def _lookup_arrays(steps: Iterable[Step | Assign]) -> str:
    """Lines that define the global arrays which these steps read."""
    lookups = dict.fromkeys(s.operation for s in steps if isinstance(s.operation, Lookup))
    return "".join(
        f"{part}_{_label(lookup)} = np.array({getattr(lookup, part).tolist()})\n"
        for lookup in lookups
        for part in ("numbers", "places")
    )


def _label(lookup: Lookup) -> str:
    return hashlib.sha256(lookup.numbers.tobytes() + lookup.places.tobytes()).hexdigest()[:16]


def _looked_up(lookup: Lookup, a: str) -> str:
    numbers, places = f"numbers_{_label(lookup)}", f"places_{_label(lookup)}"
    if lookup.kind == "search":
        return f"max(np.searchsorted({numbers}, {a}, side='right') - 1, 0)"
    fitted = f"theta[{places}[{a}]] if {places}[{a}] >= 0 else "
    return f"{fitted if lookup.places.max() >= 0 else ''}{numbers}[{a}]"


def _applied(operation: str | Lookup, given: list[str]) -> str:
    if isinstance(operation, Lookup):
        return _looked_up(operation, *given)
    syntax = _SYNTAX.get(operation)
    return syntax.format(*given) if syntax else f"math.{operation}({', '.join(given)})"


@cache
def generated_module(source: str, code: CodeType | None = None) -> ModuleType:
    """Run source that we generated, which passes the global `CACHE` on to numba's `cache`.

    numba caches only what has a file, so the source is also saved under its hash, where there is
    a private folder. What runs is always `source`, and never that file. Or it is some `code`, for
    which the source is only a label.
    """
    name = f"qnnobs_{hashlib.sha256(source.encode()).hexdigest()[:32]}"
    code = code or compile(source, name, "exec")
    if path := _saved(name, source.encode()):
        with suppress(Exception):  # a damaged cache fails in many ways, and none needs to be fatal
            return _executed(name, code, path, cached=True)
    module = _executed(name, code, path, cached=False)
    for value in vars(module).values():
        if isinstance(value, CFunc):
            clear_cache(value.__wrapped__)
    return module


def _executed(name: str, code: CodeType, path: Path | None, *, cached: bool) -> ModuleType:
    module = sys.modules[name] = ModuleType(name)  # numba's cache finds it again by this name
    module.__file__ = str(path or f"<{name}>")
    vars(module)["CACHE"] = cached
    exec(_in_file(code, module.__file__), vars(module))
    return module


def _in_file(code: CodeType, file: str) -> CodeType:
    inner = (_in_file(v, file) if isinstance(v, CodeType) else v for v in code.co_consts)
    return code.replace(co_filename=file, co_consts=tuple(inner))


def _saved(name: str, source: bytes) -> Path | None:
    try:
        home = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
        folder = (Path(home) if Path(home).is_absolute() else Path.home() / ".cache") / "qnnobs"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return None  # numba would load whatever someone else put there
        path = folder / f"{name}.py"
        if not path.is_file() or path.read_bytes() != source:
            write_bytes(path, source)
    except (OSError, RuntimeError):  # no home, or a disk that refuses
        return None
    return path
