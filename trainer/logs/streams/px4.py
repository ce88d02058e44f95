"""PX4's ULog, by pyulog."""

import io
from pathlib import Path

import numpy as np
from pyulog import ULog

from qnnobs.trainer.logs.streams.recording import CUT_OFF, Recording

_HEADER = 3  # bytes before each message; a whole log ends where the next would be


class _Watched(io.BufferedReader):
    cut_off = False  # pyulog stops without a word at a message that is cut short

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        self.cut_off |= len(data) < (size or 0) and (len(data), size) != (0, _HEADER)
        return data


def read(path: Path, log: Recording) -> None:
    topics = ULog(str(path), parse_header_only=True).message_formats
    with _Watched(io.FileIO(path)) as file:
        flight = ULog(file, list(filter(log.wants, topics)))
    log.notes += [CUT_OFF] * (file.cut_off or flight.file_corruption)
    for topic in flight.data_list:
        name = f"{topic.name}[{topic.multi_id}]" if topic.multi_id else topic.name
        time = topic.data.get("timestamp_sample", np.zeros(1)) / 1e6
        if not (np.diff(time, prepend=0) > 0).all():
            time = topic.data["timestamp"] / 1e6
        columns = {f"{name}.{field}": values for field, values in topic.data.items()}
        if columns := {column: columns[column] for column in filter(log.wants, columns)}:
            log.add(name, time, columns)
