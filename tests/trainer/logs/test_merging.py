import json
import re

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.signal import butter, lfilter

import qnnobs
from qnnobs import InputError
from qnnobs.trainer.logs.time.alignment import align
from tests.support import pendulum, rms, swing


def write(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.15g", ",", header=header, comments="")
    return path


def merged(path):
    return path.read_text().split("\n")[0], np.genfromtxt(path, delimiter=",", skip_header=1).T


def movement(seed, seconds=20):
    """An irregular angle and its rate, as functions of time."""
    t = np.arange(-5, seconds + 5, 1e-3)
    x = lfilter(*butter(4, 2 / 500), np.random.default_rng(seed).normal(size=len(t)))
    x /= x.std()
    return (lambda at: np.interp(at, t, x)), (lambda at: np.interp(at, t, np.gradient(x, 1e-3)))


IMU, CAMERA = np.arange(2000) / 100, np.arange(2400) / 120


def test_an_imu_and_a_reference_are_aligned_and_train(cli, tmp_path):
    rig, rng = swing(3000, ["angle", "rate"], dt=0.01, noise=0.02), np.random.default_rng(0)
    imu, camera = np.arange(3000) / 100, np.arange(3500) / 120
    angle = CubicSpline(imu, rig.references["angle"])(camera + 0.37)
    logs = (
        write(tmp_path / "imu.csv", "time,torque,gyro", imu, rig.u, rig.y),
        write(
            tmp_path / "ref.csv", "t (ms),angle", camera * 1000, angle + rng.normal(0, 1e-3, 3500)
        ),
    )
    out = tmp_path / "both.csv"
    result = cli("merge", *logs, "--dt", 0.01, "--out", out, "--align", "gyro=angle", "--json")
    (found,) = json.loads(result.out)["offsets"]
    assert abs(found["offset"] - 0.37) < 0.005
    assert found["rate"] == "gyro"
    assert found["error"] < 0.005

    header, (time, _, gyro, reference) = merged(out)
    rows = np.rint(time * 100).astype(int)
    assert header == "time (s),torque,gyro,angle"
    np.testing.assert_allclose(gyro, np.ravel(rig.y)[rows], atol=1e-12)
    assert rms(reference - rig.references["angle"][rows]) < 0.003
    policy = qnnobs.train(pendulum(0.01, references={"angle": "angle"}), out, window=1).policy
    estimates = qnnobs.Observer(policy).run(rig.u, rig.y)
    assert rms(estimates[300:3000, 0] - rig.references["angle"][300:]) < 0.3 * rms(angle)


@pytest.mark.parametrize("seed", range(9))
def test_the_offset_lies_within_its_stated_error(seed):
    (angle, rate), rng = movement(seed), np.random.default_rng(seed)
    offset, origin, which = rng.uniform(-4, 4), rng.choice([0, 1.7e9]), [None, 0, 1][seed % 3]
    a = (rate if which == 0 else angle)(IMU)
    b = (rate if which == 1 else angle)(CAMERA + offset) * rng.choice([-57.3, 1])
    a, b = (x + x.std() * (0.5 + 0.1 * rng.normal(size=len(x))) for x in (a, b))
    seen = (CAMERA < 8) | (CAMERA > 9)
    found = align((IMU, a), (CAMERA[seen] + origin, b[seen]))
    assert found.rate == which
    assert abs(found.offset + origin - offset) < 4 * found.error < 0.005


def test_an_angle_that_wraps_is_aligned_and_never_averaged_across_its_wrap(cli, tmp_path):
    angle, rate = movement(0)
    turned = (angle(CAMERA + 0.37) + 3 * (CAMERA + 0.37)) % (2 * np.pi)
    a, b = (
        write(tmp_path / "a", "t,gz", IMU, rate(IMU) + 3),
        write(tmp_path / "b", "t,yaw", CAMERA, turned),
    )
    result = cli("merge", a, b, "--dt", 0.01, "--out", tmp_path / "out", "--align", "yaw=gz")
    assert "offset +0.3700 s" in result.out
    assert "'gz' follows the rate of 'yaw'" in result.out
    _, (time, _, yaw) = merged(tmp_path / "out")
    assert np.abs(np.angle(np.exp(1j * (yaw - angle(time) - 3 * time)))).max() < 0.1


@pytest.mark.parametrize(
    ("a", "b", "message"),
    [
        (np.sin(3 * IMU), np.cos(3 * CAMERA), "fits about as well"),
        (movement(0)[0](IMU), movement(1)[0](CAMERA), "do not move together|fits about as well"),
        (np.ones(2000), np.sin(CAMERA), "do not move together"),
    ],
)
def test_an_offset_that_is_not_sure_is_refused(a, b, message):
    with pytest.raises(InputError, match=message):
        align((IMU, a), (CAMERA, b))


def test_a_drifting_clock_is_reported(cli, tmp_path):
    angle, _ = movement(0)
    a, b = (
        write(tmp_path / "a", "t,x", IMU, angle(IMU)),
        write(tmp_path / "b", "t,x", CAMERA, angle(CAMERA * 1.002)),
    )
    result = cli("merge", a, b, "--dt", 0.01, "--out", tmp_path / "out", "--align", "x=x")
    drift = float(re.search(r"seems to drift, by (\S+) s", result.err)[1])
    assert drift == pytest.approx(0.002 * 10, rel=0.3)
    assert merged(tmp_path / "out")[0] == "time (s),x,b x"


def test_nothing_is_invented_across_gaps(cli, tmp_path):
    first, second = np.delete(IMU, range(500, 550)), np.delete(CAMERA, range(1200, 1202))
    a, b = (
        write(tmp_path / "a", "t,u", first, 2 * first),
        write(tmp_path / "b", "t,r", second - 1, 3 * second),
    )
    result = cli("merge", a, b, "--dt", 0.01, "--out", tmp_path / "out", "--offset", 1)
    _, (time, u, r) = merged(tmp_path / "out")
    np.testing.assert_allclose([time, u], [first, 2 * first])
    np.testing.assert_allclose(time[np.isnan(r)], [10, 10.01])
    np.testing.assert_allclose(r[~np.isnan(r)], 3 * time[~np.isnan(r)], atol=1e-9)
    assert "50 row(s) fall in its gaps" in result.err


def test_dates_times_of_day_and_unix_times_share_a_clock(cli, tmp_path):
    for name, stamp in (
        ("a", "2026-03-04T10:20:{:06.3f}Z"),
        ("b", "10:20:{:06.3f}"),
        ("c", "17726196{:06.3f}"),
    ):
        rows = (f"{stamp.format(t)},{t},ok\n" for t in np.arange(50) / 10 + "abc".index(name))
        (tmp_path / name).write_text(f"time,={name},note\n" + "".join(rows))
    cli("merge", *(tmp_path / name for name in "abc"), "--dt", 0.25, "--out", tmp_path / "out")
    header, columns = merged(tmp_path / "out")
    assert header == "time (s),'=a,'=b,'=c"
    np.testing.assert_allclose(columns, [np.arange(2, 4.9, 0.25)] * 4, atol=1e-5)


@pytest.mark.parametrize(
    ("header", "times", "options", "message", "remedy"),
    [
        ("t", IMU * 1000 // 1, [], "--time-unit ms", ["--time-unit", "ms"]),
        ("t", IMU + 500, [], "--align", ["--align", "a=b"]),
        ("x", IMU % 0.03, [], "for this one", ["--time-unit", "s", "--time-unit", ".01"]),
        ("t", IMU % 10, [], "goes back at line 1002", None),
        ("t", IMU // 1, [], "finer clock", None),
        ("t", IMU, ["--align", "a=c"], "has 1 'b'", None),
        ("t", IMU, ["--align", "a"], "two columns", None),
        ("t", IMU, ["--dt", "0"], "above zero", None),
        ("t", IMU, ["--dt", "1e-9"], "--time-unit|at most", None),
        ("t", IMU, ["--offset", "nan"], "--offset", None),
    ],
)
def test_refusals_and_their_remedies(cli, tmp_path, header, times, options, message, remedy):
    x, out = movement(0)[0](IMU), tmp_path / "out"
    logs = (
        write(tmp_path / "a", "t (s),a", IMU, x),
        write(tmp_path / "b", f"{header},b", times.round(6), x),
    )
    result = cli("merge", *logs, "--dt", 0.01, "--out", out, *options)
    assert (result.code, out.exists()) == (2, False)
    assert re.search(message, result.err)
    if remedy:
        assert cli("merge", *logs, "--dt", 0.01, "--out", out, *remedy).code == 0
        columns = merged(out)[1]
        np.testing.assert_allclose(columns[-1], columns[1], atol=0.06)


def test_a_log_is_never_overwritten(cli, tmp_path):
    log = write(tmp_path / "a", "t,a", IMU, IMU)
    assert "already used" in cli("merge", log, log, "--dt", 0.01, "--out", log).err


def test_steps_that_beat_are_no_gaps_on_a_coarser_grid(cli, tmp_path):
    fast, slow = np.cumsum([0.011, 0.011, 0.022] * 100), np.arange(24) / 5
    fast = fast[(fast < 2) | (fast > 2.2)]
    logs = (write(tmp_path / f"{x}.csv", f"time,{x}", t, t) for x, t in (("a", fast), ("b", slow)))
    result = cli("merge", *logs, "--dt", 0.02, "--out", tmp_path / "both.csv")
    _, (time, a, _) = merged(tmp_path / "both.csv")
    assert "10 row(s) fall in its gaps" in result.err
    assert len(time) == 220 - 10
    np.testing.assert_allclose(a, time)
