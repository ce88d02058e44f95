"""WPILib's data log, by robotpy-wpiutil."""

from collections.abc import Iterator
from pathlib import Path

from wpiutil.log import DataLogReader

from qnnobs.trainer.logs.streams.messages import Message, gather
from qnnobs.trainer.logs.streams.recording import CUT_OFF, Recording

_NUMBERS = {"double": "Double", "float": "Float", "int64": "Integer", "boolean": "Boolean"}


def read(path: Path, log: Recording) -> None:
    log.on_change = True
    gather(_messages(path, log), log)


def _messages(path: Path, log: Recording) -> Iterator[Message]:
    entries, last, repeats = {}, None, False
    for record in DataLogReader(str(path)):
        whole = (record.getEntry(), record.getTimestamp(), record.getRaw())
        last, repeats = whole, whole == last
        if record.isStart():
            entries[record.getStartData().entry] = record.getStartData()
        elif not repeats and (entry := entries.get(record.getEntry())) and log.wants(entry.name):
            if number := _NUMBERS.get(entry.type.removesuffix("[]")):
                value = getattr(record, f"get{number}{'Array' * entry.type.endswith('[]')}")()
                yield entry.name, record.getTimestamp() / 1e6, 0, value
            elif not entry.type.startswith(("string", "json", "structschema")):
                log.unusable[entry.name] = f"its type is {entry.type}. Log its numbers as doubles"
    log.notes += [CUT_OFF] * repeats  # in place of a torn record, the library repeats the last
