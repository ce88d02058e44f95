"""The plots on a terminal, and the page that `hil --report` writes."""

import json
import os
import re
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from qnnobs import Policy
from qnnobs.cli.plots import Layer, plot
from qnnobs.hil.link.link import Sample
from qnnobs.hil.loop.history import KEPT, History
from tests.support import COMMAND, PAPER_K, pendulum

BRAILLE = "[\u2801-\u28ff]"


def on_a_terminal(policy, **settings):
    ours, theirs = os.openpty()
    words = [*COMMAND, "hil", policy, "--port", "sim://pendulum?realtime=1", "--samples", 8]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80", "LINES": "30"} | settings
    process = subprocess.Popen(
        [*map(str, words), "--json"], stdout=subprocess.PIPE, stderr=theirs, env=environment
    )
    os.close(theirs)
    shown = b""
    with suppress(OSError):  # as Linux says that the other end has closed
        while more := os.read(ours, 65536):
            shown += more
    os.close(ours)
    assert json.loads(process.communicate()[0])["samples"] == 8 and process.returncode == 0
    return shown.decode()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_live_view(policy):
    shown = on_a_terminal(policy, PYTHONIOENCODING="utf-8")
    assert all(part in shown for part in ("angle", "truth", "gyro reading", "Hz", "0 lost"))
    assert re.search(BRAILLE, shown)
    plain = on_a_terminal(policy, PYTHONIOENCODING="ascii", LINES="12")
    assert plain.isascii() and "gyro reading" in plain and "Traceback" not in plain


def test_a_ramp_is_drawn_from_corner_to_corner():
    ramp = np.linspace(0, 1, 50)
    rows = plot(ramp, [Layer(ramp, ramp, "", "*")], 31, 4, plain=True).plain.splitlines()
    labels, cells = zip(*(row.split("|") for row in rows), strict=True)
    assert [label.strip() for label in labels] == ["1.05", "", "", "-0.05"]
    firsts = [row.index("*") for row in cells]
    assert firsts == sorted(set(firsts), reverse=True) and cells[0][-1] == cells[-1][0] == "*"


@pytest.mark.parametrize("values", [[np.nan] * 3, [0.0] * 3, [1, np.inf, 1e300], [2.0]])
def test_a_plot_keeps_its_size_whatever_the_values(values):
    curve = np.array(values)
    with np.errstate(all="ignore"):
        drawn = plot(np.linspace(0, 1, len(curve)), [Layer(curve, curve, "", "*")], 40, 3, False)
    assert [len(row) for row in drawn.plain.splitlines()] == [40] * 3


def test_the_history_keeps_the_last_samples_in_order():
    history = History(pendulum(), lambda: {"rate": 7.0})
    for k in range(KEPT + 50):
        history.add(Sample(k * 0.1, (0.0,), (float(k),), 0), [k, 0.0], [])
    last = history.last()
    np.testing.assert_array_equal(last.y[:, 0], np.arange(50, KEPT + 50))
    np.testing.assert_allclose(last.time, 0.1 * last.x[:, 0])
    np.testing.assert_array_equal(last.truth[-1], [np.nan, 7])


def test_a_run_is_written_as_a_page_with_names_as_text(cli, tmp_path):
    file, report = tmp_path / "policy.json", tmp_path / "run.html"
    Policy(pendulum(outputs=["<b>gyro"]), PAPER_K).save(file)
    words = ("hil", file, "--port", "sim://pendulum", "--samples", 50, "--report")
    assert f"Wrote {report}" in cli(*words, report).out
    page = report.read_text("utf-8")
    assert re.findall("<h2>(.*)</h2>", page) == ["States", "State errors", "Signals"]
    assert "&lt;b&gt;gyro error" in page and "<b>" not in page and "50 in " in page
    assert cli(*words, file).code == 2 and Policy.load(file).K is not None
