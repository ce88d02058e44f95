"""numba's compiler, with its disk cache wherever there is a folder to write it in."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from qnnobs.runtime.common.errors import RunError

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function, *, nogil: bool = True) -> Function:
    # No fastmath: it would remove the checks for missing samples.
    try:
        return cast(Function, numba.njit(function, cache=True, nogil=nogil, error_model="numpy"))
    except RuntimeError:  # a read-only install and home
        return cast(Function, numba.njit(function, nogil=nogil, error_model="numpy"))


def require_compiler() -> None:
    """For code that works on raw pointers, and so cannot run as plain Python."""
    if numba.config.DISABLE_JIT:
        raise RunError(
            "NUMBA_DISABLE_JIT is set, but the observer runs only as compiled code. Unset it"
        )
