"""Matching names to the columns of a log or a serial stream."""

import re
import unicodedata
from collections.abc import Collection, Sequence

from qnnobs.runtime.common.errors import InputError, warn
from qnnobs.runtime.common.text import printable

Column = str | int  # header text, or a position counted from 1

TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\N{GREEK SMALL LETTER MU}s", "usec", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minutes"), 60.0),
    **dict.fromkeys(("h", "hours"), 3600.0),
}
# Best first. A bare unit, such as "millis", names the time too.
_TIME_NAMES = (
    *("time", "timestamp", "t", "tout", "xvalue", "elapsed", "elapsedtime", "secondselapsed"),
    *("datetime", "uptime", "clock", "zeit", "temps", "tiempo", "tempo", "tijd"),
)

_SIMPLE_UNIT = (
    r"(?:[mu\N{GREEK SMALL LETTER MU}kcn]?(?:s|m|v|a|g|n|nm|w|pa|hz|rad|bar)|sec|millis|micros|deg"
    r"|degrees|deg[cf]|°[cf]?|[ck]|rpm|rps|dps|%|pct|percent|counts?|ticks)(?:\^?[23])?"
)
UNIT = rf"{_SIMPLE_UNIT}(?:[/_ *·.]{_SIMPLE_UNIT}){{0,2}}"
_BRACKETED = re.compile(r"(.*[^\s_])[\s_]*(?:\(([^()]*)\)|\[([^][]*)\]|\{([^{}]*)\})")
_SUFFIXED = re.compile(rf"(.*?[^\s_/,])(?: in |[\s_/,]+)({UNIT})", re.IGNORECASE)


def split_unit(header: str) -> tuple[str, str]:
    """The name and trailing unit of "Gyro (rad/s)", "gyro [rad/s]" or "gyro_rad_s"."""
    text = unicodedata.normalize("NFKC", header).strip()
    found = len(text) < 300 and (_BRACKETED.fullmatch(text) or _SUFFIXED.fullmatch(text))
    if not found:
        return text, ""
    return found[1], "".join(filter(None, found.groups()[1:])).strip()


def is_unit(text: str) -> bool:
    text = unicodedata.normalize("NFKC", text).strip().casefold()
    bracketed = text[:1] + text[-1:] in ("()", "[]")
    return bracketed or text in TIME_UNITS or bool(re.fullmatch(rf"-|{UNIT}", text))


def folded(name: str) -> str:
    """A name without its case and spacing, or the apostrophe that guards it in a spreadsheet."""
    text = printable(" ".join(unicodedata.normalize("NFKC", name).split()))
    return re.sub(r"[ _]|(?<=\w)-(?=\w)", "", text.casefold().lstrip("'"))


def seconds_per(unit: str) -> float | None:
    return TIME_UNITS.get(unicodedata.normalize("NFKC", unit).strip(" ()[]").casefold())


def stated_time_scale(header: str, unit: str) -> float | None:
    """Seconds for each count of a time column, where its header or unit says."""
    joined = re.fullmatch(r"(?:timestamp|time|elapsed)?(\w\w+?)(?:elapsed)?", folded(header))
    stated = (unit, split_unit(header)[1], header.removesuffix("()"), joined[1] if joined else "")
    return next(filter(None, map(seconds_per, stated)), None)


def find_time(
    headers: Sequence[str], units: Sequence[str], taken: Collection[int] = ()
) -> int | None:
    """The column whose name says that it is the time, preferring one that states its unit."""
    ranked = []
    for i, (header, unit) in enumerate(zip(headers, units, strict=True)):
        name, scale = folded(split_unit(header)[0]), stated_time_scale(header, unit)
        if name in _TIME_NAMES:
            rank = _TIME_NAMES.index(name)
        elif scale and (
            name.startswith(("time", "elapsed")) or (name in TIME_UNITS and len(name) > 1)
        ):
            rank = len(_TIME_NAMES)
        else:
            continue
        if i not in taken and (scale or not unit or name != "t"):  # "T (degC)" is a temperature
            ranked.append((scale is None, rank, i))
    return min(ranked)[2] if ranked else None


def find(name: str, column: Column | None, headers: Sequence[str]) -> int | None:
    """Where a signal is, by the plant file's `column` for it or else by its own name.

    Raises InputError if several headers fit and none is spelt exactly so.
    """
    if isinstance(column, int):
        return column - 1 if column <= len(headers) else None
    for wanted in filter(None, (column, name)):
        fits = fitting(wanted, headers)
        exact = [i for i in fits if headers[i] == wanted]
        if len(fits) > 1 and len(exact) != 1:
            raise InputError(
                f"several columns fit {wanted!r}: {listing(headers, fits)}. Choose one in the "
                f"plant file, such as {name} = {fits[0] + 1} under [columns]"
            )
        if len(fits) > 1 and column is None:
            warn(f"{listing(headers, fits)} all fit {name!r}, so the one spelt alike is used")
        if fits and column not in (None, wanted):  # as in a recording, which uses the plain names
            warn(
                f"there is no column {column!r}, so {name!r} is read from {listing(headers, fits)}"
            )
        if fits:
            return (exact or fits)[0]
    return None


def fitting(name: str, headers: Sequence[str]) -> list[int]:
    """The headers that are `name`, whatever their case, spacing or trailing unit."""
    key = folded(name)
    return [i for i, h in enumerate(headers) if h and key in (folded(h), folded(split_unit(h)[0]))]


def absent(name: str, column: Column | None, headers: Sequence[str]) -> InputError:
    wanted = f"{name!r}" + (f" (column {column!r})" if column else "")
    return InputError(
        f"no column for {wanted}. The columns are: {listing(headers)}. "
        "Give its header or position under [columns] in the plant file"
    )


def listing(headers: Sequence[str], places: Sequence[int] | None = None) -> str:
    if not any(headers):
        return f"{len(headers)} unnamed"
    places = range(len(headers)) if places is None else places
    shown = ", ".join(f"{i + 1} {headers[i]!r:.60}" for i in places[:40])
    return shown + (f" and {len(places) - 40} more" if len(places) > 40 else "")
