"""Telling a log's format from its first bytes, whatever the file is called."""

import io
import os
import re
import struct
from pathlib import Path
from typing import BinaryIO

from qnnobs.runtime.common.errors import InputError
from qnnobs.runtime.common.files import FilePath
from qnnobs.trainer.logs.table import Table, check_bytes
from qnnobs.trainer.logs.text import textfile

_START = 1 << 16  # bytes
_EXPORT = "Export the signals as CSV"
_UNREADABLE = {
    (b"\x89HDF",): "an HDF5 file. Save the signals as CSV or .npz",
    (b"ARROW1", b"FEA1"): f"an Arrow or Feather file. {_EXPORT}",
    (b"TDSm", b"PAR1", b"SQLite format", b"#ROSBAG", b"\x89MCAP", b"ULog\x01", b"MDF     "): (
        "of a format that cannot be read through a pipe. Give its path"
    ),
    (b"H Product:Blackbox",): f"a Blackbox flight log. {_EXPORT}",
    (b"RIFF",): f"a WAV or other RIFF file. {_EXPORT}",
    (b"%PDF", b"\x89PNG", b"\xff\xd8\xff"): f"a PDF or a picture. {_EXPORT}",
    (b"<?xml", b"<!DOCTYPE", b"<html"): f"XML or a web page. {_EXPORT}",
    (b"version https://git-lfs",): "a Git LFS pointer. Fetch the file with `git lfs pull`",
    (b"\x1f\x8b\x08",): "compressed with gzip. Unpack it first",
    (b"BZh9", b"\xfd7zXZ", b"(\xb5/\xfd", b"7z\xbc\xaf", b"Rar!"): "compressed. Unpack it first",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04\x95", b"\x80\x05\x95"): (
        "a Python pickle, which is never loaded. Save the signals as CSV or .npz"
    ),
}
_JSON = r'((?:\s*+(?://|#|```).*+\n){0,20}+)\s*(?:\{\s*"|\[\s*[-\d{["])'  # after any comments
_NMEA = r"\$G[A-Z]{4},"
_ZIP, _NPY, _OLD_OFFICE = b"PK\x03\x04", b"\x93NUMPY", b"\xd0\xcf\x11\xe0"


def read_table(path: FilePath) -> Table:
    """Read a table. Raises InputError if it is absent, damaged or of another kind."""
    try:
        with Path(path).open("rb", buffering=_START) as file:
            assert isinstance(file, io.BufferedReader)
            return _read(file, file.peek(_START)[:_START], os.fspath(path))
    except OSError as error:
        raise InputError(f"cannot read the log: {error.strerror}. Check the path") from None


def _read(file: BinaryIO, start: bytes, path: str) -> Table:
    if not start:
        raise InputError("the file is empty. Record the log again")
    for marks, what in _UNREADABLE.items():
        if start.startswith(marks):
            raise InputError(f"this is {what}")
    if _is_mat(start) or start.startswith((_ZIP, _NPY, _OLD_OFFICE)):
        try:
            return _read_binary(file, start, path)
        except InputError:
            raise
        except Exception as error:  # zip, zlib, NumPy and SciPy each fail in many ways of their own
            raise InputError(f"the file is damaged ({error!s:.80}). Save it again") from None

    encoding = textfile.encoding_of(start)
    text = start.decode(encoding, "replace")
    if _is_binary(text):
        raise InputError(f"this is a binary file of an unknown kind, and not text. {_EXPORT}")
    if 2 * len(re.findall(_NMEA, text)) > text.count("\n"):
        raise InputError(
            "these are NMEA sentences. Make a table of the fixes first, as "
            "`gpsbabel -i nmea -f LOG -o unicsv -F fixes.csv` does"
        )
    if opening := re.match(_JSON, text):
        from qnnobs.trainer.logs.containers import jsonfile

        check_bytes(os.fstat(file.fileno()).st_size)
        data = file.read()
        blanks = "\n" * opening[1].count("\n")  # so that line numbers stand
        if table := jsonfile.read(blanks + data.decode(encoding, "replace")[opening.end(1) :]):
            return table
        file = io.BytesIO(data)
    return textfile.read(file, start)


def _read_binary(file: BinaryIO, start: bytes, path: str) -> Table:
    import zipfile  # these imports would slow every text log's start-up

    from qnnobs.trainer.logs.containers import arrayfile, workbook

    if start.startswith(_ZIP):
        names = {name.casefold() for name in zipfile.ZipFile(file).namelist()}
        is_book = names & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
        return workbook.read(path) if is_book else arrayfile.read_npz(file)
    if start.startswith(_OLD_OFFICE):
        return workbook.read(path)
    return arrayfile.read_npy(file) if start.startswith(_NPY) else arrayfile.read_mat(file, path)


def _is_mat(start: bytes) -> bool:
    if start.startswith(b"MATLAB 7.3") or (
        start[126:128] in (b"IM", b"MI") and 0 in start[124:126]
    ):
        return True
    for order in "<>":  # v4 has no mark, but opens with its first matrix's type, shape and name
        kind, _, _, imaginary, length = struct.unpack_from(f"{order}5I", start.ljust(20))
        if kind < 1053 and imaginary < 2 and re.fullmatch(rb"[\w .]+\0", start[20 : 20 + length]):
            return True
    return False


def _is_binary(text: str) -> bool:
    """Whether most of it is in lines full of control codes. A capture may have a few such lines."""
    codes = re.compile(r"[\0-\x08\x0e-\x1a\x1c-\x1f]")
    if not codes.search(text):
        return False
    lines = [line.strip("\0") for line in re.split(r"[\r\n]", text)]
    noise = sum(len(line) for line in lines if len(codes.findall(line)) > max(2, len(line) / 30))
    return noise * 3 > 2 * sum(map(len, lines))
