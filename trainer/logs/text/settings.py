"""The sample time and start that an instrument states among its settings."""

import math
import re

from qnnobs.runtime.common import lines as grammar
from qnnobs.runtime.common.columns import folded, seconds_per

_STEP = r"(?:x|time)?incr(?:ement)?|tinc|dt|deltat|timestep|sampl(?:e|ing)(?:interval|period|time)"
_RATE = r"sampl(?:e|ing)(?:rate|frequency)|updaterate"
_START = r"start|t0|xzero"
_PREFIXES = {"": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
# A name, perhaps with a unit, and then a number, perhaps with a unit.
_SETTING = (
    r"([^\W\d][\w ]{0,40}?) *(?:[(\[]([^])]*)[])])?[:=,;\t][ :=,;\t]*"
    r"([-+]?[\d.]+(?:(?<=\b0),\d+)?(?:[eE][-+]?\d+)?)(?![\d:-]|,\d)[ ,;\t]?([\w/]*)"
)


def stated(lines: list[str]) -> tuple[float | None, float]:
    """The sample time, if lines such as "Sample rate: 1 kHz" give one, and the first row's time."""
    dt, start = None, 0.0
    for line in lines:
        for name, before, text, after in re.findall(_SETTING, line[:2000].replace('"', "")):
            value, unit = grammar.number(text.replace(",", "."), "."), before or after
            if value is None or not math.isfinite(value):
                continue
            scale = seconds_per(unit) if unit else 1.0
            hertz = re.fullmatch(r"([kMG]?)(?i:hz|sa?/s|sps)", unit)
            if re.fullmatch(_START, folded(name)) and scale:
                start = value * scale
            # With no unit, a step of 10 is as likely to be in milliseconds.
            elif re.fullmatch(_STEP, folded(name)) and scale and value > 0 and (unit or value < 1):
                dt = value * scale
            elif re.fullmatch(_RATE, folded(name)) and value > 0 and (hertz or not unit):
                dt = dt or 1 / (value * _PREFIXES[hertz[1] if hertz else ""])
    return dt, start
