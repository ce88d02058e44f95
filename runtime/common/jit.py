"""numba's compiler, with its disk cache wherever there is a folder to write it in."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from qnnobs.runtime.common.errors import RunError

Function = TypeVar("Function", bound=Callable[..., Any])


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """A cache whose faults cost only time. numba's own raises until a damaged file is deleted."""

    def _index_key(self, *arguments: Any) -> Any:
        """numba builds in the numbers that a module imports, and would miss a change of them."""
        known = self._py_func.__globals__.items()
        numbers = sorted((name, v) for name, v in known if type(v) in (int, float))
        return *super()._index_key(*arguments), repr(numbers)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling fails in many ways
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(*arguments)


def compiled(function: Function, *, nogil: bool = True) -> Function:
    # No fastmath: it would remove the checks for missing samples.
    dispatcher = numba.njit(function, nogil=nogil, error_model="numpy")
    with suppress(RuntimeError):  # a read-only install and home
        dispatcher._cache = _OptionalCache(function)  # as cache=True does with numba's own
    return cast(Function, dispatcher)


def clear_cache(function: Callable[..., Any]) -> None:
    """Drop what is cached of a Python function, so that its next compilation is saved afresh."""
    with suppress(OSError, RuntimeError):
        FunctionCache(function).flush()


def require_compiler() -> None:
    """For code that works on raw pointers, and so cannot run as plain Python."""
    if numba.config.DISABLE_JIT:
        raise RunError(
            "NUMBA_DISABLE_JIT is set, but the observer runs only as compiled code. Unset it"
        )
