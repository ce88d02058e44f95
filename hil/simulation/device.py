"""A simulated board: a rig behind the same bytes that real firmware speaks."""

import math
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from qnnobs.hil.link import wire
from qnnobs.hil.link.wire import Kind, Message
from qnnobs.hil.simulation.plants import Rig
from qnnobs.runtime.common import lines
from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.text import csv_row
from qnnobs.runtime.model.model import Model
from qnnobs.runtime.model.sources import marked


@dataclass(frozen=True)
class Faults:
    """For each sample, the chance that it is dropped, has a byte changed or loses a byte, and
    that it is sent whole and the board then resets.
    """

    drop: float = 0.0
    corrupt: float = 0.0
    drop_byte: float = 0.0
    reset: float = 0.0

    def __post_init__(self) -> None:
        chances = (self.drop, self.corrupt, self.drop_byte, self.reset)
        if not (all(chance >= 0 for chance in chances) and sum(chances) < 1):
            raise InputError("the chances of faults must be 0 or more, and sum to less than 1")


class Device:
    """`receive` and `tick` return the bytes that it sends. `counts` says what befell them.

    Its text is labelled where the reader's `model` finds columns by header. It has no raw
    columns, so those with [signals] are labelled as finished.
    """

    def __init__(
        self, rig: Rig, protocol: str, faults: Faults, seed: int = 0, model: Model | None = None
    ) -> None:
        self.dt, self.streaming, self.counts = rig.dt, protocol == "text", Counter[str]()
        self._rig, self._text, self._faults = rig, protocol == "text", faults
        self._decoder, self._random = wire.Decoder(), random.Random(seed)
        self._sequence = self._ticks = self._unanswered = 0
        self._labels = _labels(model) if model and (model.m, model.p) == (rig.m, rig.p) else []
        self._answered, self._patience = True, round(wire.watchdog(self.dt) / self.dt, 6)  # samples
        self._command: tuple[float, ...] | None = None
        self.truth: Sequence[float] = ()  # the rig's state at the last sample

    def receive(self, data: bytes) -> bytes:
        messages = (m for m in self._decoder.feed(data) if isinstance(m, Message))
        return b"" if self._text else b"".join(map(self._handle, messages))

    def tick(self) -> bytes:
        """Take one sample."""
        if self._unanswered > self._patience:
            self._zero()
        self.truth = self._rig.plant.x
        u, y = self._rig.sample(self._command)
        time = self._ticks * self.dt
        if self._text and self._labels:
            pairs = zip(self._labels, (round(time, 9), *map(float, u + y)), strict=True)
            data = ",".join(f"{label}:{value!r}" for label, value in pairs).encode() + b"\n"
        elif self._text:
            data = csv_row(time, map(float, u + y)).encode()
        else:
            head = wire.SAMPLE.pack(round(time * 1e6) % wire.WRAP, self._answered)
            data = wire.frame(Kind.SAMPLE, self._sequence, head + wire.pack_floats(u + y))
        self._sequence, self._ticks = self._sequence + 1, self._ticks + 1
        self._answered, self._unanswered = False, self._unanswered + 1
        return self._spoiled(data)

    def _handle(self, message: Message) -> bytes:
        kind, sequence, body = message
        rig = self._rig
        if kind == Kind.HELLO and len(body) >= wire.HELLO.size:
            version, stream = wire.HELLO.unpack_from(body)
            if not self.streaming:
                self._sequence, self._answered = 0, True
            self.streaming = bool(stream) and version == wire.VERSION
            info = wire.Info(wire.VERSION, rig.m, rig.p, 0, round(self.dt * 1e6), b"")
            return wire.frame(Kind.INFO, 0, wire.INFO.pack(*info))
        recent = (self._sequence - sequence) % wire.WRAP <= self._patience
        if kind == Kind.REPLY and recent and len(body) >= wire.REPLY.size + 4 * rig.m:
            self._answered, self._unanswered = sequence == (self._sequence - 1) % wire.WRAP, 0
            inputs = wire.unpack_floats(body[wire.REPLY.size :])[: rig.m]
            self._command = (
                tuple(v if math.isfinite(v) else 0.0 for v in inputs) if body[0] else None
            )
        elif kind == Kind.STOP:
            self.streaming = False
            self._zero()
        return b""

    def _zero(self) -> None:
        if self._command is not None:
            self._command = (0.0,) * self._rig.m

    def _reset(self) -> None:
        self.counts["resets"] += 1
        self.streaming, self._ticks, self._unanswered = self._text, 0, 0
        self._zero()

    def _spoiled(self, data: bytes) -> bytes:
        faults, luck = self._faults, self._random.random()
        self.counts["samples"] += 1
        if luck >= 1 - faults.reset:
            self._reset()
        if luck >= faults.drop + faults.corrupt + faults.drop_byte:
            return data
        if luck < faults.drop:
            self.counts["dropped"] += 1
            return b""
        self.counts["corrupt"] += 1
        if luck < faults.drop + faults.corrupt:
            at = self._random.randrange(len(data))
            return data[:at] + bytes([data[at] ^ self._random.randrange(1, 256)]) + data[at + 1 :]
        at = self._random.randrange(1, len(data) - 1)
        return data[:at] + data[at + 1 :]


def _labels(model: Model) -> list[str]:
    signals = (*model.inputs, *model.outputs)
    headers = {name: column for name, column in model.columns.items() if isinstance(column, str)}
    if not (model.formulas.keys() & signals or headers.keys() & {"time", *signals}):
        return []

    def label(name: str) -> str:
        header = headers.get(name, name)
        printable = lines.labelled(f"{header}:0") == {header: "0"}
        return marked(name) if name in model.formulas else header if printable else name

    return ["time", *map(label, signals)]
