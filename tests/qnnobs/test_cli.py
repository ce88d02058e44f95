import csv
import json

import numpy as np
import pytest
import scs

import qnnobs
from tests.support import PAPER_K, PLANT, pendulum


@pytest.fixture
def log(cli, tmp_path):
    cli("simulate", "pendulum", "--out", tmp_path / "log.csv", "--samples", 300)
    return tmp_path / "log.csv"


def test_paper(cli, tmp_path):
    done = cli("paper", "--out", tmp_path)
    assert all(part in done.out for part in ("10.7605", "probing of deviation 0.3", "no gain"))
    assert [path.read_bytes()[1:4] for path in tmp_path.glob("*.png")] == [b"PNG"] * 3


def test_init_never_replaces_a_file(cli, tmp_path):
    assert [cli("init", tmp_path / "p.toml").code for _ in range(2)] == [0, 2]
    assert qnnobs.Model.load(tmp_path / "p.toml").states == ("angle", "rate")


def test_train_evaluate_and_inspect_as_json(cli, plant, log, tmp_path):
    trained = cli(
        "train", log, "--model", plant, "--out", tmp_path / "p.json", "--gamma", 0.7, "--json"
    )
    assert json.loads(trained.out)["held_out"]
    assert trained.err.startswith("warning: no reference")
    assert qnnobs.Policy.load(tmp_path / "p.json").training["settings"]["gamma"] == 0.7
    assert not json.loads(cli("evaluate", tmp_path / "p.json", log, "--json").out)["held_out"]
    facts = json.loads(cli("inspect", log, "--json").out)
    assert (facts["rows"], facts["dt"], facts["columns"][0]["max"]) == (300, 0.1, 29.9)
    assert isinstance(json.loads(cli("ports", "--json").out), list)


def test_a_solvers_remarks_stay_out_of_the_json(cli, plant, log, tmp_path, monkeypatch):
    solve = scs.solve
    monkeypatch.setattr(scs, "solve", lambda *a, **k: print("WARNING - slack") or solve(*a, **k))
    done = cli("train", log, "--model", plant, "--out", tmp_path / "p.json", "--json")
    assert json.loads(done.out)["held_out"] and "WARNING - slack" in done.err


def test_replay_gives_a_row_for_each_row(cli, policy, tmp_path):
    (tmp_path / "log").write_text(
        "time,torque,gyro\n0,0,100\n0.1,0,\n0.3,0,1\n0.4,0,1\n0.5,0,1\n9,0,7\n9.1,0,7\n"
    )
    cli("replay", policy, tmp_path / "log", "--out", tmp_path / "out")
    header, *rows = csv.reader((tmp_path / "out").read_text().splitlines())
    assert header == ["time", "angle", "rate", "gyro_error"]
    assert [row[0] for row in rows] == ["0.0", "0.1", "0.3", "0.4", "0.5", "9.0", "9.1"]
    assert (rows[0][1:], rows[1][3], rows[5][1:]) == (
        ["0.0", "100.0", "0.0"],
        "",
        ["0.0", "7.0", "0.0"],
    )
    cli("replay", policy, tmp_path / "log", "--out", tmp_path / "out", "--initial", "-1,2")
    assert "\n0.0,-1.0,2.0,98.0\n" in (tmp_path / "out").read_text()


def test_names_stay_text(cli, log, tmp_path):
    model = pendulum(states=["=1+1", 'a,"b"\n\x1b[2J'], outputs=["@gyro"], columns={"@gyro": 3})
    qnnobs.Policy(model, PAPER_K).save(tmp_path / "p.json")
    cli("replay", tmp_path / "p.json", log, "--out", tmp_path / "out")
    assert next(csv.reader([(tmp_path / "out").read_text().split("\n")[0]])) == [
        "time",
        "'=1+1",
        'a,"b"\\n\\x1b[2J',
        "'@gyro_error",
    ]
    log.write_text("time,[red]\x07\x1b]0;x\n0,1\n1,2\n")
    shown = cli("inspect", log).out + cli("evaluate", tmp_path / "p.json", log).err
    assert ("\x1b" in shown, "\x07" in shown, shown.count("[red]")) == (False, False, 2)


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("D = [1, 2]", "D must be 1 x 1"),
        ("[start]\nL = [9, 9]", "unstable"),
        ("[cost]\nR = 0", "positive definite"),
        ("[cost]\ngamma = 1.0", "[0, 1)"),
        ('[references]\nangle = "encoder"', "4 'angle'"),
    ],
)
def test_bad_input_gives_one_message_and_no_file(cli, plant, log, tmp_path, addition, message):
    plant.write_text(PLANT + addition)
    done = cli("train", log, "--model", plant, "--out", tmp_path / "p.json")
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err
    assert set(tmp_path.iterdir()) == {plant, log}


def test_an_input_is_never_overwritten(cli, policy, plant, log, tmp_path):
    (tmp_path / "link").symlink_to(log)
    before = [path.read_bytes() for path in (policy, plant, log)]
    for command in (
        ("replay", policy, log, "--out", tmp_path / "link"),
        ("export", policy, "--out", policy),
        ("train", log, "--model", plant, "--out", plant),
        ("train", log, "--model", plant, "--out", tmp_path / "x", "--report", tmp_path / "x"),
        ("export", policy, "--out", tmp_path / "absent" / "x.h"),
        ("hil", policy, "--port", "sim://pendulum", "--record", policy),
    ):
        assert cli(*command).code == 2
    assert [path.read_bytes() for path in (policy, plant, log)] == before


def test_every_saved_form_of_a_log_replays_alike(cli, policy, shared, tmp_path):
    results = []
    for path in sorted((shared / "logs").iterdir()):
        if path.suffix not in (".md", ".toml"):
            assert cli("replay", policy, path, "--out", tmp_path / "out").code == 0
            results.append(np.loadtxt(tmp_path / "out", delimiter=",", skiprows=1)[:, 1:])
    assert len(results) > 10
    np.testing.assert_array_equal(results, [results[0]] * len(results))
