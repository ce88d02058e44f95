"""Reading small text files, and writing files whole or not at all."""

import codecs
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from qnnobs.runtime.common.arrays import Array
from qnnobs.runtime.common.errors import InputError, RunError
from qnnobs.runtime.common.text import csv_header, csv_row

FilePath = str | os.PathLike[str]


def read_text(path: FilePath, kind: str, max_bytes: int) -> str:
    """Read a small file in UTF-8, UTF-16 or Windows-1252, with any line end."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read the {kind}: {error.strerror}. Check the path") from None
    if len(data) > max_bytes:
        raise InputError(f"a {kind} is at most {max_bytes >> 20} MiB. Is this the right file?")
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if utf16 else ("utf-8-sig", "cp1252"):
        with suppress(UnicodeDecodeError):
            text = data.decode(encoding)
            if "\0" not in text:
                return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"this is not a text file. Save the {kind} as UTF-8")


def check_outputs(outputs: Iterable[FilePath | None], inputs: Iterable[FilePath | None]) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace an input."""
    taken = [Path(path) for path in inputs if path is not None]
    for output in (Path(path) for path in outputs if path is not None):
        try:
            if any(_same_file(output, other) for other in taken):
                raise InputError(f"{output} is already used by this command. Write to another file")
            if output.is_dir():
                raise InputError(f"{output} is a folder. Give a file name")
            if not output.parent.is_dir():
                raise InputError(f"{output}: the folder {output.parent} is absent. Create it first")
        except OSError as error:
            raise InputError(f"{output}: {error.strerror}. Choose another path") from None
        taken.append(output)


def _same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


@contextmanager
def atomic_writer(path: FilePath) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is complete."""
    target = Path(path)
    try:
        if target.exists() and not target.is_file():  # /dev/stdout or a pipe: nothing to replace
            with target.open("wb") as file:
                yield file
            return
        target = target.resolve()
        draft = target.with_name(f".qnnobs-{os.urandom(6).hex()}.part")
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror}. Check the folder, permissions and free space"
        ) from None


def write_bytes(path: FilePath, data: bytes) -> None:
    with atomic_writer(path) as file:
        file.write(data)


def write_text(path: FilePath, text: str) -> None:
    write_bytes(path, text.encode())


def write_csv(path: FilePath, names: Iterable[str], times: Array, rows: Array) -> None:
    """Write times (N,) beside rows (N, columns)."""
    with atomic_writer(path) as file:
        file.write(csv_header(names).encode())
        for start in range(0, len(rows), 10_000):
            block = slice(start, start + 10_000)
            file.write("".join(map(csv_row, times[block].tolist(), rows[block].tolist())).encode())


def make_folder(path: FilePath) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {path}: {error.strerror}. Choose another folder") from None
    return Path(path)
