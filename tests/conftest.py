import gc
import os
import runpy
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import qnnobs
from qnnobs.cli import main
from qnnobs.runtime.observer import varying_gain
from tests.support import PAPER_K, PLANT, pendulum

# Two workers fill two cores, and BLAS threads that spin would only take time from the other.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
threadpool_limits(1)
gc.set_threshold(100_000, 20, 100)  # at its usual pace, it takes a fifth of numba's compiling

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


@pytest.fixture
def cli(capsys):
    """Run a command in this process: `cli("inspect", path)` has .code, .out and .err."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code or 0, out=out, err=err)

    return run


@pytest.fixture
def script(capsys, monkeypatch):
    """Run one of the project's scripts in this process, and return what it printed."""

    def run(path, *arguments):
        monkeypatch.setattr(sys, "argv", [path, *arguments])
        runpy.run_path(str(Path(__file__).parents[1] / path), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's logs that may lie beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the measured logs in ../shared are not part of the project, and are absent")
    return folder


@pytest.fixture(scope="session")
def require():
    """`require("gcc")` skips without the tool, or fails where every toolchain is promised."""

    def check(*tools):
        if absent := [t for t in tools if not (shutil.which(t) or Path(t).exists())]:
            stop = pytest.fail if os.environ.get("QNNOBS_REQUIRE_TOOLS") else pytest.skip
            stop(f"not installed: {', '.join(absent)}")

    return check


@pytest.fixture(scope="session")
def readers():
    """Skips without the extra `logs`, or fails where every tool is promised."""
    names = ("asammdf", "mcap", "nptdms", "pyarrow", "pymavlink", "pyulog", "rosbags", "wpiutil")
    if absent := [name for name in names if not find_spec(name)]:
        stop = pytest.fail if os.environ.get("QNNOBS_REQUIRE_TOOLS") else pytest.skip
        stop(f"not installed: {', '.join(absent)}")


@pytest.fixture
def interpreted(monkeypatch):
    """Varying gains run as a large model's do, which spares the seconds of compiling each."""
    monkeypatch.setattr(varying_gain, "_MOST_COMPILED", 0)


@pytest.fixture
def plant(tmp_path):
    """The pendulum's plant file."""
    (tmp_path / "plant.toml").write_text(PLANT)
    return tmp_path / "plant.toml"


@pytest.fixture
def policy(tmp_path):
    """A policy file for the pendulum, with the paper's gains."""
    qnnobs.Policy(pendulum(), PAPER_K).save(tmp_path / "policy.json")
    return tmp_path / "policy.json"
