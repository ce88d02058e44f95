"""Write a simulated rover's drive as a ROS 2 bag. It needs the extra `logs`.

    python examples/make_bag.py FOLDER [SEED]

/odom has its speeds at 50 Hz, /fix its position at 1 Hz with 0.8 m of noise, and /truth the same
at 10 Hz with none. Each message reaches the recorder a little late.
"""

import sys

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore
from scipy.signal import lfilter

START = 1_760_000_000  # seconds since 1970
COLUMNS = {
    "v": "/odom.twist.linear.x",
    "w": "/odom.twist.angular.z",
    "gps_x": "/fix.point.x",
    "gps_y": "/fix.point.y",
}


def drive(seed, seconds):
    """At 50 Hz: the measured speeds (N, 2), a fix (N, 2), and the true position (N, 2)."""
    rng, rows = np.random.default_rng(seed), 50 * seconds
    smooth = lfilter([1], np.poly([0.993, 0.993]), rng.normal(size=(2, rows)))
    v, w = [[1], [0]] + [[0.2], [0.15]] * smooth / smooth.std(axis=1, keepdims=True)
    heading = rng.uniform(-np.pi, np.pi) + 0.02 * (np.cumsum(w) - w / 2)
    place = lfilter([0, 0.02], [1, -1], v * [np.cos(heading), np.sin(heading)]).T
    return rng.normal(np.column_stack([v, w]), [0.1, 0.06]), rng.normal(place, 0.8), place


def write(path, seed=0, seconds=120, storage="mcap"):
    store = get_typestore(Stores.ROS2_JAZZY)

    def new(kind, *fields):
        return store.types[kind.replace("/", "/msg/")](*fields)

    def twist(header, v, w):
        linear, angular = (new("geometry_msgs/Vector3", *xyz) for xyz in ((v, 0, 0), (0, 0, w)))
        return new(
            "geometry_msgs/TwistStamped", header, new("geometry_msgs/Twist", linear, angular)
        )

    def point(header, x, y):
        return new("geometry_msgs/PointStamped", header, new("geometry_msgs/Point", x, y, 0))

    speeds, fixes, truth = drive(seed, seconds)
    topics = {"/odom": (1, twist, speeds), "/fix": (50, point, fixes), "/truth": (5, point, truth)}
    delays, links = np.random.default_rng(seed).integers(10**6, 15 * 10**6, len(speeds)), {}
    with Writer(path, version=9, storage_plugin=StoragePlugin[storage.upper()]) as bag:
        for k, delay in enumerate(delays.tolist()):
            now = START * 10**9 + k * 20_000_000
            header = new("std_msgs/Header", new("builtin_interfaces/Time", *divmod(now, 10**9)), "")
            for topic, (every, make, values) in topics.items():
                if k % every == 0:
                    message = make(header, *values[k])
                    kind = message.__msgtype__
                    if topic not in links:
                        links[topic] = bag.add_connection(topic, kind, typestore=store)
                    bag.write(links[topic], now + delay, store.serialize_cdr(message, kind))


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        raise SystemExit(__doc__)
    write(sys.argv[1], *map(int, sys.argv[2:]))
