"""Opening a MATLAB file safely."""

import math
import struct
import warnings
import zlib
from typing import Any, BinaryIO

from qnnobs.runtime.errors import InputError
from qnnobs.runtime.limits import MAX_LOG_VALUES
from qnnobs.trainer.logs.table import check_size

_PLAIN_MAT = "In MATLAB, put the signals in plain arrays and run save('log.mat', '-v7')"
_MAX_BYTES = 8 * MAX_LOG_VALUES
_MATRIX, _COMPRESSED = 14, 15
_MAT_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, _COMPRESSED, 16, 17, 18}


def variables(file: BinaryIO) -> list[tuple[str, Any]]:
    """The variables of a v5 to v7 file, with structures as dictionaries."""
    from scipy.io import loadmat  # slow to import

    start = file.read(128)
    if start.startswith(b"MATLAB 7.3"):
        raise InputError(f"a v7.3 .mat file is HDF5, which cannot be read. {_PLAIN_MAT}")
    check_size(file.seek(0, 2) // 8, 1)
    file.seek(128)
    _check_elements(memoryview(file.read()), "<" if start[126:] == b"IM" else ">", [_MAX_BYTES])
    file.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        contents = loadmat(file, simplify_cells=True)
    return [(name, value) for name, value in contents.items() if not name.startswith("__")]


def _check_elements(data: memoryview, order: str, budget: list[int], depth: int = 0) -> list[int]:
    """Walk a .mat file's tags, and return their types.

    SciPy's compiled reader trusts them: a damaged type can crash it, and a damaged size can take
    all memory.
    """
    kinds, at = [], 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        small = kind >> 16  # up to four bytes of data share the tag's eight
        kind, body = kind & 0xFFFF, data[at + 8 : at + 8 + size * (not small)]
        if kind not in _MAT_TYPES or (not small and len(body) < size) or depth > 20:
            raise ValueError("a damaged tag")
        if kind == _COMPRESSED:
            plain = zlib.decompressobj().decompress(body, budget[0] + 1)
            budget[0] -= len(plain)
            check_size(MAX_LOG_VALUES + (budget[0] <= 0), 1)
            _check_elements(memoryview(plain), order, budget, depth + 1)
        elif kind == _MATRIX and len(body):
            _check_matrix(body, order, _check_elements(body, order, budget, depth + 1))
        at += 8 + len(body) + (-len(body) % 8 if kind != _COMPRESSED else 0)
        kinds.append(kind)
        if small > 4 or (small and kind in (_MATRIX, _COMPRESSED)):
            raise ValueError("a damaged tag")
    return kinds


def _check_matrix(body: memoryview, order: str, kinds: list[int]) -> None:
    *opening, flags, _, shape_kind, length = struct.unpack_from(f"{order}6I", body)
    if opening != [6, 8] or len(body) % 8:
        raise ValueError("a damaged array")
    family, complex_valued = flags & 0xFF, bool(flags & 0x800)
    if family in (3, 16, 17):
        raise InputError(
            "it holds a MATLAB object, such as a timeseries or table, which cannot be read. "
            f"{_PLAIN_MAT}"
        )
    count = math.prod(struct.unpack_from(f"{order}{min(length // 4, 32)}I", body, 24))
    if family in (1, 2):  # cells and structures
        sound = count <= len(body) and _COMPRESSED not in kinds
    else:
        parts = 3 + (3 if family == 5 else 1) + complex_valued
        sound = len(kinds) == parts and not {_MATRIX, _COMPRESSED} & set(kinds)
        sound = sound and 4 <= family <= 15 and (family == 5 or count <= len(body))
    if not sound or shape_kind not in (5, 6) or length < 8:
        raise ValueError("a damaged array")
