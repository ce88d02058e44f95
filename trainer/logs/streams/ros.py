"""ROS bags and MCAP files, decoded by rosbags."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import zstandard
from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.msg import normalize_msgtype

from qnnobs.trainer.logs.streams.bags import ZSTD, packets
from qnnobs.trainer.logs.streams.messages import Message, gather
from qnnobs.trainer.logs.streams.recording import Recording


def read(path: Path, log: Recording) -> None:
    gather(_messages(path, log), log)


def _messages(path: Path, log: Recording) -> Iterator[Message]:
    decoder_of, names = cache(_decoder), dict[str, list[str]]()
    for (topic, kind, encoding, definition), nanoseconds, data in packets(path, log.wants):
        if not log.wants(topic):
            continue
        try:
            if data.startswith(ZSTD):  # the messages were compressed one by one
                data = zstandard.ZstdDecompressor().decompressobj().decompress(data)
            content = decoder_of(kind, encoding, definition)(data)  # type: ignore[misc]
        except Exception:
            log.unusable[topic] = f"cannot decode {kind} ({encoding}). Export the topic as CSV"
            continue
        # One topic may carry several frames, or sets of joints, which must not be mixed.
        parts = [(topic, content)]
        if kind.lower().endswith("/tfmessage"):
            parts = [(f"{topic}[{each.child_frame_id}]", each) for each in content.transforms]
        elif kind.endswith("/JointState") and names.setdefault(topic, content.name) != content.name:
            parts = [(f"{topic}[{','.join(content.name)}]", content)]
        for stream, part in parts:
            stamp = getattr(getattr(part, "header", part), "stamp", None)
            seconds = getattr(stamp, "sec", 0) + getattr(stamp, "nanosec", 0) / 1e9
            yield stream, nanoseconds / 1e9, seconds, part


def _decoder(kind: str, encoding: str, definition: bytes) -> Callable[[bytes], Any] | None:
    """A store for each type, so that one bad definition spoils no other."""
    with suppress(Exception):
        # Bags have held their definitions since the release after Humble.
        store = get_typestore(Stores.EMPTY if definition else Stores.ROS2_HUMBLE)
        routine = {"cdr": store.deserialize_cdr, "ros1": store.deserialize_ros1}[encoding]
        text, *sections = re.split(r"={80}\nIDL: .*\n", definition.decode(errors="replace"))
        for section in sections:
            store.register(get_types_from_idl(section))
        if text:
            store.register(get_types_from_msg(text, normalize_msgtype(kind)))
        return partial(routine, typename=normalize_msgtype(kind))
    return None
