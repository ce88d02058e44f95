"""Dates, times of day and durations, as seconds."""

import math
import re
from datetime import UTC, datetime

from qnnobs.runtime.common.columns import seconds_per

DAY = 86_400.0
EPOCH = datetime(2020, 1, 1, tzinfo=UTC)  # near today, so that a float keeps the microseconds
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
# A local date is ambiguous (01/02/2026) and not needed, so only its time of day is read.
_CLOCK = re.compile(
    r"(?:(?:(?:\d{1,4}[-./])?\w{1,3}[-./]\d{1,4}|\d{8}|\d+ days?"
    r"|(?:[A-Z][a-z]{2},? )?(?:\d\d? [A-Z][a-z]{2}|[A-Z][a-z]{2} +\d\d?,?)(?: \d{4})?)"
    r"(?:[,/]?[T ]+|[-/_]))?"
    r"(?:(\d{1,2}):)?(\d{1,2}):(\d\d)(?:(?:[.,]|::?)(\d{1,9}))? ?([AaPp][Mm])?"
    r"(?: ?(?:Z|[A-Z]{2,3}T|UTC)?(?:[+-]\d\d:?\d\d)?(?: \d{4})?)"
)
_DURATION = re.compile(r"(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?) ?([^\W\d]+)")


def stamp(cell: str) -> tuple[float, float] | None:
    """A stamp's seconds, and the period after which such stamps wrap; None for other text.

    A date counts from EPOCH and has an infinite period. A duration, such as "0.1 sec", has none: 0.
    """
    if _ISO.match(cell) and cell[-2:].upper() not in ("AM", "PM"):
        try:
            moment = datetime.fromisoformat(cell.removesuffix(" UTC"))
        except ValueError:
            return None
        return (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH).total_seconds(), math.inf
    if (length := _DURATION.fullmatch(cell)) and (scale := seconds_per(length[2])):
        return float(length[1]) * scale, 0.0
    if not (clock := _CLOCK.fullmatch(cell)):
        return None
    hour, minute, second, fraction, half = clock.groups()
    hours = int(hour or 0) % 12 + 12 * (half.lower() == "pm") if half else int(hour or 0)
    seconds = 3600 * hours + 60 * int(minute) + float(f"{second}.{fraction or 0}")
    return seconds, DAY if hour else 3600.0
