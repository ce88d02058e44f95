"""What `train` and `evaluate` print."""

import json
import re

import numpy as np
import pytest

from benchmarks.policies import robot_drive
from tests.support import PLANT

STAGES = ["starting gain", "closed form", "tuned Kalman", "QNN policy", "refined policy"]
SENSORS = [f"thermocouple_{i}" for i in range(8)]
EIGHT = f"""dt = 1
states = ["temperature", "drift"]
outputs = {SENSORS}
discrete = {{ A = [[0.99, 1], [0, 0.9]], C = {[[1, 0]] * 8} }}
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    return tmp_path


def test_eight_outputs_fit_80_columns_with_the_error_first(cli, folder):
    rng, x = np.random.default_rng(0), np.zeros((600, 2))
    for k in range(599):
        x[k + 1] = [0.99 * x[k, 0] + x[k, 1], 0.9 * x[k, 1] + 0.1 * rng.normal()]
    y = x[:, :1] + rng.normal(size=(600, 8))
    y[100:103] = np.nan
    header = ",".join(["time", *SENSORS, "truth"])
    np.savetxt("log.csv", np.c_[np.arange(600), y, x[:, 0]], "%g", ",", header=header, comments="")
    (folder / "p.toml").write_text(EIGHT + 'references = { temperature = "truth" }')
    done = cli("train", "log.csv", "--model", "p.toml", "--out", "my policy.json", "--window", 1)
    lines = done.out.splitlines()
    assert max(map(len, lines)) <= 80
    assert [line.split()[0] for line in lines if "thermocouple" in line] == SENSORS
    assert re.findall(r"(?m)^(Verdict|How sure|Gain|Next) ", done.out) == [
        *("Verdict", "How sure", "Gain", "Next")
    ]
    assert 'qnnobs evaluate "my policy.json" LOG\n' in done.out
    assert done.err.count("missing value") == 1

    again = ("evaluate", "my policy.json", "log.csv")
    error = json.loads(cli(*again, "--json").out)["stages"]["refined"]["state_error"]["temperature"]
    assert cli(*again).out.startswith(f"RMS error: {error:#.3g} in temperature\n")


def test_stages_that_repeat_are_folded_and_an_unchecked_error_is_not_claimed(cli, folder):
    (folder / "p.toml").write_text(PLANT)
    cli("simulate", "pendulum", "--out", "log.csv", "--samples", 300)
    out = cli("train", "log.csv", "--model", "p.toml", "--out", "p.json", "--gain", "varying").out
    assert out.startswith("The state error was not measured\n")
    assert "Spot checks of 'angle' would help most" in out and "Read the warnings" not in out
    out = cli("evaluate", "p.json", "log.csv").out
    rows = re.findall(r"(?m)^(\w+ \w+) +[\d.]+ .* s$", out)
    folded = re.findall(r"is also the (\w+ \w+)", " ".join(out.split()))
    assert folded and sorted(rows + folded) == sorted([*STAGES, "varying gain"])


def test_a_robot_has_one_stage_and_exports_with_no_warning(cli, folder):
    cli("init", "--template", "rover")
    (folder / "plant.toml").write_text((folder / "plant.toml").read_text().replace("0.1 ", "0.2 "))
    rows = np.c_[0.2 * np.arange(2000), *robot_drive(2000)]
    np.savetxt("log.csv", rows, "%g", ",", header="time,v,w,gps_x,gps_y", comments="")
    out = cli("train", "log.csv", "--model", "plant.toml", "--out", "p.json").out
    assert "tuned EKF itself" in out and "settles in" not in out
    assert cli("export", "p.json", "--out", "o.h").err == ""


def test_a_small_rig_fits_one_screen_and_gets_no_advice_twice(cli, folder):
    cli("init", "--template", "pendulum")
    cli("simulate", "pendulum", "--out", "log.csv", "--samples", 600)
    done = cli("train", "log.csv", "--model", "plant.toml", "--out", "p.json")
    assert len(done.out.splitlines()) <= 24 and "give or take" in done.out
    said = " ".join((done.err + done.out).split()).lower()
    assert said.count("[references]") == said.count("spot checks") == 1
