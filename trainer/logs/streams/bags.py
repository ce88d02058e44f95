"""The undecoded messages in ROS's containers: a ROS 1 bag, MCAP, SQLite, or a folder of those."""

import io
import os
import re
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO

import zstandard
from mcap.reader import NonSeekingReader
from rosbags.rosbag1 import reader as ros1

from qnnobs.runtime.common.errors import InputError

Topic = tuple[str, str, str, bytes]  # its name, and its type's name, encoding and definition
Packets = Iterator[tuple[Topic, int, bytes]]  # with the recorder's time in nanoseconds
ZSTD = b"(\xb5/\xfd"


def packets(path: Path, wants: Callable[[str], bool]) -> Packets:
    """At least those of the wanted topics, with no index or metadata.yaml: a crash leaves none."""
    if path.is_dir():
        files = [f for f in path.iterdir() if re.search(r"\.(db3|mcap)(\.zstd)?$", f.name)]
        if not files:
            raise InputError("this folder is no ROS 2 bag, as it has no .db3 or .mcap. Name a file")
        for part in sorted(files, key=lambda f: (len(f.name.split(".")[0]), f.name)):
            if part.with_suffix("") not in files:  # as when it was unpacked to be played
                yield from packets(part, wants)
        return
    with path.open("rb") as file:
        if file.peek().startswith(ZSTD):
            with TemporaryDirectory() as folder:
                with Path(folder, "bag").open("wb") as unpacked:
                    zstandard.ZstdDecompressor().copy_stream(file, unpacked)
                yield from packets(Path(folder, "bag"), wants)
        elif file.peek().startswith(b"SQLite"):
            yield from _sqlite(path, wants)
        elif file.peek().startswith(b"#ROSBAG"):
            file.readline()
            yield from _ros1(file, {})
        else:
            reader = NonSeekingReader(file, validate_crcs=True)
            for schema, channel, message in reader.iter_messages(log_time_order=False):
                kind, definition = (schema.name, schema.data) if schema else ("unnamed", b"")
                topic = (channel.topic, kind, channel.message_encoding, definition)
                yield topic, message.log_time, message.data


def _sqlite(path: Path, wants: Callable[[str], bool]) -> Packets:
    # A crash leaves the newest messages in a file beside it, which "immutable" would not read.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as bag:
        bag.execute("PRAGMA writable_schema = ON")  # or a file that is too short is refused whole
        size, (page,) = path.stat().st_size, bag.execute("PRAGMA page_size").fetchone()
        if size % page:  # SQLite would fill the torn page with zeros, and give those as readings
            with TemporaryDirectory() as folder:
                os.truncate(whole := shutil.copyfile(path, Path(folder, "bag")), size - size % page)
                yield from _sqlite(whole, wants)
            raise EOFError
        tables, texts = {name for (name,) in bag.execute("SELECT name FROM sqlite_master")}, {}
        if tables and "topics" not in tables:
            raise InputError("this SQLite database is no ROS 2 bag. Export the signals as CSV")
        if "message_definitions" in tables:
            query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
            texts = dict(bag.execute(query))
        rows = bag.execute("SELECT id, name, type, serialization_format FROM topics")
        topics = {row[0]: (*row[1:], texts.get(row[2], "").encode()) for row in rows}
        wanted = ",".join(str(int(number)) for number in topics if wants(topics[number][0]))
        query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({wanted})"
        for number, time, data in bag.execute(query):
            yield topics[number], time, data


def _ros1(file: BinaryIO, topics: dict[bytes, Topic]) -> Packets:
    """With the library's routines for a record, since its reader needs the index."""
    while file.read(1):
        file.seek(-1, io.SEEK_CUR)
        header = ros1.Header.read(file)
        if "topic" in header:
            about = ros1.Header.read(file)
            name, kind = header.get_string("topic"), about.get_string("type")
            topics[header["conn"]] = (name, kind, "ros1", about["message_definition"])
        elif header.get("compression") == b"none":  # a chunk, whose records follow as they are
            ros1.read_uint32(file)
        else:
            data = ros1.read_bytes(file, ros1.read_uint32(file))
            if "compression" in header:
                unpack = ros1.decompressors[header.get_string("compression")]
                yield from _ros1(io.BytesIO(unpack(data)), topics)
            elif "time" in header:
                yield topics[header["conn"]], header.get_time("time"), data
