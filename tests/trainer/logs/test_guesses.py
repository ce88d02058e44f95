"""What is found by its behaviour must not spoil a log that is right as it stands."""

import numpy as np
import pytest

from qnnobs import InputError
from tests.trainer.logs.forms import ROWS, assert_is_the_log, csv, facts, lines, read

K = np.arange(len(ROWS))
STAMP = "2026-03-04 10:20:{t:06.3f}"


def filled_in(header, row, cells):
    """The log with each of `cells` in turn in place of the question mark."""
    rows = (line.replace("?", str(cell)) for line, cell in zip(lines(row), cells, strict=True))
    return "\n".join([header, *rows, ""])


@pytest.mark.parametrize(
    ("prefix", "separator", "cells"),
    [
        ("I ({ms}) rig: ", " ", 3),
        ("I ({ms}) rig: ", "\t", 3),
        ("I ({ms}) rig: ", ",", 0),
        ("[{t:.3f}] ", " ", 1),
        ("[INFO] [17000000{t:012.9f}] [rig]: ", " ", 3),
        (STAMP + " - INFO - ", " ", 4),
        ("[00:00:{t:06.3f},000] <inf> main: ", ",", 1),
    ],
)
def test_positions_count_the_cells_of_a_prefix(tmp_path, prefix, separator, cells):
    text = csv("", prefix + separator.join(["{t}", "{u}", "{y}"]))
    assert_is_the_log(read(tmp_path, text))
    places = {"torque": cells + 2, "gyro": cells + 3}
    assert_is_the_log(read(tmp_path, text, columns=places))
    assert_is_the_log(read(tmp_path, text, columns=places | {"time": cells + 1}))
    assert_is_the_log(read(tmp_path, text, columns=places | {"time": 1}))
    assert facts(tmp_path)["columns"][cells + 1]["max"] == ROWS[:, 0].max()
    for names in ([], ["a", "b", "c", "d"][:cells]):
        assert_is_the_log(read(tmp_path, separator.join([*names, "time", "torque", "gyro"]) + text))


def test_a_stamp_that_opens_the_line_is_the_time_before_a_count(tmp_path):
    text = csv("", STAMP + " - {k} {u} {y}")
    assert_is_the_log(read(tmp_path, text, columns={"torque": 4, "gyro": 5}))


@pytest.mark.parametrize(
    ("header", "row", "cells"),
    [
        ("ticks,torque,gyro", "?,{u},{y}", 1000 + 37 * K + K % 3),
        ("torque,gyro,ticks", "{u},{y},?", np.rint(3276.8 * K)),
        ("T1,torque,gyro", "?,{u},{y}", 20 + 0.013 * K),
        ("temperature,torque,gyro", "?,{u},{y}", 20 + 0.05 * K),
        ("torque,gyro,h", "{u},{y},?", 0.5 * K),
        ("torque,gyro,pulse_us", "{u},{y},?", 1000 + 10 * K),
        ("// Update Rate: 10.0Hz\nSampleTimeFine,torque,gyro", "?,{u},{y}", 1000 * K),
    ],
)
@pytest.mark.parametrize("resample", [False, True])
def test_a_signal_that_rises_is_not_the_time(tmp_path, header, row, cells, resample):
    with pytest.warns(match="looks like a clock.*not used"):
        log = read(tmp_path, filled_in(header, row, cells), resample=resample)
    np.testing.assert_allclose(np.hstack([log.u, log.y]), ROWS, atol=1e-12)
    assert facts(tmp_path)["time_column"] is None


@pytest.mark.parametrize("resample", [False, True])
def test_ticks_that_could_be_milliseconds_at_another_pace_are_refused(tmp_path, resample):
    text = filled_in("ticks,torque,gyro", "?,{u},{y}", 1000 * K)
    with pytest.raises(InputError, match=r"--time-unit 0\.0001\. .*--time-unit none"):
        read(tmp_path, text, resample=resample)
    for remedy in ("0.0001", "none"):
        assert_is_the_log(read(tmp_path, text, remedy))


def test_a_guessed_clock_is_not_resampled_until_its_unit_is_given(tmp_path):
    text = filled_in("x,torque,gyro", "?,{u},{y}", K / 5)
    with pytest.raises(InputError, match="--time-unit s --resample"):
        read(tmp_path, text, resample=True)
    np.testing.assert_allclose(read(tmp_path, text, "s", resample=True).y[::2, 0], ROWS[:, 1])


def test_a_stated_rate_is_named_as_the_reason(tmp_path):
    text = csv("# sample rate: 20 Hz\ntorque,gyro", "{u},{y}")
    with pytest.raises(InputError, match=r"as the file states.*--time-unit none"):
        read(tmp_path, text)
    assert_is_the_log(read(tmp_path, text, "none"))
    with pytest.warns(match=r"0\.05 s apart, as the file states"):
        read(tmp_path, text, resample=True)


def test_a_status_that_alternates_on_an_uneven_clock(tmp_path):
    cells = [f"{k / 10 + 0.03 * (k % 2 and k < 29):.2f},{['up', 'down'][k % 2]}" for k in K]
    log = read(tmp_path, filled_in("time,phase,torque,gyro", "?,{u},{y}", cells))
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), ROWS)


def test_a_time_on_an_occasional_line_is_not_the_samples(tmp_path):
    extra = [f"\nt:{k / 10},battery:3" * bool(k % 6 == 0) for k in K]
    assert_is_the_log(read(tmp_path, filled_in("", "torque:{u},gyro:{y}?", extra)))


@pytest.mark.parametrize(
    ("header", "row", "cells"),
    [
        ("torque,gyro,gps_time", "{u},{y},?", [k / 10 if k % 6 == 0 else "" for k in K]),
        ("torque,gyro,age", "{u},{y},?", [f"{k % 7}s" for k in K]),
    ],
)
def test_a_time_that_is_another_things_is_not_the_samples(tmp_path, header, row, cells):
    assert_is_the_log(read(tmp_path, filled_in(header, row, cells)))


def test_a_duration_in_a_log_with_no_header_heads_no_columns(tmp_path):
    text = filled_in("", "{t},{u},?ms,{y}", 3 * K)
    assert_is_the_log(read(tmp_path, text, columns={"torque": 2, "gyro": 4}))


def test_the_same_time_in_another_unit_heads_no_columns(tmp_path):
    assert_is_the_log(read(tmp_path, csv("Time,torque,Time,gyro", "{t},{u},{ms},{y}")))


def test_resampling_says_that_it_moves_lone_samples(tmp_path):
    cells = [y if k % 10 == 1 else "" for k, y in enumerate(ROWS[:, 1])]
    text = filled_in("time,torque,gyro", "{t},{u},?", cells)
    with pytest.warns(match="3 value.* nearest row"):
        log = read(tmp_path, text, resample=True, dt=0.25)
    np.testing.assert_array_equal(log.y[[0, 4, 8], 0], ROWS[1::10, 1])
