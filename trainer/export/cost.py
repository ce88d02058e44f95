"""What a header costs on a chip, worked out from its text so that no compiler is needed.

The bytes for each operation were fitted to builds of the templates, which a test repeats.
"""

import re
from functools import cache
from typing import NamedTuple

import numpy as np

_FUNCTION = re.compile(r"(?ms)^static inline [\w ]*?(\w+)\([^\n]*\n\{$(.*?)^\}")
_REPEATED = re.compile(r"for \(int (?:part|substep) = 0; \w+ < (\d+); \w+\+\+\) (\{[^}]*\}|.*)")
_OPERATOR = re.compile(r" [-+*/]=? ")
M4F, AVR = "a Cortex-M4F", "an AVR"
_LEAST_FLASH = 150  # bytes
_IN_REGISTERS = 13  # floats. A Cortex-M4F needs next to no stack for so few
# Bytes of flash for each operation; and of stack at least, and for each number held.
_BYTES = {
    "float": {M4F: (10, 0, 4), AVR: (35, 45, 4)},
    "double": {M4F: (22, 0, 10)},
    "int16_t": {M4F: (18, 0, 9), AVR: (65, 0, 15)},
    "int32_t": {M4F: (33, 0, 20), AVR: (140, 0, 32)},
}


class Cost(NamedTuple):
    """Of starting, updating and predicting, less the compiler's own library."""

    state: int  # bytes
    operations: int  # in a step, if it took every branch
    flash: dict[str, int]  # bytes, by processor
    stack: dict[str, int]

    def told(self) -> str:
        text = f"It keeps {self.state:,} bytes of state, "
        text += f"and does at most {self.operations:,} operations in a step."
        for chip, flash in self.flash.items():
            stack = f"about {self.stack[chip]}" if self.stack[chip] else "under 64"
            text += f" On {chip} it takes about {flash / 1000:.1f} kB of flash, "
            text += f"and {stack} bytes of stack."
        return text


def cost_of(header: str, prefix: str) -> Cost:
    """For the text that `c_header` gives with this prefix."""
    text = re.sub(r"(?s)/\*.*?\*/", "", header)
    bodies = dict(_FUNCTION.findall(text))

    def called(body: str) -> list[str]:
        return [name for name in re.findall(r"(\w+)\(", body) if name in bodies]

    @cache
    def operations(name: str) -> int:
        body = _REPEATED.sub(lambda loop: loop[2] * int(loop[1]), bodies[name])
        return len(_OPERATOR.findall(body)) + sum(map(operations, called(body)))

    @cache
    def reached(name: str) -> set[str]:
        return {name}.union(*map(reached, called(bodies[name])))

    @cache
    def held(name: str) -> int:
        return _held(bodies[name], prefix) + max(map(held, called(bodies[name])), default=0)

    calls = [f"{prefix}_{verb}" for verb in ("start", "update", "predict")]
    written = sum(len(_OPERATOR.findall(bodies[k])) for k in set[str]().union(*map(reached, calls)))
    kinds = {name: kind for kind, name in re.findall(r"typedef (\w+) (\w+);", text)}
    real, deepest = kinds[f"{prefix}_real"], max(map(held, calls))
    flash, stack = {}, {}
    for chip, (each_operation, least, each_number) in _BYTES[real].items():
        flash[chip] = _LEAST_FLASH + each_operation * written
        stack[chip] = least + each_number * deepest
    if real == "float" and deepest <= _IN_REGISTERS:
        stack[M4F] = 0
    return Cost(_state_bytes(text, prefix, kinds), operations(f"{prefix}_step"), flash, stack)


def _held(body: str, prefix: str) -> int:
    """The most numbers that a function holds at once: its arrays, and its live temporaries."""
    lines, spans = body.splitlines(), dict[str, tuple[int, int]]()
    for i, line in enumerate(lines):
        spans |= {t: (spans.get(t, (i, i))[0], i) for t in re.findall(r"\bt\d+\b", line)}
    live = np.zeros(len(lines) + 1, int)
    for first, last in spans.values():
        live[first:last] += 1
    declared = ", ".join(re.findall(rf"(?m)^ +{prefix}_real (.*);", body))
    shapes = re.findall(r"(?:^|, )\w+\[(\d+)\](?:\[(\d+)\])?", declared)
    return int(live.max()) + sum(int(rows) * int(columns or 1) for rows, columns in shapes)


def _state_bytes(text: str, prefix: str, kinds: dict[str, str]) -> int:
    """On a chip of 32 bits, with its padding. `kinds` has the header's own types."""
    sizes = {"double": 8, "int64_t": 8, "int16_t": 2, "unsigned char": 1}
    struct = text.split(f"typedef struct {prefix}_state")[1].split(f"{prefix}_state")[0]
    fields = re.findall(r"(?m)^ +(\w[\w ]*?) \w+(?:\[(\d+)\])?;", struct)
    total, widest = 0, 1
    for kind, count in fields:
        size = sizes.get(kinds.get(kind, kind), 4)
        total += -total % size + size * int(count or 1)
        widest = max(widest, size)
    return total + -total % widest
