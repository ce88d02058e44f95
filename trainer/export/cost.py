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
_IN_REGISTERS = 12  # numbers. A Cortex-M4F needs next to no stack for so few


class Cost(NamedTuple):
    """Of starting, updating and predicting. The bytes of flash and stack are for float alone."""

    state: int  # bytes
    operations: int  # in a step, if it took every branch
    flash: dict[str, int]  # by processor
    stack: dict[str, int]

    def told(self) -> str:
        stacks = {
            name: f"about {size}" if size else "under 64" for name, size in self.stack.items()
        }
        chips = [
            f"On {name} it takes about {flash / 1000:.{int(flash < 1e4)}f} kB of flash, "
            f"and {stacks[name]} bytes of stack."
            for name, flash in self.flash.items()
        ]
        own = f"It keeps {self.state:,} bytes of state, and does at most {self.operations:,} "
        return " ".join([f"{own}operations in a step.", *chips])


def cost_of(header: str, prefix: str) -> Cost:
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
    deepest, single = max(map(held, calls)), f"typedef float {prefix}_real" in text
    flash = {"a Cortex-M4F": 400 + 9 * written, "an AVR": 130 + 35 * written}
    stack = {
        "a Cortex-M4F": 4 * deepest * (deepest > _IN_REGISTERS + 1),
        "an AVR": 45 + 4 * deepest,
    }
    step = operations(f"{prefix}_step")
    return Cost(_state_bytes(text, prefix), step, flash if single else {}, stack if single else {})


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


def _state_bytes(text: str, prefix: str) -> int:
    """On a chip of 32 bits, less any padding."""
    kinds = {name: kind for kind, name in re.findall(r"typedef (\w+) (\w+);", text)}
    sizes = {"double": 8, "int64_t": 8, "int16_t": 2, "unsigned char": 1}
    struct = text.split(f"typedef struct {prefix}_state")[1].split(f"{prefix}_state")[0]
    fields = re.findall(r"(?m)^ +(\w[\w ]*?) \w+(?:\[(\d+)\])?;", struct)
    return sum(sizes.get(kinds.get(kind, kind), 4) * int(count or 1) for kind, count in fields)
