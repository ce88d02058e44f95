import compileall
import runpy
import shutil
import sys
from pathlib import Path

import numba
import pytest

from qnnobs.runtime.common.jit import compiled
from qnnobs.runtime.formulas import native
from tests.support import run

SOURCE = "from numba import cfunc\n@cfunc('f8(f8)', cache=CACHE)\ndef twice(x): return 2 * x\n"


@pytest.fixture(params=["kernel", "equations"])
def cache_hits(request, tmp_path, monkeypatch):
    """Compiles a function anew, as a fresh process would, and counts its hits in the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "numba"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "kernel.py").write_text("def twice(x): return 2 * x")

    def kernel():
        twice = compiled(runpy.run_path(tmp_path / "kernel.py", run_name=__name__)["twice"])
        assert twice(2.0) == 4
        return twice.stats.cache_hits.total()

    def equations():
        twice = native.generated_module.__wrapped__(SOURCE).twice
        assert twice.ctypes(2) == 4
        return twice.cache_hits

    return {"kernel": kernel, "equations": equations}[request.param]


@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbc", 0), ("nbi", 40), ("nbc", 400)])
def test_a_damaged_cache_file_is_replaced(tmp_path, cache_hits, suffix, kept):
    assert (cache_hits(), cache_hits()) == (0, 1)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    assert (cache_hits(), max(cache_hits(), cache_hits())) == (0, 1)


def test_a_cache_that_cannot_be_replaced_is_done_without(tmp_path, cache_hits):
    cache_hits()
    (path,) = tmp_path.rglob("*.nbi")
    path.unlink()
    path.mkdir()
    assert (cache_hits(), cache_hits()) == (0, 0)


def test_a_change_of_an_imported_constant_compiles_again(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "numba"))
    (tmp_path / "kernel.py").write_text("def scaled(x): return FACTOR * x")
    for factor, hits in ((2.0, 0), (3.0, 0), (3.0, 1)):
        names = runpy.run_path(tmp_path / "kernel.py", run_name=__name__)
        names["scaled"].__globals__["FACTOR"] = factor
        scaled = compiled(names["scaled"])
        assert (scaled(1.0), scaled.stats.cache_hits.total()) == (factor, hits)


def test_an_install_with_bytecode_only_runs(tmp_path):
    root, package = Path(__file__).parents[3], tmp_path / "qnnobs"
    shutil.copytree(root / "runtime", package / "runtime", ignore=lambda *_: ["__pycache__"])
    shutil.copy(root / "qnnobs/__init__.py", package)
    compileall.compile_dir(package, quiet=1, legacy=True)
    for source in package.rglob("*.py"):
        source.unlink()
    code = (
        "import qnnobs; from qnnobs import Model, Observer, Policy; print(qnnobs.runtime.__file__);"
        "print(Observer(Policy(Model(0.5, None, 1, dt=1), 0.25)).step(None, 2.0))"
    )
    printed = run(sys.executable, "-c", code, cwd=tmp_path)
    assert printed.split() == [str(package / "runtime/__init__.pyc"), "[0.5]"]
