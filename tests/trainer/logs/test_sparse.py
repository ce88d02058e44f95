"""`merge` with a column that is much slower than the grid."""

import numpy as np
import pytest


@pytest.fixture
def merged(tmp_path, cli):
    (tmp_path / "fast.csv").write_text("time,acc\n" + "".join(f"{k / 10},{k}\n" for k in range(60)))
    fixes = "".join(f"{k + 0.07 * (k % 2)},{k * k}\n" for k in range(6))
    (tmp_path / "slow.csv").write_text("time,GPS (m)\n" + fixes)

    def run(*options, logs=("fast.csv", "slow.csv")):
        out = tmp_path / "both.csv"
        done = cli("merge", *(tmp_path / log for log in logs), "--dt", 0.1, "--out", out, *options)
        return done, None if done.code else np.genfromtxt(out, delimiter=",", skip_header=1)

    return run


def test_interpolating_a_slow_column_is_reported(merged):
    done, table = merged()
    assert "--sparse 'GPS (m)'" in " ".join(done.err.split())
    assert "'acc'" not in done.err
    assert np.isfinite(table).all()


@pytest.mark.parametrize("logs", [("fast.csv", "slow.csv"), ("slow.csv", "fast.csv")])
def test_a_sparse_column_has_each_reading_once_on_its_nearest_row(merged, logs):
    done, table = merged("--sparse", "gps", logs=logs)
    gps = table[:, 1 + logs.index("slow.csv")]
    assert np.flatnonzero(np.isfinite(gps)).tolist() == [0, 11, 20, 31, 40]
    assert gps[np.isfinite(gps)].tolist() == [0, 1, 4, 9, 16]
    assert (len(table), "--sparse" in done.err) == (51, False)


def test_an_unknown_sparse_column_is_refused(merged):
    done, _ = merged("--sparse", "gnss")
    assert done.code == 2
    assert "GPS (m)" in " ".join(done.err.split())
