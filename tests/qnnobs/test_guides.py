"""The README and the guides, followed as they are written."""

import ctypes
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import qnnobs
from qnnobs.runtime.model.wrapping import shortest
from qnnobs.trainer.iteration.closed_form import improved_gains
from tests.support import rms, run

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.usefixtures("interpreted")


@pytest.fixture
def follow(cli, script, tmp_path, monkeypatch):
    """Run a page's blocks in an empty folder, and return its C. CI itself runs the `make` lines."""
    monkeypatch.chdir(tmp_path)

    def command(program, *arguments):
        if program == "python":
            script(*arguments)
        elif program != "make":
            done = cli(*arguments)
            assert (program, done.code) == ("qnnobs", 0), done.err

    def page(name, start=""):
        text = (ROOT / name).read_text("utf-8")
        blocks = re.findall(r"```(\w*)\n(.*?)```", text[text.index(start) :], re.DOTALL)
        for language, block in blocks:
            if language == "sh":
                for line in block.splitlines():
                    command(*shlex.split(line, comments=True))
            elif language == "toml":  # whose first line ends with its file's name
                with Path(block.splitlines()[0].split()[-1]).open("a") as file:
                    file.write(f"\n{block}")
            elif language == "python":
                exec(block, {})
        return dict(blocks).get("c")

    return page


def called_on(source, rows, place):
    """What the function returns for each row. Its arguments are named after columns."""
    flags = ("-Wall", "-Werror", "-shared", "-fPIC", "-I.", "-x", "c")
    run("gcc", *flags, "-", "-o", "guide.so", "-lm", input=source)
    pointer, name, listed = re.search(r"float (\*?)(\w+)\((.*?)\)", source).groups()
    kinds, columns = zip(*map(str.split, listed.split(",")), strict=True)
    function = getattr(ctypes.CDLL(str(Path("guide.so").resolve())), name)
    function.argtypes = [getattr(ctypes, f"c_{kind}") for kind in kinds]
    function.restype = ctypes.POINTER(ctypes.c_float) if pointer else ctypes.c_float
    for row in rows[list(columns)].tolist():
        result = function(*(int(v) if k == "int" else v for k, v in zip(kinds, row, strict=True)))
        yield result[place] if pointer else result


def column_of(table, state, prefix=""):
    if state == "pitch":
        x, y, z = (table[f"{prefix}up_{axis}"] for axis in "xyz")
        return np.arctan2(-x, np.hypot(y, z))
    return table[prefix + state]


@pytest.mark.parametrize(
    ("page", "log", "state", "bar"),
    [
        ("README.md", "unseen.csv", "speed", 1.5),
        ("docs/tilt.md", "imu.csv", "angle", 0.02),
        ("docs/encoder.md", "motor.csv", "speed", 0.3),
        ("docs/identify.md", "rig.csv", "speed", 1.0),
        ("docs/robot.md", "unseen.csv", "x", 0.3),
        ("docs/attitude.md", "unseen.csv", "pitch", 0.02),
        ("docs/navigator.md", "unseen.csv", "x", 0.6),
        ("docs/brushless.md", "unseen.csv", "angle", 0.03),
        ("docs/battery.md", "unseen.csv", "soc", 0.005),
    ],
)
def test_from_raw_log_to_c_call(cli, require, follow, page, log, state, bar):
    require("gcc")
    source, rows = follow(page), np.genfromtxt(log, delimiter=",", names=True)
    if page == "README.md":
        cli("replay", "policy.json", log, "--current", "--out", "estimates.csv")
    in_c = np.array([*called_on(source, rows, int(state == "pitch"))])
    replayed = column_of(np.genfromtxt("estimates.csv", delimiter=",", names=True), state)
    period = np.array(2 * np.pi * (state == "angle"))
    assert np.abs(shortest(in_c - replayed, period)).max() < bar / 20
    assert rms(shortest(in_c - column_of(rows, state, "true_"), period)[300:]) < bar


def test_spot_checks_mend_a_hidden_state(follow):
    follow("docs/spot-checks.md")
    truth = np.genfromtxt("unseen.csv", delimiter=",", names=True)["true_current"]
    before, after = (
        rms(np.genfromtxt(name, delimiter=",", names=True)["current"] - truth)
        for name in ("before.csv", "after.csv")
    )
    assert after < 0.03 < 0.3 < before


def test_training_straight_from_a_bag(readers, follow):
    follow("docs/robot-logs.md")
    ours, true = (
        np.loadtxt(name, delimiter=",", skiprows=1, usecols=(1, 2))
        for name in ("estimates.csv", "true.csv")
    )
    assert rms((ours - true)[300:]).max() < 0.4  # half of the fix's noise


def test_comparing_with_a_kalman_filter(follow):
    follow("docs/kalman.md")
    assert Path("mine.json").exists()


def test_the_demo_and_the_pages_that_use_its_files(cli, follow):
    """The hardware page's first part needs an emulator, and test_firmware follows it."""
    done = cli("demo")
    errors = re.findall(r"(?m)^(?:.*observer|tuned EKF|qnnobs) +(\S+) +(\S+)$", done.out)
    (papers, _), (ekf, _), (ours, largest) = (map(float, row) for row in errors)
    assert (done.code, qnnobs.Policy.load("demo/policy.json").gain) == (0, "varying")
    assert ours < ekf < papers / 3 and largest < 0.02
    learned, closed = re.findall(r"(\S+), against the closed form's (\S+)", done.out)[0]
    assert float(learned) < 0.6 * float(closed) and "optimal, after" in done.out
    assert len(done.out.splitlines()) < 60
    policy = qnnobs.Policy.load("demo/paper-policy.json")
    np.testing.assert_allclose(improved_gains(policy.H, np.eye(2), 0.6), policy.K, atol=1e-4)
    made = {path.name for path in Path("demo").iterdir()}
    assert made >= {"log.csv", "observer.h", "report.html", "angle.png", "recording.csv"}
    assert made >= {"paper-observer.h", "paper-recording.csv"}

    plain = (
        "demo/log.csv",
        "--model",
        "demo/plant.toml",
        "--method",
        "plain",
        "--out",
        "plain.json",
    )
    assert cli("train", *plain).code == 0
    follow("docs/troubleshooting.md")
    follow("docs/checking.md")
    follow("docs/python.md")
    follow("docs/hardware.md", start="## Closing the loop")
    assert Path("report.html").exists() and Path("policy.json").exists()

    Path("demo/plant.toml").write_text("mine")
    assert cli("demo").code == 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-").lower() for h in headings]
