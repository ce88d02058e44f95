"""Each format of robots and vehicles, through its own library."""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from functools import partial

import numpy as np
import pytest

from qnnobs import InputError, QnnobsWarning
from qnnobs.trainer.logs.description import describe
from qnnobs.trainer.logs.merging import merge
from qnnobs.trainer.logs.streams.reading import read_log
from tests.trainer.logs import recorders
from tests.trainer.logs.recorders import START, TIME, U, Y, bag, load

pytestmark = [
    pytest.mark.usefixtures("readers"),
    pytest.mark.filterwarnings("error::qnnobs.QnnobsWarning"),
]
TOPICS = ("/u.x", "/y.x")


def bare(path, storage):
    return next(bag(path, storage=storage).glob(f"{path.name}.*")).rename(path.with_name("bare"))


def split(path):
    """Eleven files, whose names do not sort as text, with no metadata.yaml."""
    path.mkdir()
    for i, rows in enumerate(np.array_split(np.array(recorders.usual(), object), 11)):
        part = bag(path.with_name(f"bag_{i}"), rows.tolist())
        shutil.copy(part / f"bag_{i}.mcap", path)
    return path


FILES = {
    "ROS 1": (partial(bag, storage="ROS1"), *TOPICS),
    "ROS 1, lz4": (partial(bag, storage="ROS1", compression="LZ4"), *TOPICS),
    "db3": (partial(bare, storage="SQLITE3"), *TOPICS),
    "MCAP": (recorders.mcap, *TOPICS),
    "PX4": (recorders.ulog, "imu.rate[1]", "gps.x"),
    "ArduPilot": (recorders.dataflash, "IMU.GyrX", "BARO.Alt"),
    "ArduPilot's text": (partial(recorders.dataflash, text=True), "IMU[0].GyrX", "baro.alt"),
    "ArduPilot, undeclared": (partial(recorders.dataflash, declared=False), "IMU.GyrX", "BARO.Alt"),
    "WPILOG": (recorders.wpilog, "/u[1]", "/y"),
    "TDMS": (recorders.tdms, "quick.u", "slow.y"),
    "MDF": (recorders.mdf, "speed", "speed[1]"),
}
OTHERS = {
    "a folder": (bag, "/u.more[1]", "/y.x"),
    "compressed files": (partial(bag, storage="SQLITE3", compression="FILE"), *TOPICS),
    "compressed messages": (partial(bag, storage="SQLITE3", compression="MESSAGE"), *TOPICS),
    "split": (split, *TOPICS),
}


def assert_as_written(log, rows):
    np.testing.assert_allclose(log.u[:rows, 0], U.reshape(-1, 5).mean(axis=1)[:rows], atol=1e-5)
    np.testing.assert_array_equal(log.y[:rows:10, 0], Y[: 5 * rows : 50])
    assert np.isfinite(log.y[:rows]).sum() == rows / 10


@pytest.mark.parametrize("name", FILES | OTHERS)
def test_every_format_gives_the_same_rows(tmp_path, name):
    write, u, y = (FILES | OTHERS)[name]
    log = load(write(tmp_path / "log"), u, y)
    assert len(log.y) == 100
    assert_as_written(log, 100)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # asammdf's
@pytest.mark.parametrize("name", FILES)
def test_a_log_that_is_cut_off_gives_what_it_has(tmp_path, capfd, name):
    write, u, y = FILES[name]
    path = write(tmp_path / "log")
    data = path.read_bytes()
    path.write_bytes(data[: int(0.8 * len(data)) | 1])
    with pytest.warns(QnnobsWarning) as caught:
        log = load(path, u, y)
    assert any("cut off" in str(warning.message) for warning in caught)
    assert_as_written(log, 40)
    assert capfd.readouterr() == ("", "")


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", FILES)
def test_a_stump_gets_one_error(tmp_path, cli, name):
    path = FILES[name][0](tmp_path / "log")
    path.write_bytes(path.read_bytes()[:24])
    done = cli("inspect", path, "--json")
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1), done.err
    assert "cut off" in done.err


@pytest.mark.parametrize(
    ("name", "second"), [("PX4", "imu[1].rate[1]"), ("ArduPilot", "IMU[1].GyrX")]
)
def test_a_second_instance_is_a_stream_of_its_own(tmp_path, name, second):
    log = read_log(FILES[name][0](tmp_path / "log"), [second])
    assert list(log.columns) == [second]
    np.testing.assert_array_equal(log.columns[second].values, -U)


def test_only_what_is_asked_for_is_decoded(tmp_path):
    path = recorders.mcap(tmp_path / "log")
    log = read_log(path, ["/u.x"])
    assert (list(log.columns), log.unusable) == (["/u.x"], {})
    facts = describe(path)
    assert [stream["name"] for stream in facts["streams"]] == ["/u", "/y"]
    assert not [column for column in facts["columns"] if "CONSTANT" in column["name"]]
    assert "'/json': cannot decode lab.Pose (json)" in facts["notes"][0]
    with pytest.raises(InputError, match=r"cannot decode lab.Pose \(protobuf\). Export"):
        load(path, "/u.x", "/protobuf.x")
    with pytest.raises(InputError, match=r"no numbers for '/y.mroe'. The nearest .* '/y.more'"):
        load(path, "/u.x", "/y.mroe")


def test_an_old_bag_lacks_only_its_custom_types(tmp_path):
    number = recorders.store_of().types["std_msgs/msg/Float64"](2.5)
    path = bag(tmp_path / "log", [("/own", 1, 1, 0.0), ("/usual", 1, 0, number)], "SQLITE3")
    with closing(sqlite3.connect(path / "log.db3")) as database:
        database.execute("DROP TABLE message_definitions")
    log = read_log(path)
    assert log.columns["/usual.data"].values.tolist() == [2.5]
    assert "lab/msg/Reading" in log.remarks()[0]


@pytest.mark.parametrize("name", ["db3", "PX4"])
def test_wherever_the_cut_falls_no_reading_is_made_up(tmp_path, name):
    write, column, _ = FILES[name]
    data, unnoticed = (path := write(tmp_path / "log")).read_bytes(), 0
    for size in range(len(data) // 2, len(data) // 2 + 21 * 190, 190):
        path.write_bytes(data[:size])
        log = read_log(path, [column])
        values = log.columns[column].values
        np.testing.assert_array_equal(values, U[: len(values)])
        assert len(log.remarks()) < 2
        unnoticed += not log.remarks()
    assert unnoticed < 3  # a cut between two messages leaves no trace


def test_a_crashed_recorders_journal_is_read(tmp_path):
    path = bag(tmp_path / "log", storage="SQLITE3")
    with closing(sqlite3.connect(path / "log.db3")) as database:
        database.executescript("PRAGMA journal_mode = WAL; UPDATE topics SET name = name || '2'")
        crashed = shutil.copytree(path, tmp_path / "crashed")
    assert_as_written(load(crashed, "/u2.x", "/y2.x"), 100)


def test_frames_and_joints_that_share_a_topic_are_kept_apart(tmp_path):
    store, rows = recorders.store_of(), []

    def new(kind, *fields):
        return store.types[kind.replace("/", "/msg/")](*fields)

    for k, name in enumerate(["arm", "leg"] * 3):
        head, none = recorders.header(store, 1 + k), np.zeros(0)
        shift, turn = (
            new("geometry_msgs/Vector3", k, 0, 0),
            new("geometry_msgs/Quaternion", 0, 0, 0, 1),
        )
        frame = new(
            "geometry_msgs/TransformStamped",
            head,
            name,
            new("geometry_msgs/Transform", shift, turn),
        )
        joint = new("sensor_msgs/JointState", head, [name], np.array([k], float), none, none)
        rows += [("/tf", 1.5 + k, 0, new("tf2_msgs/TFMessage", [frame])), ("/j", 1.5 + k, 0, joint)]
    columns = read_log(bag(tmp_path / "log", rows)).columns
    for name in ("/tf[leg].transform.translation.x", "/j[leg].position[0]"):
        np.testing.assert_array_equal(columns[name], [[2, 4, 6], [1, 3, 5]])
    assert columns["/j.position[0]"].values.tolist() == [0, 2, 4]


def test_stamps_that_are_zero_or_stuck_give_way_to_the_recorders(tmp_path):
    rows = [(name, START + k, stamp, k) for k in range(9) for name, stamp in (("/a", 0), ("/b", 5))]
    log = read_log(bag(tmp_path / "log", rows))
    for name in ("/a.x", "/b.x"):
        np.testing.assert_array_equal(log.columns[name].time, START + np.arange(9))
    assert log.remarks() == ["the stamps of '/b' repeat, so the recorder's time is used"]


def test_unstamped_topics_follow_a_simulations_clock(tmp_path):
    """It runs at half speed, and its first stamp is zero."""
    rows = [(n, START + 2 * k, k * (n == "/odom"), k) for k in range(9) for n in ("/cmd", "/odom")]
    log = read_log(bag(tmp_path / "log", rows))
    np.testing.assert_allclose(log.columns["/odom.x"], [range(1, 9)] * 2)
    np.testing.assert_allclose(log.columns["/cmd.x"].time[1:], range(1, 9))


def test_a_value_that_is_logged_on_change_lasts(tmp_path):
    path, on = recorders.wpilog(tmp_path / "log"), np.r_[0, np.ones(79), np.zeros(20)]
    np.testing.assert_array_equal(load(path, "/on", "/y").u[:, 0], on[:91])
    np.testing.assert_array_equal(
        merge([path], 0.1, only=["/on", "/u[0]"]).values.T, [[7] * 100, on]
    )
    assert describe(path)["notes"] == [
        "'/pose': its type is struct:Pose2d. Log its numbers as doubles"
    ]


def test_tdms_with_no_waveform_times_is_a_table(tmp_path):
    from nptdms import ChannelObject, TdmsWriter

    odd = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Odd"}
    time = ChannelObject("rig", "Time", 1000 * TIME, {"unit_string": "ms"})
    for name, extra, note in (
        ("untimed", [], "no time column"),
        ("timed", [time, ChannelObject("rig", "raw", U, odd)], "Unsupported scale type: Odd"),
    ):
        with TdmsWriter(tmp_path / name) as writer:
            writer.write_segment(
                [ChannelObject("rig", "u", U), ChannelObject("rig", "y", Y), *extra]
            )
        with pytest.warns(QnnobsWarning, match=note):
            log = load(tmp_path / name, "rig.u", "rig.y", dt=0.02)
        np.testing.assert_allclose([log.time, log.u[:, 0], log.y[:, 0]], [TIME, U, Y])
    assert describe(tmp_path / "timed")["dt"] == 0.02


def test_tdms_whose_start_was_never_set(tmp_path):
    log = read_log(recorders.tdms(tmp_path / "log", start="1904-01-01T00:00:01"))
    np.testing.assert_allclose(log.columns["quick.u"], [TIME, U])


def test_ardupilots_text_may_follow_a_banner(tmp_path):
    path = recorders.dataflash(tmp_path / "log", text=True)
    path.write_bytes(b"1\r\n\r\nArduCopter V3.2\r\nFree RAM: 1044\r\n" + path.read_bytes())
    assert_as_written(load(path, "IMU.GyrX", "BARO.Alt"), 100)


def test_a_type_that_is_defined_in_idl(tmp_path):
    path = bag(
        tmp_path / "log",
        [("/a", 1, 0, recorders.store_of().types["std_msgs/msg/Float64"](2.5))],
        "SQLITE3",
    )
    text = "module std_msgs { module msg { struct Float64 { double renamed; }; }; };"
    with closing(sqlite3.connect(path / "log.db3")) as database, database:
        query = "UPDATE message_definitions SET encoded_message_definition = ?"
        database.execute(query, [f"{'=' * 80}\nIDL: std_msgs/msg/Float64\n{text}"])
    assert read_log(path).columns["/a.renamed"].values.tolist() == [2.5]


def test_an_mdf_file_that_was_never_finished(tmp_path):
    path = recorders.mdf(tmp_path / "log", unfinished=True)
    path.write_bytes(path.read_bytes()[:-3995])
    before = path.read_bytes()
    with pytest.warns(QnnobsWarning, match="cut off"):
        np.testing.assert_array_equal(merge([path], 0.02, only=["speed"]).values[:, 0], U[:250])
    assert path.read_bytes() == before


def test_raw_can_needs_a_dbc_file(tmp_path):
    from asammdf import MDF, Signal

    frames = np.zeros(500, [("CAN_DataFrame.ID", "u4"), ("CAN_DataFrame.DataBytes", "(8,)u1")])
    with MDF() as file:
        file.append([Signal(frames, TIME, name="CAN_DataFrame")])
        path = file.save(tmp_path / "log.mf4")
    for attempt in (describe, partial(load, u="throttle", y="speed")):
        with pytest.raises(InputError, match=r"raw bus frames.*DBC file"):
            attempt(path)


def test_parquet_with_dates_nulls_and_nests(tmp_path):
    import pyarrow as pa
    from pyarrow import parquet

    slow = np.where(np.arange(500) % 50, np.nan, Y)
    columns = {
        "when": pa.array(START * 10**9 + 20_000_000 * np.arange(500), pa.timestamp("ns", "UTC")),
        "imu": [{"rate": [7.0, u], "ok": True} for u in U],
        "gps": [None if np.isnan(y) else {"at": [y]} for y in slow],
    }
    parquet.write_table(pa.table(columns), path := tmp_path / "log")
    log = load(path, "imu.rate[1]", "gps.at[0]", dt=0.02)
    np.testing.assert_allclose(
        [log.time - START, log.u[:, 0], log.y[:, 0]], [TIME, U, slow], atol=1e-6
    )
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="Parquet file is empty, cut off"):
        describe(path)


def test_inspect_gives_a_line_to_each_of_70_topics(tmp_path, cli):
    path = recorders.ulog(tmp_path / "log", more=67)
    lines = cli("inspect", path).out.splitlines()
    assert len(lines) == 73 and max(map(len, lines)) < 80
    assert [line.split() for line in lines[1:3]] == [["gps", "10", "1"], ["imu", "500", "50"]]
    facts = json.loads(cli("inspect", path, "--json").out)
    assert "topic_66.x[8]" in [column["name"] for column in facts["columns"]]
    (tmp_path / "plain.csv").write_text("time,a\n0,1\n1,2\n")
    assert facts.keys() == {*describe(tmp_path / "plain.csv"), "streams"}


def test_names_stay_text(tmp_path, cli):
    path = bag(tmp_path / "log", [("=\x1b[2J", k, k, k) for k in range(1, 9)])
    assert "\x1b" not in cli("inspect", path).out
    cli("merge", path, "--dt", 1, "--column", "=\x1b[2J.x", "--out", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().startswith("time (s),'=\\x1b[2J.x\n")


def test_merge_keeps_the_columns_named(tmp_path, cli):
    path, other, out = bag(tmp_path / "log"), tmp_path / "other.csv", tmp_path / "out.csv"
    rows = np.column_stack([START + TIME, U, Y])
    np.savetxt(other, rows, "%.17g", ",", header="time,a (V),b", comments="")
    command = ("merge", path, other, "--dt", 0.02, "--out", out, "--column", "/y.x")
    done = cli(*command, "--column", "/u.x", "--column", "a", "--sparse", "/y.x", "--json")
    assert (json.loads(done.out)["columns"], done.err) == (
        ["time (s)", "/u.x", "/y.x", "a (V)"],
        "",
    )
    time, u, y, a = np.genfromtxt(out, delimiter=",", skip_header=1).T
    np.testing.assert_allclose([time, u, a], [TIME, U, U], atol=1e-6)
    np.testing.assert_array_equal(y[np.isfinite(y)], Y[::50])
    assert "no --column is in" in cli(*command).err
    assert "'c' is in no log" in cli(*command, "--column", "c").err


def test_a_folder_or_database_that_is_no_bag(tmp_path):
    with closing(sqlite3.connect(tmp_path / "other")) as database:
        database.execute("CREATE TABLE readings (x)")
    for path in (tmp_path, tmp_path / "other"):
        with pytest.raises(InputError, match="is no ROS 2 bag"):
            describe(path)


def test_without_the_extra_the_error_has_the_command(tmp_path, cli, monkeypatch):
    monkeypatch.delitem(sys.modules, "qnnobs.trainer.logs.streams.px4", raising=False)
    monkeypatch.setitem(sys.modules, "pyulog", None)
    done = cli("inspect", recorders.ulog(tmp_path / "log"))
    assert done.code == 2 and "needs pyulog" in done.err
    assert done.err.endswith(f'{sys.executable} -m pip install "qnnobs[logs]"\n')


@pytest.mark.parametrize(
    ("file", "column", "count", "first", "step"),
    [
        ("rosbag2_test_0.db3", "/battery.voltage", 1565, 0.922999, 0.04),
        ("nav2_turtlebot.mcap", "/odom.twist.twist.linear.x", 2639, 0, 0.036),
        ("sample_log_small.ulg", "sensor_combined.gyro_rad[0]", 1298, 0.00296838, 0.004888),
        ("test.BIN", "ATT.Roll", 24, -7.18, 0.0402),
        ("frc.wpilog", "/Pose/RobotPoseX", 25082, 3.18288e-5, 0.02),
        ("big_endian.tdms", "Measured Data.Amplitude sweep", 3500, 0, 0.001),
    ],
)
def test_other_peoples_logs(shared, file, column, count, first, step):
    if not (path := shared / "robot-logs" / file).exists():
        pytest.skip("../shared has no robot-logs")
    time, values = read_log(path, [column]).columns[column]
    assert (len(values), values[0]) == (count, pytest.approx(first, rel=1e-5))
    assert np.median(np.diff(time)) == pytest.approx(step, rel=2e-3)
