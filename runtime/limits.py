"""Sizes past which a model or policy is refused, before the memory is taken."""

from qnnobs.runtime.errors import InputError

MAX_STATES = 32
MAX_INPUTS = 32
MAX_OUTPUTS = 16
MAX_WINDOW = 32
MAX_VALUE_SIZE = 96  # rows of H: window * (states + outputs)
MAX_NAME_LENGTH = 200
MAX_PLANT_BYTES = 1 << 20
MAX_POLICY_BYTES = 4 << 20


def check_window(window: object, n: int, p: int) -> int:
    """Return `window` if it is a whole number that keeps H within its limit."""
    if isinstance(window, bool) or not isinstance(window, int) or not 1 <= window <= MAX_WINDOW:
        raise InputError(
            f"window must be a whole number from 1 to {MAX_WINDOW}, not {window!r:.40}"
        )
    if window * (n + p) > MAX_VALUE_SIZE:
        raise InputError(
            f"window {window} gives H {window * (n + p)} rows, and the limit is {MAX_VALUE_SIZE}. "
            f"Use a window of at most {MAX_VALUE_SIZE // (n + p)}"
        )
    return window
