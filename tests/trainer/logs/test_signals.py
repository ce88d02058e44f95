import warnings
from pathlib import Path

import numpy as np
import pytest

from qnnobs import InputError, Log, Model, QnnobsWarning
from qnnobs.hil.loop.recorder import Recorder
from qnnobs.trainer.logs.loading import load_all

IMU = "time,gz,AX (m/s^2),ay,enc\n0,180,1,0,0\n0.1,90,1,-1,128\n0.2,-90,0,-2,256\n"
LEAN = {"lean": "atan2(-ay, ax)"}
DEGREES = {"gz": "gz*pi/180"}
QUARTERS = np.array([0, 1, 2]) * np.pi / 4


def tilt(signals=LEAN, **settings):
    names = {"states": ["angle", "bias"], "inputs": ["gz"], "outputs": ["lean"]}
    A = [[0, -1], [0, 0]]
    return Model(A, [1, 0], [1, 0], dt=0.1, continuous=True, signals=signals, **names, **settings)


@pytest.fixture
def load(tmp_path):
    def read(text, model, references="optional", **options):
        (tmp_path / "log.csv").write_text(text)
        return load_all(tmp_path / "log.csv", model, references=references, **options)[0]

    return read


def test_signals_are_worked_out_from_columns(load):
    with warnings.catch_warnings(action="error"):
        log = load(IMU, tilt(LEAN | DEGREES | {"angle": "enc*2*pi/n"}, constants={"n": 1024}))
    np.testing.assert_allclose(log.u[:, 0], [np.pi, np.pi / 2, -np.pi / 2])
    np.testing.assert_allclose([log.y[:, 0], log.references["angle"]], [QUARTERS] * 2)


def test_columns_name_what_a_formula_reads(load):
    awkward = IMU.replace("AX (m/s^2)", "imu.acc[0]")
    named = load(awkward, tilt(columns={"ax": "imu.acc[0]"}))
    placed = load(IMU.split("\n", 1)[1], tilt(columns={"gz": 2, "ax": 3, "ay": 4}))
    np.testing.assert_allclose([named.y[:, 0], placed.y[:, 0]], [QUARTERS] * 2)


def test_a_formula_reads_raw_columns_and_the_time_but_not_other_signals(load):
    log = load(IMU, tilt(DEGREES | {"lean": "gz + time"}))
    np.testing.assert_allclose([log.y[:, 0], log.time], [[180, 90.1, -89.8], [0, 0.1, 0.2]])


def test_a_missing_or_undefined_value_is_a_missing_sample(load):
    text = "time,a,b\n0,4,1\n0.1,-4,1\n0.2,9,\n0.3,0,2\n0.4,1,1\n"
    with pytest.warns(QnnobsWarning, match="missing"):
        log = load(text, tilt({"gz": "1/a", "lean": "log(a) + 0*b"}))
    np.testing.assert_allclose(log.y[:, 0], [np.log(4), np.nan, np.nan, np.nan, 0])
    np.testing.assert_allclose(log.u[:, 0], [1 / 4, -1 / 4, 1 / 9, 1 / 9, 1])
    with pytest.warns(QnnobsWarning, match="missing"):
        log = load(text, tilt({"gz": "a", "lean": "a + 0*sqrt(a - 1)"}))
    np.testing.assert_allclose(log.y[:, 0], [4, np.nan, 9, np.nan, 1])


@pytest.mark.parametrize(
    ("text", "model", "message"),
    [
        (IMU, lambda: tilt({"lean": "encc"}), r"\[signals\] lean: no column .* mean 'enc'"),
        (IMU, lambda: tilt({"lean": "sqrt(-1 - enc)"}), "undefined on every row"),
        (IMU, lambda: tilt(columns={"ax": 3, "ay": 3}), "both be read from column 3"),
        (IMU, lambda: tilt(LEAN | DEGREES, columns={"gz": 9}), r"'gz' \(column 9\)"),
        (IMU, lambda: tilt(LEAN | {"gz": "gz - drift"}), "no column for 'drift'"),
        (IMU, lambda: tilt(LEAN | {"angle": "2*vicon"}), r"'2\*vicon'.*under \[signals\]"),
        ("t,gz_dps,lean\n0,1,2", lambda: tilt({"gz": "gz_dsp"}), r"mean 'gz_dps'.*gz \(finished"),
        (IMU.split("\n", 1)[1], tilt, "no header.*position of gz, ay, ax"),
    ],
)
def test_what_cannot_be_worked_out(load, text, model, message):
    with pytest.raises(InputError, match=message):
        load(text, model(), "required")


def test_references_can_be_replaced(load):
    model = tilt(LEAN | {"true": "e*pi/512"}, references={"angle": "true"}, columns={"e": "enc"})
    for state, column, expected in (
        ("angle", "enc", [0, 128, 256]),
        ("bias", "true", QUARTERS),
        ("angle", "lean", QUARTERS),
    ):
        references = load(IMU, model.replace(references={state: column})).references
        assert list(references) == [state]
        np.testing.assert_allclose(references[state], expected)
    assert not tilt(LEAN | {"angle": "enc"}).replace(references={}).references


@pytest.mark.parametrize(
    ("signals", "columns", "header"),
    [
        (LEAN, {}, "time,gz,lean"),
        (LEAN | DEGREES, {}, "time,gz (finished),lean"),
        (LEAN | {"gz": "GZ/2"}, {}, "time,gz (finished),lean"),
        (LEAN | {"gz": "raw/2"}, {"raw": "gz"}, "time,gz (finished),lean"),
        (LEAN | DEGREES, {"gz": 2, "ax": 3, "ay": 4}, "time,gz (finished),lean (finished)"),
        ({"lean": "ax + gz"}, {}, "time,gz,lean (finished)"),
        (DEGREES | {"lean": "2*gz"}, {}, "time,gz (finished),lean (finished)"),
        (LEAN, {"gz": 5}, "time,lean,angle_estimate,bias_estimate,gz"),
    ],
)
def test_a_recording_is_never_converted_twice(tmp_path, load, signals, columns, header):
    model = tilt(signals | {"angle": "r", "bias": "gz*3"}, columns=columns | {"r": 3})
    raw, recorder = load(IMU, model), Recorder(tmp_path / "recording.csv", model, True)
    for time, u, y in zip(raw.time.tolist(), raw.u.tolist(), raw.y.tolist(), strict=True):
        recorder.add(time, [*u, *y, 7.0, 7.0])
    recorder.close()
    text = recorder.path.read_text()
    assert text.startswith(header)
    for saved in (text, text.replace(" (finished)", "_finished_")):  # as MATLAB renames it
        again = load(saved, model)
        np.testing.assert_array_equal([again.u, again.y], [raw.u, raw.y])
        assert list(again.references) == ([] if "gz" in signals | columns else ["bias"])


def test_taking_a_column_as_finished_is_said(load):
    with pytest.warns(QnnobsWarning, match=r"no column 'ay'.*\[signals\] is not applied"):
        load("time,gz,lean\n0,1,2\n0.1,1,2\n", tilt())


def test_resampling_goes_the_short_way_round(load):
    rows = "".join(
        f"{k / 5},0,{(300 + 40 * k) % 360},{(40 * k + 180) % 360 - 180}\n" for k in range(9)
    )
    model = tilt({}, wrap={"lean": 360, "angle": 360}, references={"angle": "true"})
    log = load("time,gz,lean,true\n" + rows, model, resample=True)
    for found, start in ((log.y[:, 0], 300), (log.references["angle"], 0)):
        off = (found - start - 20 * np.arange(17) + 180) % 360 - 180
        np.testing.assert_allclose(off, 0, atol=1e-9)
    np.testing.assert_allclose(log.y[::2, 0], (300 + 40 * np.arange(9)) % 360, atol=1e-9)


def test_any_row_can_be_found_in_its_file(load):
    times = [0, 0.1, 0.2, 0.2, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 5, 5.1, 5.2]
    text = "# a title\ntime,gz,lean\n" + "".join(f"{t},0,{i}\n" for i, t in enumerate(times, 3))
    log = load(text, tilt({}))
    expected = [f"line {y:.0f}" if y == y else "0.4 s" for y in log.y[:, 0]]
    assert [log.where(row) for row in range(len(log.y))] == expected
    assert expected[2:6] == ["line 5", "line 7", "0.4 s", "line 8"]
    coarse = load(text, tilt({}).replace(dt=0.2), resample=True)
    assert [coarse.where(row) for row in (3, 7)] == ["near line 9", "near line 16"]
    assert load_all(Log([0, 0], [1, 2]), tilt())[0].where(1) == "index 1"


def test_the_frozen_plant_file_with_every_table(load):
    model = Model.load(Path(__file__).parents[2] / "frozen" / "plant-2.toml")
    rates = model.equations.rates([1, -2, 0.1], [3])
    np.testing.assert_allclose(rates, [-2, -19.62 * np.sin(1) + 0.2 + 0.16 + 6, 0])
    np.testing.assert_allclose(model.y0, [0, 0.01])
    np.testing.assert_allclose(
        [*model.state_periods, *model.output_periods], np.pi * np.r_[2, 0, 0, 2, 0]
    )
    log = load("t,Motor current (A),counts,gyro,rpm\n0,2,1024,90,30\n0.02,2,1024,90,30\n", model)
    found = [*log.u[0], *log.y[0], log.references["rate"][0]]
    np.testing.assert_allclose(found, [0.5, np.pi / 2, np.pi / 2, np.pi])
