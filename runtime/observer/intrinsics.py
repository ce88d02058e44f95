"""What the observer's kernels need and numba lacks: raw pointers, vectors and Python objects."""

import hashlib
from pathlib import Path
from typing import Any, cast

import numba
from llvmlite import ir
from numba import extending
from numba.core import cgutils
from numba.core.imputils import lower_constant
from numba.core.typing.templates import AttributeTemplate
from numba.extending import intrinsic

from qnnobs.runtime.common.jit import Function
from qnnobs.runtime.observer.memory import Layout

_POINTER = numba.types.CPointer(numba.float64)
_WORD = numba.intp.bitwidth // 8
_HEAD = object.__basicsize__  # an object's type is the last word of this
_float_of = numba.types.ExternalFunction("PyFloat_AsDouble", numba.float64(numba.intp))
_length_of = numba.types.ExternalFunction("PySequence_Size", numba.intp(numba.intp))
_in_list, _in_tuple = (
    numba.types.ExternalFunction(f"Py{kind}_GetItem", numba.intp(numba.intp, numba.intp))
    for kind in ("List", "Tuple")
)


class Known(numba.types.Dummy):  # type: ignore[misc]
    """The type of one layout. Its fields are then constants in every helper that is given it.

    numba's own inlining would do the same, but takes three times as long to compile.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        # Cache files take this name, and numba would not notice an edit here by itself.
        digest = hashlib.sha256(repr(layout).encode() + Path(__file__).read_bytes())
        super().__init__(f"layout_{digest.hexdigest()[:16]}")


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = Known

    def generic_resolve(self, known: Known, field: str) -> Any:
        return numba.typeof(getattr(known.layout, field))


def _field(context: Any, builder: Any, known: Known, _: Any, field: str) -> Any:
    value = getattr(known.layout, field)
    return context.get_constant_generic(builder, numba.typeof(value), value)


extending.typeof_impl.register(Layout, lambda layout, _: Known(layout))
extending.register_model(Known)(extending.models.OpaqueModel)
extending.infer_getattr(_Fields)
extending.lower_getattr_generic(Known)(_field)
lower_constant(Known)(lambda context, *_: context.get_dummy_value())


@intrinsic  # type: ignore[untyped-decorator]
def stack(_typing: Any, size: Any) -> Any:
    """A pointer to `size` floats on the stack, which LLVM can keep in registers."""
    if not isinstance(size, numba.types.IntegerLiteral):
        return None

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(
            builder, context.get_data_type(numba.float64), size.literal_value
        )

    return _POINTER(size), emit


@intrinsic  # type: ignore[untyped-decorator]
def floats(_typing: Any, place: Any, start: Any) -> Any:
    """A pointer to place[start:], for a pointer to floats or their address."""

    def emit(context: Any, builder: Any, _: Any, given: Any) -> Any:
        kind = context.get_value_type(_POINTER)
        first = given[0] if place == _POINTER else builder.inttoptr(given[0], kind)
        return builder.gep(first, [given[1]])

    return _POINTER(place, numba.intp), emit


@intrinsic  # type: ignore[untyped-decorator]
def call(_typing: Any, c: Any, routine: Any, x: Any, u: Any, out: Any) -> Any:
    """Run the compiled equations whose entry in the table of routines is at c[routine]."""

    def emit(_context: Any, builder: Any, _: Any, given: Any) -> None:
        c, routine, x, u, out = given
        entry = builder.bitcast(builder.gep(c, [routine]), ir.IntType(64).as_pointer())
        address, start = (builder.load(cgutils.gep(builder, entry, i)) for i in (0, 1))
        kind = ir.FunctionType(ir.VoidType(), [c.type] * 4).as_pointer()
        builder.call(builder.inttoptr(address, kind), [x, u, builder.gep(c, [start]), out])

    return numba.void(c, numba.intp, x, u, out), emit


@intrinsic  # type: ignore[untyped-decorator]
def add_column(_typing: Any, at: Known, out: Any, column: Any, factor: Any) -> Any:
    """out[:n] += column[:n] * factor, on as many at once as the processor can take."""
    n = at.layout.n

    def emit(_context: Any, builder: Any, _: Any, given: Any) -> None:
        kind, lane = ir.VectorType(ir.DoubleType(), n), ir.IntType(32)
        out, column = (builder.bitcast(pointer, kind.as_pointer()) for pointer in given[1:3])
        first = builder.insert_element(kind(ir.Undefined), given[3], lane(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(lane, n)([0] * n))
        product = builder.fmul(builder.load(column, align=8), factors)
        builder.store(builder.fadd(builder.load(out, align=8), product), out, align=8)

    return numba.void(at, out, column, numba.float64), emit


class _AnyObject(numba.types.Opaque):  # type: ignore[misc]
    """An argument that is passed on as it is."""


ANY_OBJECT = _AnyObject("any_object")
extending.register_model(_AnyObject)(extending.models.OpaqueModel)
extending.unbox(_AnyObject)(lambda _, item, c: extending.NativeValue(item))


@intrinsic  # type: ignore[untyped-decorator]
def _address(_typing: Any, pointer: Any) -> Any:
    def emit(_context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.ptrtoint(given[0], cgutils.intp_t)

    return numba.intp(pointer), emit


@intrinsic  # type: ignore[untyped-decorator]
def _peek(_typing: Any, address: Any, kind: Any) -> Any:
    """The integer of this kind at an address."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pointer = context.get_value_type(signature.return_type).as_pointer()
        return builder.load(builder.inttoptr(given[0], pointer))

    return kind.instance_type(numba.intp, kind), emit


def inlined(function: Function) -> Function:
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # only kernels call these
    return cast(Function, numba.njit(function, forceinline=True, error_model="numpy", **bare))


@inlined
def _word(address: int, place: int) -> Any:
    return _peek(address + place * _WORD, numba.intp)


@inlined
def _is_float(item: int, known: int) -> bool:
    kind = _word(item + _HEAD, -1)
    return bool(kind == _word(known, 0) or kind == _word(known, 1))


@inlined
def read_sample(sample: Any, table: Any, out: Any, size: int, optional: bool) -> bool:
    """Copy `size` floats out of a Python object, or return False if it takes more care than this.

    It may be a float, a flat array of them, a list or a tuple; and if `optional`, None. `table`
    points to the addresses of `KNOWN_OBJECTS`. Testing all this in Python takes longer than
    a step does.
    """
    item, known = _address(sample), _address(table)
    kind = _word(item + _HEAD, -1)
    if _is_float(item, known) and size == 1:
        out[0] = _float_of(item)
        return True
    if kind == _word(known, 2):
        fields = item + _HEAD  # numpy's ABI: data, nd, dimensions, strides, base, descr
        flat = _peek(fields + _WORD, numba.intc) == 1 and _word(_word(fields, 2), 0) == size
        if not flat or _word(fields, 5) != _word(known, 3):
            return False
        data, stride = _word(fields, 0), _word(_word(fields, 3), 0)
        for i in range(size):
            out[i] = floats(data + i * stride, 0)[0]
        return True
    listed = kind == _word(known, 4)
    if (listed or kind == _word(known, 5)) and _length_of(item) == size:
        for i in range(size):
            entry = _in_list(item, i) if listed else _in_tuple(item, i)
            if not _is_float(entry, known):
                return False
            out[i] = _float_of(entry)
        return True
    return bool(optional and item == _word(known, 6))
