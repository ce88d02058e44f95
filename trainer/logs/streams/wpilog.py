"""WPILib's data log, by robotpy-wpiutil."""

from collections.abc import Iterator
from pathlib import Path

from wpiutil.log import DataLogReader

from qnnobs.trainer.logs.streams.messages import Message, gather
from qnnobs.trainer.logs.streams.recording import CUT_OFF, Recording

_NUMBERS = {"double": "Double", "float": "Float", "int64": "Integer", "boolean": "Boolean"}


def read(path: Path, log: Recording) -> None:
    data, log.on_change = memoryview(path.read_bytes()), True
    gather(_messages(data, log), log)
    whole, shorter = (sum(1 for _ in DataLogReader(part)) for part in (data, data[:-1]))
    if whole == shorter:  # its last byte belongs to no complete record
        log.notes.append(CUT_OFF)


def _messages(data: memoryview, log: Recording) -> Iterator[Message]:
    entries = {}
    for record in DataLogReader(data):
        if record.isStart():
            entries[record.getStartData().entry] = record.getStartData()
        elif (entry := entries.get(record.getEntry())) and log.wants(entry.name):
            if number := _NUMBERS.get(entry.type.removesuffix("[]")):
                value = getattr(record, f"get{number}{'Array' * entry.type.endswith('[]')}")()
                yield entry.name, record.getTimestamp() / 1e6, 0, value
            elif not entry.type.startswith(("string", "json", "structschema")):
                log.unusable[entry.name] = f"its type is {entry.type}. Log its numbers as doubles"
