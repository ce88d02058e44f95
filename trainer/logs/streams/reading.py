"""Choosing a format's adapter, and making its library's failures and chatter into our messages."""

import gc
import io
import re
import sys
from collections.abc import Collection
from contextlib import redirect_stderr, redirect_stdout, suppress
from importlib import import_module
from pathlib import Path

from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.files import FilePath
from qnnobs.trainer.logs.formats import read_table
from qnnobs.trainer.logs.streams.recording import Recording
from qnnobs.trainer.logs.table import Table

_ADAPTERS = {
    rb"#ROSBAG|SQLite format 3": ("ros", "ROS bag"),
    rb"\x89MCAP": ("ros", "MCAP file"),
    rb"ULog\x01": ("px4", "PX4 log"),
    rb"WPILOG": ("wpilog", "WPILOG file"),
    rb"TDSm": ("tdms", "TDMS file"),
    rb"MDF     |UnFinMF ": ("mdf", "MDF file"),
    rb"PAR1": ("parquet", "Parquet file"),
    rb"\xa3\x95\x80|(.*\n)*FMT, ?\d+, ?\d+,": ("ardupilot", "ArduPilot log"),
}


def read_log(path: FilePath, asked: Collection[str] | None = None) -> Table | Recording:
    """A table; or of streams, the `asked` columns or all. Raises InputError if there are none."""
    start = _start(Path(path))
    if not (found := [names for mark, names in _ADAPTERS.items() if re.match(mark, start)]):
        return read_table(path)
    (adapter, kind), said = found[0], io.StringIO()
    try:
        read = import_module(f"{__package__}.{adapter}").read
    except ImportError as error:
        command = f'{sys.executable} -m pip install "qnnobs[logs]"'
        raise InputError(f"this {kind} needs {error.name}. To get it, run: {command}") from None

    log, table, fault = Recording(kind, asked), None, ""
    with redirect_stdout(said), redirect_stderr(said):
        try:
            table = read(Path(path), log)
        except InputError:
            raise
        except Exception as error:  # each library fails in many ways of its own
            fault = f" ({error!r:.80})"
        log.notes += [f"its reader said: {line:.200}" for line in said.getvalue().splitlines()[:1]]
        if adapter == "mdf":
            gc.collect()  # a reader that failed to open fails again, aloud, as it is freed
    if isinstance(table, Table):
        table.notes += log.notes
        return table
    if log.columns and not fault:
        return log
    if not fault and (names := [*log.unusable, *(asked or ())]):
        raise InputError(log.why_absent(names[0]))
    raise InputError(f"this {kind} is empty, cut off or damaged{fault}. Copy or record it again")


def _start(path: Path) -> bytes:
    with suppress(OSError):  # which `read_table` reports
        if path.is_file():  # a pipe could not be read again
            with path.open("rb") as file:
                return file.read(512)
        return b"#ROSBAG" if path.is_dir() else b""
    return b""
