"""The worked guides, followed as they are written, on simulated raw logs."""

import ctypes
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from qnnobs.runtime.model.wrapping import shortest
from tests.support import rms, run
from tests.trainer import raw_logs

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize(
    ("guide", "log", "rig", "function", "arguments", "bar"),
    [
        ("tilt", "imu.csv", raw_logs.tilt, "tilt", {"gz": float, "ax": float, "ay": float}, 0.02),
        ("encoder", "motor.csv", raw_logs.motor, "speed", {"volts": float, "counts": int}, 0.3),
        ("identify", "rig.csv", raw_logs.servo, "speed", {"volts": float, "tach": float}, 1.0),
    ],
)
def test_from_raw_log_to_c_call(
    cli, require, tmp_path, monkeypatch, guide, log, rig, function, arguments, bar
):
    require("gcc")
    monkeypatch.chdir(tmp_path)
    blocks = dict(
        re.findall(r"```(\w+)\n(.*?)```", (DOCS / f"{guide}.md").read_text("utf-8"), re.DOTALL)
    )
    ((state, truth),) = raw_logs.write(log, rig).items()
    for line in blocks["sh"].splitlines():
        assert cli(*shlex.split(line)[1:]).code == 0
    run(
        "gcc",
        "-Wall",
        "-Werror",
        "-shared",
        "-fPIC",
        "-I.",
        "-x",
        "c",
        "-",
        "-o",
        "guide.so",
        "-lm",
        input=blocks["c"],
    )

    called = getattr(ctypes.CDLL(str(tmp_path / "guide.so")), function)
    called.argtypes = [
        {float: ctypes.c_float, int: ctypes.c_int}[kind] for kind in arguments.values()
    ]
    called.restype = ctypes.c_float
    rows = np.genfromtxt(log, delimiter=",", names=True)
    in_c = np.array(
        [called(*(kind(row[name]) for name, kind in arguments.items())) for row in rows]
    )
    replayed = np.genfromtxt("estimates.csv", delimiter=",", names=True)[state]
    period = np.array(2 * np.pi * (state == "angle"))
    assert np.abs(shortest(in_c - replayed, period)).max() < bar / 20
    assert rms(shortest(in_c - truth, period)[300:]) < bar
