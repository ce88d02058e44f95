"""What the constant gain's kernels need and numba lacks: pointers, and vector arithmetic."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

_POINTER = numba.types.CPointer(numba.float64)


@intrinsic  # type: ignore[untyped-decorator]
def stack(_typing: Any, size: Any) -> Any:
    """A pointer to `size` floats on the stack, which LLVM can keep in registers."""
    if not isinstance(size, numba.types.IntegerLiteral):
        return None

    def emit(_context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), size.literal_value)

    return _POINTER(size), emit


@intrinsic  # type: ignore[untyped-decorator]
def floats(_typing: Any, source: Any, start: Any) -> Any:
    """A pointer to source[start:], for a contiguous array or a pointer."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        first = given[0]
        if source != _POINTER:
            first = context.make_array(source)(context, builder, first).data
        return builder.gep(first, [given[1]])

    return _POINTER(source, numba.intp), emit


@intrinsic  # type: ignore[untyped-decorator]
def call(_typing: Any, address: Any, x: Any, u: Any, theta: Any, out: Any) -> Any:
    """Call the C function at `address` with four pointers."""

    def emit(_context: Any, builder: Any, _: Any, given: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [given[1].type] * 4)
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), given[1:])

    return numba.void(address, x, u, theta, out), emit


@intrinsic  # type: ignore[untyped-decorator]
def add_column(_typing: Any, n: Any, out: Any, column: Any, factor: Any) -> Any:
    """out[:n] += column[:n] * factor, on as many at once as the processor can take.

    LLVM does not find this by itself, and a plain loop is twice as slow for eight states.
    """
    if not isinstance(n, numba.types.IntegerLiteral):
        return None
    size = n.literal_value

    def emit(_context: Any, builder: Any, _: Any, given: Any) -> None:
        kind, lane = ir.VectorType(ir.DoubleType(), size), ir.IntType(32)
        out, column = (builder.bitcast(pointer, kind.as_pointer()) for pointer in given[1:3])
        first = builder.insert_element(kind(ir.Undefined), given[3], lane(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(lane, size)([0] * size))
        product = builder.fmul(builder.load(column, align=8), factors)
        builder.store(builder.fadd(builder.load(out, align=8), product), out, align=8)

    return numba.void(n, out, column, numba.float64), emit
