"""The binary protocol's messages and frames. docs/protocol.md specifies them."""

import struct
from binascii import crc_hqx
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

from cobs import cobs

VERSION = 1
MAX_FRAME = 300  # bytes between delimiters; the largest message needs 266
WRAP = 1 << 32  # of sequence numbers and the device's time
_FLOAT_MAX = 3.4e38


class Kind(IntEnum):
    HELLO = 0x01
    REPLY = 0x02
    STOP = 0x03
    STEP = 0x04
    INFO = 0x81
    SAMPLE = 0x82
    ESTIMATE = 0x83


HEAD = struct.Struct("<BI")  # kind, sequence number
HELLO = struct.Struct("<BB")  # version, whether to stream
INFO = struct.Struct("<BBBBI16s")
SAMPLE = struct.Struct("<IB")  # time in microseconds, whether the last sample was answered
REPLY = struct.Struct("<B")  # whether the inputs that follow are to be applied


class Message(NamedTuple):
    kind: int
    sequence: int
    body: bytes


class Info(NamedTuple):
    version: int
    inputs: int
    outputs: int
    states: int  # of the observer on board; zero without one
    period_us: int
    policy_hash: bytes


def watchdog(dt: float) -> float:
    """Seconds for which a host may be silent, and by which a reply may be late."""
    return max(0.25, 5 * dt)


def frame(kind: Kind, sequence: int = 0, body: bytes = b"") -> bytes:
    """A delimiter on each side, so that one damaged byte never costs two frames."""
    message = HEAD.pack(kind, sequence % WRAP) + body
    return b"\0%b\0" % cobs.encode(message + crc_hqx(message, 0xFFFF).to_bytes(2, "little"))


def frame_size(body: int) -> int:
    """The most bytes that a message with a body of this size takes on the line."""
    return len(frame(Kind.REPLY, WRAP - 1, b"\xff" * body))


def pack_floats(values: Sequence[float]) -> bytes:
    try:
        return struct.pack(f"<{len(values)}f", *values)
    except OverflowError:
        return pack_floats([v if abs(v) < _FLOAT_MAX else v * float("inf") for v in values])


def unpack_floats(data: bytes) -> tuple[float, ...]:
    return struct.unpack_from(f"<{len(data) // 4}f", data)


class Decoder:
    """Splits any byte stream into messages, in bounded memory."""

    def __init__(self) -> None:
        self._pending = b""

    def feed(self, data: bytes) -> list[Message | int]:
        """Each whole message, and in between them the length of each piece that was rejected."""
        *pieces, self._pending = (self._pending + data).split(b"\0")
        found = [_decode(piece) or len(piece) for piece in pieces if piece]
        if len(self._pending) > MAX_FRAME:
            # Keep enough that the rest of this piece is still too long to be taken for a frame.
            found.append(len(self._pending) - MAX_FRAME - 1)
            self._pending = self._pending[-MAX_FRAME - 1 :]
        return found


def _decode(piece: bytes) -> Message | None:
    try:
        data = cobs.decode(piece)
    except cobs.DecodeError:
        return None
    if len(piece) > MAX_FRAME or len(data) < HEAD.size + 2:
        return None
    if crc_hqx(data[:-2], 0xFFFF) != int.from_bytes(data[-2:], "little"):
        return None
    kind, sequence = HEAD.unpack_from(data)
    return Message(kind, sequence, data[HEAD.size : -2])
