"""Telling a log's format from its first bytes, whatever the file is called."""

import io
from pathlib import Path
from typing import BinaryIO

from qnnobs.runtime.errors import InputError
from qnnobs.runtime.files import FilePath
from qnnobs.trainer.logs import textfile
from qnnobs.trainer.logs.table import Table

_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x89HDF": "an HDF5 file. Save the signals as CSV or .npz",
    b"TDSm": "a LabVIEW TDMS file. Save it as .lvm or CSV",
    b"PAR1": "a Parquet file. Save it as CSV",
    b"\x1f\x8b\x08": "compressed with gzip. Unpack it first",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04\x95", b"\x80\x05\x95"),
        "a Python pickle, which is never loaded. Save the signals as CSV or .npz",
    ),
}


def read_table(path: FilePath) -> Table:
    """Read any supported file. Raises InputError if it is absent, damaged or of another kind."""
    try:
        with Path(path).open("rb", buffering=1 << 16) as file:
            assert isinstance(file, io.BufferedReader)
            return _read(file, file.peek(1024)[:1024])
    except OSError as error:
        raise InputError(f"cannot read the log: {error.strerror}. Check the path") from None


def _read(file: BinaryIO, start: bytes) -> Table:
    if not start:
        raise InputError("the file is empty. Record the log again")
    for mark, what in _UNREADABLE.items():
        if start.startswith(mark):
            raise InputError(f"this is {what}")
    is_mat = start.startswith(b"MATLAB 7.3") or (
        start[126:128] in (b"IM", b"MI") and 0 in start[124:126]
    )
    if not (is_mat or start.startswith((b"PK\x03\x04", b"\x93NUMPY"))):
        return textfile.read(file, start)

    from qnnobs.trainer.logs import arrayfile  # its imports would slow every text log's start-up

    reader = arrayfile.read_npz if start.startswith(b"PK") else arrayfile.read_npy
    try:
        return (arrayfile.read_mat if is_mat else reader)(file)
    except InputError:
        raise
    except Exception as error:  # zip, zlib, NumPy and SciPy each fail in many ways of their own
        raise InputError(f"the file is damaged ({error!s:.80}). Save it again") from None
