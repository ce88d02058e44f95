import os
import sys
from ctypes import CFUNCTYPE, c_void_p

import numpy as np
import pytest

from qnnobs import Model
from qnnobs.runtime.formulas import native
from qnnobs.runtime.formulas.expressions import FUNCTIONS
from tests.support import run

CACHED = "from numba import cfunc\n@cfunc('f8(f8)', cache=CACHE)\ndef twice(x): return 2 * x\n"


def call(function, size, *arguments):
    arrays = [*(np.array(argument, float) for argument in arguments), np.zeros(size)]
    CFUNCTYPE(None, *[c_void_p] * 4)(function.address)(*(array.ctypes.data for array in arrays))
    return arrays[-1]


def test_every_operation_matches_numpy_even_outside_its_domain():
    formulas = [f"{name}({'u, v' if count == 2 else 'u'})" for name, count in FUNCTIONS.items()]
    measurements = {f"y{i}": text for i, text in enumerate(formulas)} | {"y": "x + u^v - k/-u"}
    model = Model(
        derivatives={"x": "z", "z": "-k*sin(x) + u"},
        measurements=measurements,
        parameters={"k": 3},
        inputs=["u", "v"],
        u0=[0.5, 1],
        dt=0.1,
        integrator=("rk4", 3),
    )
    advance, measure = native.entry_points(model.equations)
    values = [0.3, -0.6, 0.0, 2.5, 1e300, np.nan, -np.inf]
    for at in (([0.2, 1], [u, v], [7]) for u in values for v in values):
        np.testing.assert_allclose(call(measure, 16, *at), model.equations.measure(*at), 1e-13)
        np.testing.assert_allclose(call(advance, 2, *at), model.equations.advance(*at), 1e-13)
    assert native.entry_points(model.replace(parameters={"k": 4}).equations) == (advance, measure)


def test_a_second_process_uses_the_cache_and_survives_its_damage(tmp_path):
    code = (
        "from qnnobs.runtime.formulas.native import generated_module;"
        f"f = generated_module({CACHED!r}).twice; print(f.cache_hits, f.ctypes(2))"
    )
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}

    def hits():
        return run(sys.executable, "-c", code, env=env | {"XDG_CACHE_HOME": str(tmp_path)}).split()

    assert (hits(), hits()) == (["0", "4.0"], ["1", "4.0"])
    for path in (*tmp_path.rglob("*.py"), *tmp_path.rglob("*.nbi")):
        path.write_text("raise SystemExit(3)")
    assert hits() == ["0", "4.0"]


@pytest.mark.parametrize("obstacle", ["a file", "open to all"])
def test_without_a_private_folder_nothing_is_saved(tmp_path, monkeypatch, obstacle):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    if obstacle == "a file":
        (tmp_path / "qnnobs").touch()
    else:
        (tmp_path / "qnnobs").mkdir()
        (tmp_path / "qnnobs").chmod(0o777)
    assert native.generated_module(f"{CACHED}# {obstacle}").twice.ctypes(2) == 4
    assert [path.name for path in tmp_path.rglob("*")] == ["qnnobs"]
