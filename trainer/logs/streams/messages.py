"""From nested messages, one at a time, to a recording's columns."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from qnnobs.trainer.logs.streams.recording import CUT_OFF, Recording

Message = tuple[str, float, float, Any]  # its stream, the recorder's time, its stamp or 0, itself
LONGEST_ARRAY = 64  # a longer one, such as a picture, is unpacked only if it is asked for


def leaves(name: str, value: Any, log: Recording) -> Iterator[tuple[str, Any]]:
    """The wanted numbers in any nest of arrays, mappings and dataclasses, by their full names."""
    if not log.wants(name):
        return
    if isinstance(value, int | float | np.number | np.bool_):
        yield name, value
    elif isinstance(value, list | np.ndarray | array):
        for i, item in enumerate(value if log.asked or len(value) <= LONGEST_ARRAY else ()):
            yield from leaves(f"{name}[{i}]", item, log)
    else:
        fields = value if isinstance(value, dict) else getattr(value, "__dict__", {})
        for field in fields:
            if isinstance(value, dict) or not hasattr(type(value), field):  # as a constant is
                yield from leaves(f"{name}.{field}", fields[field], log)


def gather(messages: Iterable[Message], log: Recording) -> None:
    """Add the messages to the log. If reading fails part-way, what came before stands."""
    times: dict[str, array[float]] = defaultdict(lambda: array("d"))
    cells: dict[str, dict[str, array[float]]] = defaultdict(lambda: defaultdict(lambda: array("d")))
    try:
        for stream, received, stamp, content in messages:
            for name, value in leaves(stream, content, log):
                cells[stream][name].extend((len(times[stream]) // 2, value))
            times[stream].extend((received, stamp))
    except Exception:  # each library fails in many ways of its own
        if not cells:
            raise
        log.notes.append(CUT_OFF)

    clocks = {stream: np.reshape(times[stream], (-1, 2)).T for stream in cells}
    stamped = [s for s, (_, own) in clocks.items() if 2 * len(np.unique(own[own > 0])) >= len(own)]
    # Stamps may be by another clock, as in a simulation. Streams that lack them must then follow.
    when, then = max((clocks[s] for s in stamped), key=np.size, default=np.ones((2, 1)))
    when, lag = when[then > 0], (when - then)[then > 0]
    for stream, (received, own) in clocks.items():
        time = received - np.interp(received, when, lag) * (abs(np.median(lag)) > 1)
        if stream in stamped:
            time = np.where(own > 0, own, math.nan)
        elif own.any():
            log.notes.append(f"the stamps of {stream!r} repeat, so the recorder's time is used")
        columns = {name: np.full(len(time), math.nan) for name in cells[stream]}
        for name, pairs in cells.pop(stream).items():
            columns[name][np.array(pairs[::2], int)] = pairs[1::2]
        log.add(stream, time, columns)
