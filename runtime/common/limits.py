"""Sizes past which a model, policy or log is refused, before the memory is taken."""

from qnnobs.runtime.common.errors import InputError

MAX_STATES = 32
MAX_INPUTS = 32
MAX_OUTPUTS = 16
MAX_WINDOW = 32
MAX_VALUE_SIZE = 96  # rows of H: window * (states + outputs)
MAX_HORIZON = 10_000  # samples
MAX_NAME_LENGTH = 200
MAX_PARAMETERS = 32
MAX_CONSTANTS = 256
MAX_DEFINITIONS = 256
MAX_TABLES = 32
MAX_TABLE_POINTS = 512
MAX_EXPRESSION_LENGTH = 4000
MAX_EXPRESSION_DEPTH = 100  # of brackets, and of operations that each take the result of the last
MAX_OPERATIONS = 2000  # in all of a model's derivatives, or all of its measurements
MAX_SUBSTEPS = 64
MAX_PLANT_BYTES = 1 << 20
MAX_POLICY_BYTES = 4 << 20
MAX_LINE_LENGTH = 65_536
MAX_COLUMNS = 1000
MAX_LOG_VALUES = 200_000_000  # rows * columns
DT_TOLERANCE = 0.02  # how far the sample time of a log or device may be from the model's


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
