"""Logs that are not one plain table with a sample to a row."""

import json

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from qnnobs import InputError
from tests.trainer.logs.forms import ROWS, assert_is_the_log, csv, facts, lines, read

STAMP = "2026-03-04 10:20:{t:09.6f}"
BOOT = "mode:DIO, clock div:1\nclk_drv:0x00,q_drv:0x00,d_drv:0x00"
SETTINGS = ['"Record Length",30,"Points"', "Source,CH1,", ",,", "Vertical Units,V,", "Scale,2e-1,"]


def with_events(event, header="time,torque,gyro,gate", row="{t},{u},{y},"):
    text = lines(row)
    for k in (20, 5):
        text.insert(k + 1, event.format(k / 10 + 0.06))
    return "\n".join([header, *text, ""])


def beside(left, right):
    left, right = left.splitlines(), right.splitlines()
    blanks = ["," * text[0].count(",") for text in (left, right)]
    rows = range(max(len(left), len(right)))
    return "".join(f"{(left[i:] or blanks[:1])[0]},{(right[i:] or blanks[1:])[0]}\n" for i in rows)


def slow_run(header, rows):
    return header + "\n" + "".join(f"{k / 2},{k % 3},{k % 5}\n" for k in range(rows))


TIMED = {
    "a signal on each row": csv(row="{t},{u},\n{t},,{y}"),
    "a signal on each row, a little apart": csv(row="{t},{u},\n{t}01,,{y}"),
    "a signal on each row, half a step apart": csv(row="{t},{u},\n{t}5,,{y}"),
    "a signal on each numbered row": csv("seq,time,torque,gyro", "{k}0,{t},{u},\n{k}1,{t},,{y}"),
    "one signal after the other": csv(row="{t},{u},") + "\n".join(lines("{t},,{y}")),
    "time, name, value": csv("time,name,value", "{t},torque,{u}\n{t},gyro,{y}"),
    "time, sensor, columns": csv("time,kind,torque,gyro", "{t},motor,{u},\n{t}02,imu,,{y}"),
    "a status that alternates": "time,phase,torque,gyro\n"
    + "".join(line.replace("?", "AB"[k % 2]) for k, line in enumerate(lines("{t},?,{u},{y}\n"))),
    "a word after each sample": csv("time,torque,gyro,on", "{t},{u},,\n{t}02,,{y},\n{t}03,,,true"),
    "a named word after each sample": csv(
        "time,name,value", "{t},torque,{u}\n{t}02,gyro,{y}\n{t}03,on,true"
    ),
    "a summary under the header": csv("time,torque,gyro\nmax,3,4\nmin,-3,-4"),
    "seconds and nanoseconds": "stamp.sec,stamp.nanosec,torque,gyro\n"
    + "".join(f"{k // 10},{k % 10}00000000,{x}\n" for k, x in enumerate(lines("{u},{y}"))),
    "two colons before the milliseconds": "RX Date/Time,torque,gyro\n"
    + "".join(f"2026/03/04/ 10:20:0{x.replace('.', '::', 1)}\n" for x in lines("{t}00,{u},{y}")),
    "events in a column": with_events("{},,,0.3"),
    "events in words": with_events("{},,,door open"),
    "events in a signal's column": with_events("{},reset,", "time,torque,gyro", "{t},{u},{y}"),
    "a longer run beside": beside(csv(), slow_run("time B,torque B,gyro B", 50)),
    "a shorter run beside": beside(csv(), slow_run("t2,a,b", 9)),
    "a time for each channel": csv(
        "X(1),torque,X(2),gyro\nSecond,Volt,Second,Volt", "{t},{u},{t},{y}"
    ),
    "two clocks for the same rows": csv("time,torque,host_ms,gyro", "{t},{u},7{ms:04},{y}"),
    "groups over names": csv("Time (s),Motor,,Sensor,\n,torque,amps,gyro,heat", "{t},{u},1,{y},2"),
    "groups, names and units": csv(
        ",Left,,Right,\ntime,torque,x,gyro,x\nms,Nm,m,rad/s,m", "{ms},{u},1,{y},2"
    ),
    "start and increment": csv(
        "X,torque,gyro,Start,Increment,\nSequence,Volt,Volt,-1.5e+00,1.0e-01", "{k},{u},{y},"
    ),
    "an increment in the header": csv("torque,gyro,t0 = -1.5, tInc = 1e-1,", "{u},{y},,"),
    "a stated rate": csv("Sampling rate: 10 Hz\ntorque,gyro", "{u},{y}"),
    "a stated interval": csv("Sample Interval (ms),100\n\ntorque,gyro", "{u},{y}"),
    "boot text with as many cells": csv(BOOT),
    "esp-idf": csv("I (20) boot: v5.1\nI (90) rig: torque,gyro", "I ({ms}) rig: {u},{y}"),
    "esp-idf with spaces": csv("", "\x1b[0;32mI ({ms}) rig: {u} {y}\x1b[0m"),
    "esp-idf with a status last": csv("", "I ({ms}) rig: {u},{y},ok"),
    "esp-idf labels": csv("", "I ({ms}) rig: torque: {u}, gyro: {y}"),
    "esp-idf, a tag for each signal": csv("", "I ({ms}) torque: {u}\nI ({ms}) gyro: {y}"),
    "tags over the same label": csv("", "I ({ms}) torque: v={u}\nI ({ms}) gyro: v={y}"),
    "another tag's numbers": csv("", "I ({ms}) rig: {u},{y}") + "I (2950) heap: 1024,512\n",
    "arduino-esp32": csv("", "[{ms:6}][I][main.cpp:42] loop(): torque={u} gyro={y}"),
    "zephyr": csv("", "[00:00:{t:06.3f},000] <inf> main: {u}, {y}"),
    "ros": csv("", "[INFO] [17000000{t:012.9f}] [rig]: torque={u} gyro={y}"),
    "kernel": csv("", "[{t:12.6f}] rig: {u},{y}"),
    "python logging": csv("time,torque,gyro", "2026-03-04 10:20:{t:06.3f} - rig - INFO - {u},{y}"),
    "android": csv("", "03-04 10:20:{t:06.3f}  812  930 D Rig: torque={u} gyro={y}"),
    "a stamp and a dash": csv("", STAMP + " - torque: {u}\tgyro: {y}"),
    "a level column under a header": csv("time level torque gyro", STAMP + " INFO {u} {y}"),
    "a bare tag": csv("DATA: time,torque,gyro", "DATA: {t},{u},{y}"),
    "tuples": csv("", "({t}, {u}, {y})"),
    "a label on each line, with the time": csv("", "t:{t}\ntorque:{u}\ngyro:{y}"),
    "a label on each line, and the time last": csv("", "torque = {u}\ngyro = {y}\nt = {t}\n---"),
    "a time on each line": csv("", "t={t} torque={u}\nt={t} gyro={y}"),
    "teleplot with times": csv("", ">torque:{ms}:{u}§Nm|np\n>gyro:{ms}:{y}"),
}


@pytest.mark.parametrize("form", TIMED)
def test_forms_with_a_time(tmp_path, form):
    assert_is_the_log(read(tmp_path, TIMED[form]))
    assert [facts(tmp_path)[key] for key in ("rows", "dt")] == [30, pytest.approx(0.1)]
    with pytest.raises(InputError, match=r"sample time is 0\.1 s"):
        read(tmp_path, TIMED[form], dt=0.5)


def test_a_label_on_each_line_survives_lost_and_extra_lines(tmp_path):
    text = csv("", ">torque:{u}\n>gyro:{y}").split()
    del text[21], text[10]  # the gyro of sample 10, and the torque of sample 5
    text[40:40] = [">error:3"] * 3
    with pytest.warns(match="taken to begin with 'torque'"):
        log = read(tmp_path, "\n".join(text))
    expected = ROWS.copy()
    expected[5, 0], expected[10, 1] = ROWS[4, 0], np.nan
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), expected)


def test_a_capture_that_begins_in_mid_sample_goes_by_its_time_label(tmp_path):
    text = csv("", "t:{t}\ntorque:{u}\ngyro:{y}").split()[2:]
    log = read(tmp_path, "\n".join(text))
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), ROWS[1:])


def test_axes_belong_to_the_sensor_that_opens_their_line(tmp_path):
    row = "Force X: 0.5, Y: {u}, Z: 1 N\nRotation X: 0.1, Y: {y}, Z: 2 rad/s\nHeat: 21 degC\n"
    columns = {"torque": "Force Y", "gyro": "Rotation Y"}
    assert_is_the_log(read(tmp_path, csv("", row), columns=columns))


def test_signals_that_have_numbers_for_names(tmp_path):
    text = csv("time,CAN ID,value", "{t},256,{u}\n{t}02,257,{y}")
    assert_is_the_log(read(tmp_path, text, columns={"torque": "CAN ID 256", "gyro": "CAN ID 257"}))


def test_settings_beside_the_data(tmp_path):
    text = "".join(f"{(SETTINGS[k:] or [',,'])[0]},{x},\n" for k, x in enumerate(lines()))
    assert_is_the_log(read(tmp_path, text, columns={"torque": 5, "gyro": 6}))
    assert facts(tmp_path)["time_column"] == 4
    with pytest.raises(InputError, match=r"positions under|choose another"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("header", "names", "units"),
    [
        ("x-axis,1,2\nsecond,Volt,Volt", ["x-axis", "1", "2"], ["second", "Volt", "Volt"]),
        ("Time (s),Motor,\n,a (V),b", ["Time", "Motor a", "Motor b"], ["s", "V", None]),
        (
            "Type,Marker,Marker\nName,Arm,Leg\nID,1,2\n,Place,Place\nTime (Seconds),X,X",
            ["Time", "Arm X", "Leg X"],
            ["Seconds", None, None],
        ),
        ("rig,2,3\ntime,a,b", ["time", "a", "b"], [None] * 3),
    ],
)
def test_headers_of_two_rows(tmp_path, header, names, units):
    assert_is_the_log(read(tmp_path, csv(header), columns={"torque": names[1], "gyro": names[2]}))
    assert [(c["name"], c["unit"]) for c in facts(tmp_path)["columns"]] == [
        *zip(names, units, strict=True)
    ]


@pytest.mark.parametrize("rows", [9, 30, 50])
def test_a_run_goes_by_its_own_time(tmp_path, rows):
    first, second = (f"Time (s) Run #{n},Torque (N) Run #{n},Gyro (rad/s) Run #{n}" for n in (1, 2))
    text = beside(slow_run(first, rows), csv(second))
    with pytest.raises(InputError, match="several columns fit 'torque'"):
        read(tmp_path, text)
    with pytest.warns(match="column 1 .* looks like a clock"):
        assert_is_the_log(read(tmp_path, text, columns={"torque": 5, "gyro": 6}))
    assert_is_the_log(read(tmp_path, text, columns={"time": 4, "torque": 5, "gyro": 6}))


def test_a_run_beside_a_longer_one_may_lack_a_time(tmp_path):
    text = beside(csv().replace("\n0.5,", "\n,"), slow_run("t2,a,b", 50))
    log = read(tmp_path, text)
    np.testing.assert_array_equal(log.y[log.recorded, 0], np.delete(ROWS[:, 1], 5))


def test_channels_with_their_own_times_are_joined_by_time_and_not_by_row(tmp_path):
    late = "time,gyro\n" + "\n".join(lines("{t},{y}")[4:])
    log = read(tmp_path, beside(csv("time,torque", "{t},{u}"), late))
    np.testing.assert_array_equal(log.y[:, 0], np.r_[[np.nan] * 4, ROWS[4:, 1]])
    with pytest.raises(InputError, match=r"never meet.*merge --align"):
        read(tmp_path, beside(csv("time,torque", "{t},{u}"), late.replace("\n", "\n9")))


def test_sensors_that_take_turns_at_the_models_pace_stay_as_they_are(tmp_path):
    log = read(tmp_path, csv(row="{t},{u},\n{t}5,,{y}"), dt=0.05)
    np.testing.assert_array_equal(log.y[1::2, 0], ROWS[:, 1])
    assert np.isnan(log.y[::2]).all()


def test_streams_at_different_rates_are_resampled_at_their_true_times(tmp_path):
    rows = [(k / 12, "1,") for k in range(120)] + [
        (t, f",{3 * t}") for t in np.arange(100) / 10 + 0.013
    ]
    text = "time,torque,gyro\n" + "".join(f"{t},{cells}\n" for t, cells in sorted(rows))
    log = read(tmp_path, text, resample=True)
    np.testing.assert_allclose(log.y[1:-1, 0], 3 * log.time[1:-1])


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.randoms(use_true_random=True))
def test_a_random_log_in_a_random_shape_reads_back_equal(tmp_path, random):
    rng, pick = np.random.default_rng(random.getrandbits(32)), random.choice
    rows = (rng.normal(size=(random.randint(30, 80), 2)) * pick([1, 1e3])).round(pick([2, 5]))
    restart = pick([len(rows), 20])
    times = 100 * (np.arange(len(rows)) % restart) + pick([0, 700, 86_000])
    skew, name = pick([0, 1, 30]), pick(["time_ms", "Sweep (ms)", "sysTimeMs", "Run 2: t (ms)"])
    prefix = pick(["I ({}) rig: ", "[{:7}][I][a.cpp:7] f(): ", "2026-03-04 10:{} - INFO - "])

    def logged(ms, rest):
        clock = f"{ms // 60_000:02}:{ms % 60_000 / 1000:06.3f}".replace(".", ",")
        return prefix.format(clock if "INFO" in prefix else ms) + rest

    def record(ms, u, y):
        return json.dumps({name: ms, "imu": {"gyro": y}, "torque": u, "note": "ok"})

    def with_event(ms, u, y):
        return [f"{ms},{u},{y},"] + [f"{ms + 45},,,1"] * (u > abs(3 * y))

    header, write = pick(
        [
            (f"{name},torque,gyro", lambda t, u, y: [f"{t},{u},", f"{t + skew},,{y}"]),
            (f"{name};id;value", lambda t, u, y: [f"{t};torque;{u}", f"{t + skew};gyro;{y}"]),
            (f"{name},torque,gyro,e", with_event),
            (f"{name},A,,B\n,torque,x,gyro", lambda t, u, y: [f"{t},{u},0,{y}"]),
            (f"{name},torque,{name},gyro", lambda t, u, y: [f"{t},{u},{t + skew},{y}"]),
            ("", lambda t, u, y: [logged(t, f"{u},{y}")]),
            ("", lambda t, u, y: [logged(t, f"torque={u}"), logged(t + skew, f"gyro={y}")]),
            ("", lambda t, u, y: [f"millis: {t}", f"torque: {u}", f"gyro: {y}"]),
            ("", lambda t, u, y: [f">torque:{t}:{u}", f">gyro:{t + skew}:{y}"]),
            ("", lambda t, u, y: [record(t, u, y)]),
        ]
    )  # fmt: skip
    text = [
        line
        for t, row in zip(times.tolist(), rows.tolist(), strict=True)
        for line in write(t, *row)
    ]
    data = pick(["\n", "\r\n"]).join([*filter(None, header.split("\n")), *text, ""])
    log = read(tmp_path, data.encode(pick(["utf-8", "utf-8-sig", "utf-16"])))
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), rows)
    assert list(log.starts) == list(range(0, len(rows), restart))
    assert facts(tmp_path)["dt"] == pytest.approx(0.1)
