"""Streams on a model's grid, whatever their format."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import qnnobs
from qnnobs import InputError, Model, QnnobsWarning
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.logs.streams.placing import placed
from qnnobs.trainer.logs.streams.recording import Recording
from tests.support import run
from tests.trainer.logs import recorders
from tests.trainer.logs.recorders import START, TIME, U, Y

MODEL = Model([[0.9]], [[1]], [[1]], dt=0.1, states=["x"], inputs=["u"], outputs=["y"])
QUICK, SLOW = (TIME, U), (TIME[::50], Y[::50])
ROVER = Path(__file__).parents[3] / "runtime" / "model" / "templates" / "rover.toml"


def rows_of(model=MODEL, warns=False, **streams):
    log = Recording("log", None)
    for name, (time, values) in streams.items():
        log.add(name, START + np.asarray(time, float), {name: np.asarray(values, float)})
    with warnings.catch_warnings(action="always" if warns else "error"):
        return placed("log", log, model, dict(model.references))


def readings(column):
    return {int(row): column[row] for row in np.flatnonzero(np.isfinite(column))}


def test_a_slower_input_is_held_and_never_early():
    log = rows_of(u=([0, 0.33, 0.6, 1], [1, 2, 3, 4]), y=(TIME[:51], Y[:51]))
    assert log.u[:, 0].tolist() == [1] * 4 + [2] * 2 + [3] * 4 + [4]
    np.testing.assert_array_equal(log.y[:, 0], Y[:51:5])
    assert log.placing == "Rows are 0.1 s apart: u at 3 Hz, held; y at 50 Hz, on the nearest row."


def test_jitter_at_the_models_own_rate_moves_nothing():
    time = 5 * TIME + np.random.default_rng(0).uniform(-0.012, 0.012, 500)
    log = rows_of(u=(time, U), y=(time + 0.01, Y))
    np.testing.assert_array_equal([log.u[:, 0], log.y[:, 0]], [U, Y])


def test_slow_outputs_and_references_land_on_their_nearest_rows():
    model = MODEL.replace(references={"x": "truth"})
    log = rows_of(model, u=QUICK, y=([0.04, 1.06, 2.0], [1, 2, 3]), truth=([-5, 0.49], [4, 5]))
    assert (readings(log.y[:, 0]), readings(log.references["x"])) == ({0: 1, 11: 2, 20: 3}, {5: 5})
    assert not rows_of(model, u=QUICK, y=SLOW).references


def test_an_average_of_dated_readings_keeps_its_digits():
    np.testing.assert_allclose(rows_of(u=(TIME, 52.25 + 0 * U), y=SLOW).u, 52.25, rtol=1e-12)


@pytest.mark.parametrize("turn", [2 * np.pi, 360])
def test_an_angle_is_averaged_the_short_way_round(turn):
    angle, period = 0.37 * turn * TIME, np.array(turn)
    log = rows_of(u=(TIME, shortest(angle, period)), y=SLOW)
    error = shortest(log.u[:, 0] - angle.reshape(-1, 5).mean(axis=1), period)
    assert np.abs(error).max() < 1e-6 * turn


@pytest.mark.parametrize("values", [3 * np.sign(U), 3 * np.tanh(U)])
def test_a_switch_or_noise_as_wide_as_a_turn_is_no_angle(values):
    log = rows_of(u=(TIME, values), y=SLOW)
    np.testing.assert_allclose(log.u[:, 0], values.reshape(-1, 5).mean(axis=1), atol=1e-4)


def test_readings_out_of_order_are_sorted_and_repeats_counted():
    order = np.r_[0, 2, 1, 3, 3, 4:500]
    with pytest.warns(QnnobsWarning, match="'u': passed over 1 with a time absent or repeated"):
        log = rows_of(warns=True, u=(TIME[order], U[order]), y=SLOW)
    np.testing.assert_array_equal(log.u, rows_of(u=QUICK, y=SLOW).u)
    with pytest.raises(InputError, match="'u': its time goes back"):
        rows_of(u=(TIME % 5, U), y=SLOW)


def test_rows_are_left_out_where_an_input_is_unknown():
    known = (abs(TIME - 2.49) < 1.5) | (abs(TIME - 6.99) < 1)
    with pytest.warns(QnnobsWarning, match="'u' is silent for 3.8 s in all.*left out"):
        log = rows_of(warns=True, u=(TIME[known], U[known]), y=(TIME, Y))
    assert log.starts == [0, 31]
    np.testing.assert_allclose(log.time - START, np.r_[10:41, 60:81] / 10, atol=1e-6)


def test_an_output_that_ends_early_is_only_missing():
    with pytest.warns(QnnobsWarning, match="'y' is silent.*missing there"):
        log = rows_of(warns=True, u=QUICK, y=(TIME[:250], Y[:250]))
    assert len(log.y) == 100 and np.isnan(log.y[51:]).all()


def test_a_model_with_no_inputs():
    model = Model([[0.9]], None, [[1]], dt=0.1, outputs=["y"])
    log = rows_of(model, y=SLOW)
    assert log.u.shape == (91, 0) and list(readings(log.y[:, 0])) == [*range(0, 91, 10)]


@pytest.mark.parametrize("offset", [-START, -20, 20, 10**8])
def test_streams_on_different_clocks_are_refused(offset):
    with pytest.raises(InputError, match=r"share too little time: 'u' covers .*--align"):
        rows_of(u=QUICK, y=(TIME + offset, Y))


def test_expressions_come_before_the_grid_and_may_span_streams():
    model = MODEL.replace(signals={"u": "a**2 * gain", "y": "fix + a"})
    log = rows_of(model, a=QUICK, gain=([0, 5], [1, 2]), fix=SLOW)
    squares = U**2 * np.where(TIME < 5, 1, 2)
    np.testing.assert_allclose(log.u[:, 0], squares.reshape(-1, 5).mean(axis=1), atol=1e-4)
    assert readings(log.y[:, 0]) == dict(zip(range(0, 100, 10), (Y + U)[::50], strict=True))


def test_a_repeated_fix_is_fresh_only_once():
    model = MODEL.replace(signals={"y": "fresh(fix)"})
    log = rows_of(model, u=QUICK, fix=(TIME, np.repeat(Y[:10], 50)))
    assert readings(log.y[:, 0]) == dict(zip(range(0, 100, 10), Y[:10], strict=True))


def test_an_input_that_describes_a_reading_stays_with_it(tmp_path):
    (tmp_path / "plant.toml").write_text(
        'dt = 0.1\nstates = ["x"]\ninputs = ["u", "hacc"]\noutputs = ["y"]\n'
        '[derivatives]\nx = "u"\n[measurements]\ny = "x"\n[valid]\ny = "hacc < 5"'
    )
    time, hacc = 0.54 + np.arange(9), [1, 9, 2, 3, 9, 1, 2, 3, 4]
    log = rows_of(Model.load(tmp_path / "plant.toml"), u=QUICK, hacc=(time, hacc), y=(time, hacc))
    assert len(log.y) == 100 and log.u[5:90:10, 1].tolist() == hacc
    assert readings(log.y[:, 0]) == {5 + 10 * k: size for k, size in enumerate(hacc) if size < 5}


def test_a_text_log_loads_no_reader(tmp_path):
    (tmp_path / "log").write_text("time,a\n0,1\n1,2\n")
    code = "import sys; from qnnobs.trainer.logs.description import describe; describe(sys.argv[1])"
    loaded = run(sys.executable, "-c", f"{code}; print(*sys.modules)", tmp_path / "log").split()
    assert not {"rosbags", "pyarrow", "pandas", "sqlite3", "scipy"} & set(loaded)


def test_a_rover_trains_as_well_from_a_bag_as_from_csv(readers, interpreted, cli, tmp_path):
    from examples import make_bag

    make_bag.write(tmp_path / "bag", seconds=120, storage="sqlite3")
    for name, seed in (("same.csv", 0), ("unseen.csv", 1)):
        speeds, fixes, truth = make_bag.drive(seed, 120)
        fixes[np.arange(6000) % 50 > 0] = np.nan
        rows = [np.arange(1200) / 10, speeds.reshape(-1, 5, 2).mean(axis=1), fixes[::5], truth[::5]]
        header = "time,v,w,gps_x,gps_y,true_x,true_y"
        np.savetxt(tmp_path / name, np.column_stack(rows), "%.9g", ",", header=header, comments="")
    model, errors = Model.load(ROVER), []
    for log, columns in (("bag", make_bag.COLUMNS), ("same.csv", {})):
        policy = qnnobs.train(model.replace(columns=columns), tmp_path / log, gain="varying").policy
        policy.save(tmp_path / f"{log}.json")
        scores = qnnobs.evaluate(policy, tmp_path / "unseen.csv", references={"x": "true_x"})
        errors.append([*scores.stages.values()][-1].state_error["x"])
    assert errors[0] == pytest.approx(errors[1], rel=0.05) and errors[0] < 0.5

    done = cli(
        "evaluate", tmp_path / "bag.json", tmp_path / "bag", "--reference", "x=/truth.point.x"
    )
    told = "v, w at 50 Hz, averaged over each step; gps_x, gps_y at 1 Hz, on the nearest row"
    assert told in " ".join(done.out.split()) and "Hz" not in done.err


def test_identify_takes_the_pace_of_its_output(readers, cli, tmp_path):
    from scipy.signal import lfilter

    y = lfilter([0, 1], [1, -0.8], U) + 0.01 * Y
    rows = [("/u", k / 20, k / 20, U[k // 2 - 20]) for k in range(40, 1040)]
    rows += [("/y", 2 + k / 10, 2 + k / 10, y[k]) for k in range(500)]
    bag, out = recorders.bag(tmp_path / "bag", rows), tmp_path / "plant.toml"
    done = cli("identify", bag, "--input", "/u.x", "--output", "/y.x", "--order", 1, "--out", out)
    assert "/u.x at 20 Hz, averaged" in done.out, done.err
    model = Model.load(out)
    assert (model.dt, model.A[0, 0]) == (0.1, pytest.approx(0.8, abs=0.01))
