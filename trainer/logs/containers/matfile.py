"""Opening a MATLAB file safely."""

import math
import struct
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any, BinaryIO

from qnnobs.runtime.common.errors import InputError
from qnnobs.trainer.logs.containers import matobjects, reader_process
from qnnobs.trainer.logs.table import check_bytes, check_size

_MATRIX, _COMPRESSED = 14, 15
_MAT_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, _COMPRESSED, 16, 17, 18}
_OBJECTS = (3, 16, 17)
_BLOCK = 1 << 20

Reader = Callable[[int], bytes]


def variables(file: BinaryIO, path: str) -> list[tuple[str, Any]]:
    """The variables of a file of any version, with structures as dictionaries."""
    start = file.read(128)
    if start.startswith(b"MATLAB 7.3") or start[124:] in (b"\0\2IM", b"\2\0MI"):
        return _by_mat_io(path, None, "is in MATLAB's v7.3 format")
    size = file.seek(0, 2)
    check_bytes(size)
    if 0 not in start[:4]:
        file.seek(128)
        checker = _TagChecker("<" if start[126:] == b"IM" else ">")
        checker.elements(file.read, size - 128, 0)
        if checker.objects:
            return _by_mat_io(path, checker.size, "holds MATLAB objects, such as tables or strings")

    from scipy.io import loadmat, whosmat  # slow to import

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if 0 in start[:4]:  # v4, which has a plain list of matrices
            check_size(sum(math.prod(map(int, shape)) for _, shape, _ in whosmat(file)), 1)
        contents = loadmat(file, simplify_cells=True)
    return [(name, value) for name, value in contents.items() if not name.startswith("__")]


def _by_mat_io(path: str, size: int | None, reason: str) -> list[tuple[str, Any]]:
    if not find_spec("matio"):
        raise InputError(
            f"the file {reason}, and the reader for that is not installed. In MATLAB, save the "
            "signals alone as plain arrays, with save -v7. Or run `pip install mat-io`, which may "
            "need a compiler"
        )
    return reader_process.run(partial(matobjects.variables, size=size), path)


@dataclass
class _TagChecker:
    """A walk over the tags of a v5 to v7 file, which holds only a block of it at a time.

    SciPy's compiled reader trusts them: a damaged type can crash it, and a damaged size can take
    all memory.
    """

    order: str
    size: int = 0  # bytes, when unpacked
    values: int = 0
    objects: bool = False

    def elements(self, read: Reader, left: int, depth: int) -> list[int]:
        """Check the elements in the next `left` bytes, and return their types."""
        kinds = []
        while left >= 8:
            kind, size = struct.unpack(f"{self.order}II", read(8))
            small, kind = divmod(kind, 1 << 16)  # up to four bytes of data share the tag's eight
            size, nested = size * (not small), kind in (_MATRIX, _COMPRESSED)
            if kind not in _MAT_TYPES or size > left - 8 or depth > 40 or small > 4 * (not nested):
                raise ValueError("a damaged tag")
            padded = size if kind == _COMPRESSED else min(size + -size % 8, left - 8)
            if kind == _COMPRESSED:
                self._compressed(read, size, depth)
            elif kind == _MATRIX and size:
                self._matrix(read, size, depth)
            else:
                self.size += size
                check_bytes(self.size)
                _skip(read, padded)
            left -= 8 + padded
            kinds.append(kind)
        _skip(read, left)
        return kinds

    def _compressed(self, read: Reader, left: int, depth: int) -> None:
        inflater = zlib.decompressobj()

        def inflated(count: int) -> bytes:
            nonlocal left
            data = b""
            while len(data) < count:
                packed = inflater.unconsumed_tail
                if not packed:
                    packed = read(min(left, 1 << 14))
                    left -= len(packed)
                if not (more := inflater.decompress(packed, count - len(data))) and not packed:
                    break
                data += more
            return data

        kind, size = struct.unpack(f"{self.order}II", inflated(8))
        if kind != _MATRIX or depth:
            raise ValueError("a damaged tag")
        self._matrix(inflated, size, depth + 1)
        _skip(read, left)

    def _matrix(self, read: Reader, size: int, depth: int) -> None:
        *opening, flags, _ = struct.unpack(f"{self.order}4I", read(16))
        family, complex_valued = flags & 0xFF, bool(flags & 0x800)
        if opening != [6, 8] or size % 8:
            raise ValueError("a damaged array")
        if family == 17:  # a reference to an object, which has no shape
            self.objects = True
            self.elements(read, size - 16, depth + 1)
            return
        shape_kind, length = struct.unpack(f"{self.order}II", read(8))
        if shape_kind not in (5, 6) or not 8 <= length <= 128:
            raise ValueError("a damaged array")
        shape = read(length + -length % 8)
        count = math.prod(struct.unpack_from(f"{self.order}{length // 4}I", shape))
        if family != 5 and count > size:
            raise ValueError("a damaged array")
        # The objects themselves come last, as one array of bytes.
        self.values += count * (family != 5) // (8 if self.objects and family == 9 else 1)
        check_size(self.values, 1)
        kinds = self.elements(read, size - 24 - len(shape), depth + 1)
        self.objects |= family in _OBJECTS
        parts = 1 + (3 if family == 5 else 1) + complex_valued
        plain = 4 <= family <= 15 and len(kinds) == parts and _MATRIX not in kinds
        if not (plain or family in (1, 2, *_OBJECTS)):  # cells and structures hold matrices
            raise ValueError("a damaged array")


def _skip(read: Reader, count: int) -> None:
    for start in range(0, count, _BLOCK):
        if len(read(wanted := min(_BLOCK, count - start))) < wanted:
            raise ValueError("it ends too soon")
