"""Which column is the time, and whether the remedy that an error offers does mend the log."""

import re
import warnings

import numpy as np
import pytest

from qnnobs import InputError
from tests.trainer.logs.forms import ROWS, assert_is_the_log, csv, facts, lines, read


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ('"Trial 3: Time (s)"', "{t}"),
        ("Time (ms) Run #4", "{ms}"),
        ("t_{2}", "{t}"),
        ("Sweep [ms]", "{ms}"),
        ("sysTimeUs", "{ms}000"),
        ("field.header.stamp", "{t}"),
        ("Czas", "{t}"),
        ("时间", "{t}"),
        ("time", "2026/03/04/10:20:{t:06.3f}"),
        ("time", "04-Mar-2026 10:20:{t:06.3f}"),
        ("when", "Wed Mar 4 10:20:{t:06.3f} CET 2026"),
        ("time", "0 days 00:00:{t:09.6f}"),
        ("Time", "{t} sec"),
    ],
)
def test_inspect_and_train_find_the_same_time(tmp_path, name, cell):
    text = csv(f"n,{name},torque,gyro", f"{{k}},{cell},{{u}},{{y}}")
    assert_is_the_log(read(tmp_path, text))
    assert [facts(tmp_path)[key] for key in ("time_column", "dt")] == [2, pytest.approx(0.1)]
    with pytest.raises(InputError, match=r"by column 2 .* sample time is 0\.1 s"):
        read(tmp_path, text, dt=0.02)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("index,torque,gyro", "{k},{u},{y}"),
        ("timestep,torque,gyro", "{k},{u},{y}"),
        ("distance,torque,gyro", "{ms},{u},{y}"),
        ("torque,gyro,Czas", "{u},{y},{t}"),
    ],
)
def test_what_only_looks_like_a_clock_is_named_and_not_used(tmp_path, header, row):
    with pytest.warns(match="looks like a clock.*not used.*time = [13] under"):
        assert len(read(tmp_path, csv(header, row), dt=0.02).y) == 30
    assert facts(tmp_path)["time_column"] is None
    assert "looks like a clock" in facts(tmp_path)["notes"][0]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("x (m),torque,gyro", "{t},{u},{y}"),
        ("loop_time_us,torque,gyro", "{u},{u},{y}"),
        ("torque,gyro", "{t},{y}"),
    ],
)
def test_what_is_no_clock(tmp_path, header, row):
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert len(read(tmp_path, csv(header, row), dt=0.02).y) == 30
    assert ["no time column" in str(warning.message) for warning in caught] == [True]


def test_a_time_that_cannot_be_read_is_named(tmp_path):
    with pytest.warns(match="'host time'.* not used as the time, since '3rd at 1:"):
        read(tmp_path, csv("host time,torque,gyro", "3rd at 1:{k},{u},{y}"))


def test_a_clock_with_no_plain_name_may_have_the_unit_that_fits(tmp_path):
    with pytest.warns(match="'tick'.* taken to be the time in ms"):
        assert_is_the_log(read(tmp_path, csv("tick,torque,gyro", "{ms},{u},{y}")))


def test_a_finer_clock_is_preferred_to_a_coarse_one_with_a_better_name(tmp_path):
    assert_is_the_log(
        read(tmp_path, csv("Time,esp_time,torque,gyro", "10:20:0{t:.0f},{t},{u},{y}"))
    )


@pytest.mark.parametrize("row", ["{u},{y},7", "DATA {t} {u} {y}"])
def test_a_first_column_that_is_no_clock(tmp_path, row):
    text = csv("", row)
    with pytest.raises(InputError, match="column 1 is no clock") as refusal:
        read(tmp_path, text)
    assert "--time-unit" not in str(refusal.value)
    assert_is_the_log(read(tmp_path, csv("", "{y},{u},{y}"), columns={"torque": 2, "gyro": 3}))


def sine(times, stamps, header="time"):
    """A log of sin(t) at the true `times`, stamped as given."""
    rows = zip(stamps, np.sin(times).tolist(), strict=True)
    return f"{header},torque,gyro\n" + "".join(f"{stamp},1,{y}\n" for stamp, y in rows)


def remedies(message):
    """The ways on in the first sentence that offers any, as arguments for `read`."""
    sentence = next(s for s in re.split(r"\. (?=[A-Z])", message) if re.search("--|dt =|time =", s))
    for way in sentence.split(", or "):
        unit, dt, column = (
            re.search(rf"{x} ([\w.]+)", way) for x in ("--time-unit", "dt =", "time =")
        )
        yield (
            {"time_unit": unit and unit[1], "resample": "--resample" in way}
            | ({"dt": float(dt[1])} if dt else {})
            | ({"columns": {"time": int(column[1])}} if column else {})
        )


K = np.arange(400)
SKIPPING = np.delete(K, [50, 51, 200])
REFUSED = {
    "slow": sine(K * 0.103, K * 0.103),
    "ms": sine(K / 10, K * 100),
    "ms and slow": sine(K * 0.103, K * 103),
    "ms and fast": sine(K * 0.005, K * 5),
    "us and fast": sine(K * 0.02, K * 20_000),
    "a header with the wrong unit": sine(K / 10, K * 100_000, "time (ms)"),
    "a count of rows": sine(K / 10, K),
    "a count that skips": sine(SKIPPING / 10, SKIPPING),
    "a count beside a clock": sine(K / 10, [f"{k},{k * 100}" for k in K], "t,board"),
    "a coarse clock beside its fraction": sine(
        K / 5, [f"{k // 5},{k % 5 * 200}" for k in K], "t,f"
    ),
    "a coarse clock, and fast": sine(K / 50, K // 50),
    "a coarse clock in ms, and fast": sine(K / 50, K // 50 * 1000),
    "a time on every tenth row": sine(K / 20, [k / 20 if k % 10 == 0 else "" for k in K]),
    "a stated rate": "Sample rate: 50 Hz\n" + sine(K / 50, ["a"] * 400, "note"),
    "a slow sensor": "time,torque,gyro\n"
    + "".join(f"{k / 100},1,{np.sin(k / 100) if k % 50 == 0 else ''}\n" for k in K),
}


@pytest.mark.parametrize("case", REFUSED)
def test_following_a_remedy_gives_the_right_result(tmp_path, case):
    with pytest.raises(InputError) as refusal:
        read(tmp_path, REFUSED[case])
    for remedy in remedies(str(refusal.value)):
        log = read(tmp_path, REFUSED[case], **remedy)
        known = np.flatnonzero(np.isfinite(log.y))
        assert len(known) >= 8
        np.testing.assert_allclose(
            log.y[known, 0], np.sin(known * remedy.get("dt", 0.1)), atol=2e-3
        )


def test_resampling_waits_for_the_unit_where_that_is_in_doubt(tmp_path):
    with pytest.raises(InputError, match=r"--time-unit ms --resample.*--time-unit s --resample"):
        read(tmp_path, REFUSED["ms and fast"], resample=True)
    assert len(read(tmp_path, REFUSED["ms and fast"], "s", resample=True).y) == 399 * 50 + 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,torque,gyro\n" + "\n".join(lines()[::-1]), "Sort the rows"),
        (sine(K, K // 10 + 30 * (K >= 200)), "split the file at its gaps"),
        (sine(K // 2, K // 2 / 10), "Remove the rows that repeat"),
    ],
)
def test_ignoring_the_time_is_not_offered_where_it_would_mislead(tmp_path, text, message):
    with pytest.raises(InputError, match=message) as refusal:
        read(tmp_path, text)
    assert "--time-unit" not in str(refusal.value)


def test_a_unit_in_seconds_to_the_count(tmp_path):
    text = sine(K[:30], 45_000 + K[:30] / 864_000)  # days, as in a spreadsheet
    assert len(read(tmp_path, text, "86400").y) == len(ROWS)
    for wrong in ("0", "nan", "hours", "-1"):
        with pytest.raises(InputError, match="unknown time unit"):
            read(tmp_path, text, wrong)
