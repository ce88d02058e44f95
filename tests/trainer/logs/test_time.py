from datetime import datetime, timedelta

import numpy as np
import pytest

from qnnobs import InputError
from qnnobs.trainer.logs.description import describe
from tests.trainer.logs.forms import read


def timed(times, header="time"):
    return f"{header},torque,gyro\n" + "".join(f"{t},{k},{k}\n" for k, t in enumerate(times))


def test_a_gap_and_a_duplicate_are_named(tmp_path):
    with pytest.warns() as caught:
        log = read(tmp_path, timed([0, 0.01, 0.02, 0.05, 0.05]), dt=0.01)
    duplicate, gap = (str(warning.message) for warning in caught)
    assert "duplicate time(s), at line 6" in duplicate
    assert "gap(s), before line 5: 2 missing" in gap
    np.testing.assert_array_equal(log.y[:, 0], [0, 1, 2, np.nan, np.nan, 3])
    assert log.u[:, 0].tolist() == [0, 1, 2, 2, 2, 3]
    assert log.recorded.tolist() == [True, True, True, False, False, True]


def test_long_gaps_and_restarts_split_the_log(tmp_path):
    ten = np.arange(10) / 10
    with pytest.warns(match="backwards in time, at line 22"):
        log = read(tmp_path, timed([*ten, *(ten + 50), *ten]))
    assert log.runs() == [slice(0, 10), slice(10, 20), slice(20, 30)]


@pytest.mark.parametrize("torn", [0.5, 912.5])
def test_one_torn_time_costs_one_sample(tmp_path, torn):
    times = 12 + np.arange(10) / 10
    times[5] = torn
    with pytest.warns(match="out of order.*line 7"):
        log = read(tmp_path, timed(times))
    assert (len(log.runs()), np.flatnonzero(np.isnan(log.y)).tolist()) == (1, [5])


def test_jitter_is_not_taken_for_gaps(tmp_path):
    times = (np.arange(2000) + np.random.default_rng(0).exponential(0.1, 2000).clip(0, 0.9)) / 10
    with pytest.warns(match="jitter of 0.01"):
        assert read(tmp_path, timed(times)).y[:, 0].tolist() == list(range(2000))


@pytest.mark.parametrize(
    ("header", "times", "dt"),
    [
        ("micros", (2**32 - 450_000 + 100_000 * np.arange(10)) % 2**32, 0.1),
        ("time_ms", (2**31 - 450 + 100 * np.arange(10)).astype(np.int32), 0.1),
        ("time", ["23:59:59.8", "23:59:59.9", "00:00:00.0", "00:00:00.1"], 0.1),
        ("time", ["2026-03-29T01:59:59.9+01:00", "2026-03-29T03:00:00.0+02:00"], 0.1),
        ("millis", np.floor(1.5 * np.arange(200)), 0.0015),
    ],
)
def test_clocks_that_wrap_or_are_coarse(tmp_path, header, times, dt):
    log = read(tmp_path, timed(times, header), dt=dt)
    assert (len(log.runs()), log.y[:, 0].tolist()) == (1, list(range(len(times))))


def test_the_unit_is_never_guessed(tmp_path):
    text = timed(100 * np.arange(10))
    with pytest.raises(InputError, match=r"100 s, but the model's is 0\.1 s.*--time-unit ms"):
        read(tmp_path, text)
    assert read(tmp_path, text, time_unit="ms").time[-1] == pytest.approx(0.9)


@pytest.mark.parametrize("step", [0.05, 0.2, 0.104])
def test_another_sample_time_is_an_error_unless_resampled(tmp_path, step):
    text = timed(step * np.arange(40))
    with pytest.raises(InputError, match=rf"{step} s, but the model's is 0\.1 s.*--resample"):
        read(tmp_path, text)
    log = read(tmp_path, text, resample=True)
    np.testing.assert_allclose(log.y[:, 0], np.arange(len(log.y)) * 0.1 / step)
    assert log.time[-1] > 39 * step - 0.1


def test_resampling_averages_inputs_and_keeps_holes(tmp_path):
    text = timed(0.05 * np.arange(40))
    for k in range(10, 16):
        text = text.replace(f",{k},{k}\n", f",{k},\n")
    log = read(tmp_path, text, resample=True)
    np.testing.assert_allclose(log.u[:3, 0], [0.5, 2.5, 4.5])
    assert np.flatnonzero(np.isnan(log.y)).tolist() == [5, 6, 7]


def test_a_coarse_clock_at_another_pace(tmp_path):
    text = timed(np.arange(100) // 5)
    with pytest.raises(InputError, match=r"80 of 100 rows.*dt = 0\.2 .*--time-unit none"):
        read(tmp_path, text)
    assert len(read(tmp_path, text, time_unit="none", dt=0.2).y) == 100


def test_a_serial_monitors_clock_exposes_the_wrong_rate(tmp_path):
    with pytest.raises(InputError, match="sample time is 1 s"):
        read(tmp_path, "".join(f"10:00:{k:02}.000 -> torque:1,gyro:2\n" for k in range(20)))


def test_iso_dates_with_a_twelve_hour_clock_are_one_run(tmp_path):
    moments = (datetime(2024, 3, 5, 21, 50) + timedelta(seconds=10 * k) for k in range(1500))
    lines = (f"{t:%Y-%m-%d} {t.hour % 12 or 12}:{t:%M:%S %p},{t.minute}\n" for t in moments)
    (tmp_path / "log.csv").write_text("Date and Time,a\n" + "".join(lines))
    facts = describe(tmp_path / "log.csv")
    assert (facts["rows"], facts["runs"], facts["dt"], len(facts["columns"])) == (1500, 1, 10, 2)


def test_nmea_sentences_are_refused_with_a_remedy(tmp_path):
    pair = (
        "$GPGGA,1200{0:02},5215.0,N,00430.0,E,1,08,0.9,12.0,M,,M,,*47\n$GNVTG,54.7,T,,M,{0},N*48\n"
    )
    (tmp_path / "gps.txt").write_text("".join(map(pair.format, range(60))))
    with pytest.raises(InputError, match=r"NMEA.*gpsbabel"):
        describe(tmp_path / "gps.txt")
