"""What a logger puts in front of each line: a clock, a level and a tag."""

import re
from typing import NamedTuple

from qnnobs.runtime.common import lines as grammar
from qnnobs.trainer.logs.time.stamps import stamp

# Left for `re` to compile when they are first used, which a clean log never does.
_STAMP = (
    r"(?:\d{1,4}[-/.]\d\d?(?:[-/.]\d{1,4})?[ T/_]|[A-Z][a-z]{2} +\d\d? )?"
    r"\d\d?:\d\d:\d\d(?:[.,:]\d+)?(?:Z|[+-]\d\d:?\d\d)?"
)
_LEVEL = r"(?:TRACE|DEBUG|INFO|NOTICE|WARN|WARNING|ERROR)\b"
_PARTS = (
    r"\[[^][,]*(?:\.\d{3},\d{3})?\]|\[[^][,]*:\d\d,\d+\]|<\w+>",
    rf"{_STAMP}(?=:? )",
    rf"{_LEVEL}(?::[\w.]+:)?",
    r"[VDIWE] \([\d:.]+\)",  # ESP-IDF
    r"(?<= )\d+ +\d+ [VDIWE](?= )",  # Android
    r"(?<= )[^\W\d][\w.]*(?= [-|] )",  # a logger's name
)
_PREFIX = rf" *(?:(?:{'|'.join(_PARTS)})(?::| +(?:->|[-|>])(?= ))? *)*"
_TAG = r"([^\W\d][\w./() -]{0,40}?) *: *"
_MILLISECONDS = r"[VDIWE] \((\d+)\)|\[ *(\d+)\]\[[VDIWE]\]"
_SECONDS = r"\[ *(\d+\.\d+)(?:,[^]]*)?\]"
# A line in brackets or in quotes, or a row of a matrix whose brackets span the lines.
_ENCLOSED = (
    r"[\[(]([^][()]*)[\])][,;]?\s*"
    r'|"((?:[^"]|"")*+)"[,;]*\s*'
    r"|(?:(?:\w+ *= *)?\[)?([^][;]*+);?\s*+\]?;?\s*"
)
_TELEPLOT = r">([^:]+):(?:([\d.]+):)?([^:;§|]+)(?:§[^|]*)?(?:\|(?:np|clr|g))?"


class Prefixed(NamedTuple):
    rest: str
    clock: tuple[float, float] | None = None  # as `stamp` gives it
    tag: str = ""


def split(line: str) -> Prefixed:
    """Take "I (300) rig: 1,2" or "10:20:00,100 - INFO - (1, 2)" apart."""
    if point := re.fullmatch(_TELEPLOT, line.strip()):
        clock = stamp(f"{point[2]} ms") if point[2] else None
        return Prefixed(f"{point[1]}:{point[3]}", clock)
    found = re.match(_PREFIX, line)
    prefix = found[0] if found else ""
    rest = line[len(prefix) :]
    names = re.findall(r"\b[^\W\d][\w.]+", re.sub(rf"{_STAMP}|{_LEVEL}|<\w+>", "", prefix))
    while (tag := re.match(_TAG, rest)) and not _is_labelled(rest):
        names.append(tag[1])
        rest = rest[tag.end() :]
    if enclosed := re.fullmatch(_ENCLOSED, rest):
        rest = enclosed[enclosed.lastindex or 0]
        rest = rest.replace('""', '"') if enclosed[2] else rest
    return Prefixed(rest, _clock(prefix), names[-1] if names else "")


def _is_labelled(text: str) -> bool:
    """Whether the first name labels a value, and is not a tag for all that follows."""
    values = list((grammar.labelled(text) or {}).values())
    if not values or re.search(r"=|[^\d]:", values[0]):
        return False
    return len(values) > 1 or grammar.number(values[0]) is not None


def _clock(prefix: str) -> tuple[float, float] | None:
    if found := re.search(rf"({_STAMP})(?:,(\d{{3}})\])?", prefix):
        return stamp(found[1] + (found[2] or ""))  # Zephyr puts a comma before the microseconds
    if found := re.search(_MILLISECONDS, prefix):
        return stamp(f"{found[1] or found[2]} ms")
    return stamp(f"{found[1]} s") if (found := re.search(_SECONDS, prefix)) else None
