"""Writers of robots' logs. Each library is imported where it is used, since it may be absent."""

import struct

import numpy as np

from qnnobs import Model
from qnnobs.trainer.logs.loading import load_all

START = 1_760_000_000
READING = "std_msgs/Header header\nfloat64 x\nfloat32[] more\nuint8 CONSTANT=3"
TIME = np.arange(500) / 50
U, Y = np.random.default_rng(0).normal(size=(2, 500)).astype(np.float32).astype(float)


def load(path, u, y, dt=0.1, **changes):
    model = Model([[0.9]], [[1]], [[1]], dt=dt, states=["x"], inputs=["u"], outputs=["y"])
    model = model.replace(**{"columns": {"u": u, "y": y}} | changes)
    return load_all(path, model, references="optional")[0]


def usual():
    """(topic, the recorder's time, the stamp, x): U at 50 Hz and Y at 1 Hz, both recorded late."""
    rows = [("/u", t + 0.013, t, x) for t, x in zip(TIME, U, strict=True)]
    rows += [("/y", t + 0.27, t, x) for t, x in zip(TIME[::50], Y[::50], strict=True)]
    return sorted(((n, START + t, START + own, x) for n, t, own, x in rows), key=lambda r: r[1])


def store_of(ros1=False):
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    if "lab/msg/Reading" not in store.types:
        store.register(get_types_from_msg(READING, "lab/msg/Reading"))
    return store


def header(store, stamp, ros1=False):
    time = store.types["builtin_interfaces/msg/Time"](*divmod(round(stamp * 1e6) * 1000, 10**9))
    return store.types["std_msgs/msg/Header"](*[0] * ros1, time, "")


def bag(path, rows=None, storage="MCAP", compression=None):
    """`storage` is also "SQLITE3" or "ROS1". In place of x, a row may have a whole message."""
    from rosbags import rosbag1, rosbag2

    ros1 = storage == "ROS1"
    store, links = store_of(ros1), {}
    if ros1:
        writer = rosbag1.Writer(path)
        writer.chunk_threshold = 2000
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
        if compression:
            mode = rosbag2.CompressionMode[compression]
            writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
    with writer:
        for topic, time, stamp, x in rows or usual():
            if isinstance(x, int | float):
                more = np.array([1, x], np.float32)
                x = store.types["lab/msg/Reading"](header(store, stamp, ros1), x, more)
            if topic not in links:
                links[topic] = writer.add_connection(topic, x.__msgtype__, typestore=store)
            data = (store.serialize_ros1 if ros1 else store.serialize_cdr)(x, x.__msgtype__)
            writer.write(links[topic], round(time * 1e6) * 1000, data)
    return path


def mcap(path):
    """In small chunks, with no ROS profile, and beside two topics that are not ROS's."""
    from mcap.writer import Writer

    store = store_of()
    with path.open("wb") as file:
        writer = Writer(file, chunk_size=2000)
        writer.start()
        text = store.generate_msgdef("lab/msg/Reading", ros_version=2)[0]
        schema = writer.register_schema("lab/msg/Reading", "ros2msg", text.encode())
        channels = {topic: writer.register_channel(topic, "cdr", schema) for topic in ("/u", "/y")}
        for encoding in ("json", "protobuf"):
            schema = writer.register_schema("lab.Pose", encoding, b"\xff\x00")
            writer.add_message(
                writer.register_channel(f"/{encoding}", encoding, schema), 1, b"{}", 1
            )
        for topic, time, stamp, x in usual():
            message = store.types["lab/msg/Reading"](header(store, stamp), x, np.zeros(0, "f"))
            data = bytes(store.serialize_cdr(message, "lab/msg/Reading"))
            writer.add_message(channels[topic], round(time * 1e9), data, 0)
        writer.finish()
    return path


def ulog(path, more=0):
    """Two instances of "imu", a "gps" that is published 0.27 s late, and `more` topics."""

    def record(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    extra = [f"topic_{i}" for i in range(more)]
    formats = ["imu:uint64_t timestamp;float[2] rate;"]
    formats += ["gps:uint64_t timestamp;uint64_t timestamp_sample;float x;"]
    formats += [f"{name}:uint64_t timestamp;float[9] x;" for name in extra]
    data = b"ULog\x01\x12\x35\x01" + bytes(8) + b"".join(record("F", f.encode()) for f in formats)
    for number, name in enumerate(["imu", "imu", "gps", *extra]):
        data += record("A", struct.pack("<BH", number == 1, number) + name.encode())
    data += b"".join(record("D", struct.pack("<HQ", 3 + i, 1) + bytes(36)) for i in range(more))
    for k in range(500):
        now = 10**6 + 20_000 * k
        data += record("D", struct.pack("<HQff", 0, now, 7, U[k]))
        data += record("D", struct.pack("<HQff", 1, now + 9, 7, -U[k]))
        if k % 50 == 0:
            data += record("D", struct.pack("<HQQf", 2, now + 270_000, now, Y[k]))
    path.write_bytes(data)
    return path


def dataflash(path, text=False, declared=True):
    """Two IMUs in one type of message, and a barometer."""
    kinds = {
        "FMT": (128, "BBnNZ", "<BB4s16s64s", "Type,Length,Name,Format,Columns"),
        "FMTU": (1, "QBNN", "<QB16s16s", "TimeUS,FmtType,UnitIds,MultIds"),
        "IMU": (2, "QBf", "<QBf", f"TimeUS,{'Which' if declared else 'I'},GyrX"),
        "BARO": (3, "Qf", "<Qf", "TimeUS,Alt"),
    }
    rows = [
        ("FMT", number, 3 + struct.calcsize(layout), name, letters, fields)
        for name, (number, letters, layout, fields) in kinds.items()
    ]
    rows += [("FMTU", 10**6, 2, "s#E", "F-0")] * declared
    for k in range(500):
        now = 10**6 + 20_000 * k
        rows += [("IMU", now, 0, U[k]), ("IMU", now + 9, 1, -U[k])]
        rows += [("BARO", now, Y[k])] * (k % 50 == 0)

    def packed(name, *values):
        values = (value.encode() if isinstance(value, str) else value for value in values)
        return b"\xa3\x95" + bytes([kinds[name][0]]) + struct.pack(kinds[name][2], *values)

    def line(*cells):
        return f"{', '.join(map(str, cells))}\r\n".encode()

    path.write_bytes(b"".join((line if text else packed)(*row) for row in rows))
    return path


def wpilog(path):
    """With an array, a switch that changes twice, a struct, and a record of no known entry."""

    def record(entry, time, payload):
        return struct.pack("<BBBI", 0x30, entry, len(payload), round(1e6 * (1 + time))) + payload

    data = b"WPILOG\x00\x01" + bytes(4)
    entries = {"/u": "double[]", "/y": "double", "/on": "boolean", "/pose": "struct:Pose2d"}
    for entry, texts in enumerate(entries.items(), 1):
        texts = b"".join(struct.pack("<I", len(text)) + text.encode() for text in (*texts, ""))
        data += record(0, 0, struct.pack("<BI", 0, entry) + texts)
    data += record(9, 0, bytes(8)) + record(4, 0, bytes(24))
    for k, time in enumerate(TIME):
        data += record(1, time, struct.pack("<dd", 7, U[k]))
        data += record(2, time, struct.pack("<d", Y[k])) * (k % 50 == 0)
        data += record(3, time, bytes([k == 5])) * (k in (0, 5, 400))
    path.write_bytes(data)
    return path


def tdms(path, start="2025-01-01T00:00:01"):
    """U is stored halved, with a scaling. The slow channel starts a second earlier."""
    from nptdms import ChannelObject, TdmsWriter

    start = np.datetime64(start)
    quick = {"wf_increment": 0.02, "wf_start_offset": 0.0, "wf_start_time": start}
    quick |= {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Linear"}
    quick |= {"NI_Scale[0]_Linear_Slope": 2.0, "NI_Scale[0]_Linear_Y_Intercept": 0.0}
    slow = {"wf_increment": 1.0, "wf_start_time": start - np.timedelta64(1, "s")}
    with TdmsWriter(path) as writer:
        writer.write_segment([ChannelObject("slow", "y", np.r_[9, Y[::50]], slow)])
        writer.write_segment([ChannelObject("quick", "u", U / 2, quick)])
    return path


def mdf(path, unfinished=False):
    """Two groups with a name in common, a conversion, and a reading that is marked invalid."""
    from asammdf import MDF, Signal

    slow, values = np.insert(TIME[::50], 1, 0.5), np.insert(Y[::50], 1, 99)
    with MDF() as file:
        file.append([Signal(U / 2, TIME, name="speed", conversion={"a": 2.0, "b": 0.0})])
        file.append([Signal(values, slow, name="speed", invalidation_bits=values == 99)])
        saved = file.save(path.with_suffix(".mf4"))

    # A logger writes its data last, where asammdf writes them first.
    data = bytearray(saved.read_bytes())
    with MDF(saved) as file:
        group = file.groups[0].data_group
    records = data[group.data_block_addr + 24 :][: 500 * 16]
    struct.pack_into("<Q", data, group.address + 40, len(data))
    if unfinished:  # so neither the counts nor the last block's length were written
        data[:8], data[60] = b"UnFinMF ", 5
        data += struct.pack("<8sQQ", b"##DT", 24, 0) + records
    else:  # a list of ten blocks
        links = [len(data) + 128 + 824 * i for i in range(10)]
        data += struct.pack("<8s13QIIQ", b"##DL", 128, 11, 0, *links, 1, 10, 800)
        for start in range(0, 8000, 800):
            data += struct.pack("<8sQQ", b"##DT", 824, 0) + records[start : start + 800]
    path.write_bytes(data)
    return path
