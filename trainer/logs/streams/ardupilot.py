"""ArduPilot's DataFlash log, binary or text, by pymavlink."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from pymavlink.DFReader import DFReader_binary, DFReader_text

from qnnobs.trainer.logs.streams.messages import Message, gather
from qnnobs.trainer.logs.streams.recording import CUT_OFF, Recording


def read(path: Path, log: Recording) -> None:
    with path.open("rb") as file:
        text = file.read(2) != b"\xa3\x95"
    with closing((DFReader_text if text else DFReader_binary)(str(path))) as flight:
        gather(_messages(flight, log), log)
        ends = (at + k.len for n, k in flight.formats.items() for at in flight.offsets[n][-1:])
        if flight.data_map[-1:] != b"\n" if text else max(ends) != flight.data_len:
            log.notes.append(CUT_OFF)


def _messages(flight: Any, log: Recording) -> Iterator[Message]:
    kinds = set(filter(log.wants, flight.name_to_id)) - {"FMTU", "UNIT", "MULT", "PARM", "MSG"}
    while kinds and (message := flight.recv_match(type=kinds, strict=True)):
        fields, name = message.to_dict(), message.get_type()
        # Where the log does not declare which field counts the sensors, it is the usual one.
        usual = "I" if message.fmt.format[1:2] == "B" else None
        if instance := fields.get(message.fmt.instance_field or usual):
            name += f"[{instance}]"
        if "TimeUS" in fields:
            yield name, fields["TimeUS"] / 1e6, 0, fields
        elif "TimeMS" in fields:  # an old log, whose GPS has the time of the week there
            yield name, fields.get("T" if "Week" in fields else "TimeMS") / 1e3, 0, fields
