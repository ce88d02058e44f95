"""Running a compiled reader in a process of its own.

Such a reader trusts the sizes in a file. A damaged workbook, or just a stray cell in its far
corner, makes it ask for gigabytes and then abort, which no `except` can catch.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from qnnobs.runtime.common.errors import InputError

T = TypeVar("T")
_BASE_BYTES, _BASE_SECONDS = 1 << 30, 30
_limits: dict[str, int] = {}
DAMAGED_OR_TOO_LARGE = (
    "it is damaged, or would take far more memory than its data need, as with a stray cell far "
    "from the rest. Save the log alone, in a new file"
)
_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import serve; serve()"
)


def run(function: Callable[[str], T], path: str) -> T:
    """Return `function(path)`. Raises its InputError, or ValueError if it fails in another way."""
    child = subprocess.run(
        [sys.executable, "-P", "-c", _START],
        input=pickle.dumps(sys.path) + pickle.dumps((function, path)),
        capture_output=True,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # each thread reserves memory
        check=False,
    )
    if child.returncode:
        raise InputError(DAMAGED_OR_TOO_LARGE)
    result: T | Exception = pickle.loads(child.stdout)  # written by `serve`, not by the file
    if isinstance(result, Exception):
        raise result
    return result


def serve() -> None:
    function, path = pickle.load(sys.stdin.buffer)
    results, sys.stdout = sys.stdout.buffer, sys.stderr
    warnings.simplefilter("ignore")
    set_limits(0)
    threading.Thread(target=_watch, daemon=True).start()
    try:
        result = function(path)
    except InputError as error:
        result = error
    except Exception as error:
        result = ValueError(str(error) or type(error).__name__)
    pickle.dump(result, results)
    results.flush()


def set_limits(size: int) -> int:
    """Hold this process to the memory and time that `size` bytes of data need. Returns bytes."""
    _limits.update(bytes=_BASE_BYTES + size, seconds=_BASE_SECONDS + size // 10**6)
    if sys.platform != "win32":
        import resource

        for kind, limit in (
            (resource.RLIMIT_DATA, _limits["bytes"]),
            (resource.RLIMIT_CPU, _limits["seconds"]),
            (resource.RLIMIT_CORE, 0),
        ):
            with suppress(ValueError, OSError):
                resource.setrlimit(kind, (limit, resource.getrlimit(kind)[1]))
    return _limits["bytes"]


def _watch() -> None:
    """End this process at its limits, since Windows has none and macOS ignores that on memory."""
    import psutil

    process = psutil.Process()
    while process.memory_info().rss < _limits["bytes"] and time.process_time() < _limits["seconds"]:
        time.sleep(0.02)
    os._exit(1)
