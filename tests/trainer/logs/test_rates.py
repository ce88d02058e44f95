"""Clocks that are too coarse for their rows, and rates that change."""

import numpy as np
import pytest

from qnnobs import InputError
from tests.trainer.logs.forms import facts, read

K = np.arange(1200)


def log_of(cells, name="time"):
    """Each row's output is its number."""
    return f"{name},torque,gyro\n" + "".join(f"{t},{k % 2},{k}\n" for k, t in enumerate(cells))


def stepping(*stretches):
    return np.cumsum([step for step, rows in stretches for _ in range(rows)]).round(6)


COARSE = {
    "three digits": [f"{t:.2E}" for t in (K + 1) * 0.025],
    "three digits, through zero": [f"{t:.3g}" for t in K * 0.025 - 15],
    "three digits, only at the end": [f"{t:.{3 + 2 * int(t < 10)}g}" for t in K * 0.025 - 18],
    "rounded seconds": np.rint(K * 0.025 + 0.01),
    "whole seconds since 1970": 1_700_000_000 + (K + 7) // 40,
}


@pytest.mark.parametrize("name", ["time", "timestamps", "Time - Plot 0", "run (s)"])
@pytest.mark.parametrize("clock", COARSE)
def test_a_coarse_clock_gives_its_mean_pace(tmp_path, clock, name):
    text = log_of(COARSE[clock], name)
    with pytest.warns(match=r"too coarse.*mean pace of 0\.025 s"):
        log = read(tmp_path, text, dt=0.025)
    np.testing.assert_array_equal(log.y[:, 0], K)
    found = facts(tmp_path)
    assert (found["dt"], found["rows"]) == (pytest.approx(0.025), len(K))
    with pytest.raises(InputError, match=r"0\.025 s"):
        read(tmp_path, text, dt=0.0625)


@pytest.mark.parametrize("name", ["time", "timestamps"])
def test_a_coarse_clock_still_shows_a_pause(tmp_path, name):
    with pytest.raises(InputError, match="Nor are the rows evenly spaced"):
        read(tmp_path, log_of((K + 30 * (K > 500)) // 10, name))


def test_a_coarse_clock_beside_signals_that_seldom_change(tmp_path):
    text = "timestamps,torque,gyro\n" + "".join(f"{k // 10},1,{k // 99}\n" for k in K)
    np.testing.assert_array_equal(read(tmp_path, text).y[:, 0], K // 99)


def test_a_setting_that_climbs_in_stairs_is_no_clock(tmp_path):
    text = "torque,gyro,dwell_time\n" + "".join(f"{k % 2},{k % 7},{k // 30}\n" for k in K)
    with pytest.warns(match="no time column"):
        assert len(read(tmp_path, text).y) == len(K)


@pytest.mark.parametrize(
    ("usual", "other", "mean"), [(0.2, 0.1, 0.175), (0.1, 0.13, 0.1075), (0.1, 0.25, 0.1375)]
)
def test_a_change_of_rate_is_named(tmp_path, usual, other, mean):
    times = stepping((usual, 200), (other, 100), (usual, 100))
    named = f"rate changes.* {usual} s apart, but {other} s from line 201 to 301"
    for dt in (usual, other, mean):
        with pytest.raises(InputError, match=f"{named}.*--resample"):
            read(tmp_path, log_of(times), dt=dt)
    assert facts(tmp_path)["dt"] == pytest.approx(usual)
    with pytest.warns(match=named):
        log = read(tmp_path, log_of(times), resample=True)
    known = np.isfinite(log.y[:, 0])
    assert known.sum() >= 400 - 1
    expected = np.interp(log.time, times, K[:400])
    np.testing.assert_allclose(log.y[known, 0], expected[known], atol=0.21)


def test_a_rate_that_halves_for_a_while_is_read_with_gaps(tmp_path):
    with pytest.warns(match="rate changes.* 0.1 s apart, but 0.2 s"):
        log = read(tmp_path, log_of(stepping((0.1, 200), (0.2, 50), (0.1, 50))))
    assert (len(log.y), np.isnan(log.y).sum()) == (350, 50)


@pytest.mark.parametrize(
    "times",
    [
        K * 0.1 + np.random.default_rng(0).uniform(-0.03, 0.03, len(K)),
        stepping((0.1, 600), (2.5, 1), (0.02, 30), (0.1, 569)),
    ],
    ids=["jitter", "a backlog after a pause"],
)
def test_what_is_no_change_of_rate(tmp_path, times):
    (tmp_path / "log").write_text(log_of(times))
    assert not [note for note in facts(tmp_path)["notes"] if "rate changes" in note]
