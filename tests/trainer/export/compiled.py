"""An exported header, compiled and called from Python with the same verbs as Observer."""

import ctypes
import tempfile
from pathlib import Path

import numpy as np

from qnnobs import c_header
from tests.support import run

STRICT = ["-O2", "-Wall", "-Wextra", "-Wpedantic", "-Wdouble-promotion", "-Wconversion"]
STRICT += ["-Wshadow", "-Wcast-qual", "-Werror"]
_CALLS = """#include "obs.h"
typedef obs_real real;
static obs_state s;
real bias; /* zero, but the compiler cannot know */
void reset(const real *x) { if (x) obs_reset_to(&s, x); else obs_reset(&s); }
void start(const real *u, const real *y) { obs_start(&s, u, y); }
void update(const real *u, const real *y, real *x) { obs_update(&s, u, y, x); }
void predict(const real *u, real *x) { obs_predict(&s, u, x); }
void steps(long rows, const real *u, const real *raw, real *x)
{
    for (long k = 0; k < rows; k++) {
        real y[obs_N_OUTPUTS];
        for (int i = 0; i < obs_N_OUTPUTS; i++) y[i] = raw[k * obs_N_OUTPUTS + i] - bias;
        obs_step(&s, obs_N_INPUTS ? u + k * obs_N_INPUTS : 0, y, x + k * obs_N_STATES);
    }
}
"""
_REJECTED = "unsigned long rejected(int i) { return s.rejected[i]; }\n"
_OPTIONAL = {
    "obs_deviation": "void deviation(real *x) { obs_deviation(&s, x); }\n",
    "obs_predict_dt": "void over(const real *u, const real *dt, real *x) "
    "{ obs_predict_dt(&s, u, *dt, x); }\n",
    " surprise;": "void surprise(real *x) { *x = s.surprise; }\n",
}


def library(folder, header, source, compiler=("gcc",)):
    """Compile `source` beside obs.h. Linking is apart, or fast math would reach this process."""
    folder = Path(tempfile.mkdtemp(dir=folder))
    (folder / "obs.h").write_text(header, "ascii")
    (folder / "calls.c").write_text(source)
    run(compiler[0], "-std=c99", *STRICT, *compiler[1:], "-fPIC", "-c", "calls.c", cwd=folder)
    maths = ["-lm"] if "#include" in header else ["-nostdlib"]
    run("gcc", "-shared", "-Wl,--no-undefined", "calls.o", *maths, "-o", "calls.so", cwd=folder)
    return ctypes.CDLL(str(folder / "calls.so"))


class Header:
    def __init__(self, folder, policy, kind="double", compiler=("gcc",)):
        header, source = c_header(policy, type=kind), _CALLS + _REJECTED * bool(policy.gate)
        source += "".join(call for name, call in _OPTIONAL.items() if name in header)
        self._c = library(folder, header, source, compiler)
        self._model, self._real = policy.model, np.float32 if kind == "float" else np.float64
        if policy.variances:
            self.reset()

    def _call(self, function, *arguments, rows=()):
        x = np.empty((*rows, self._model.n), self._real)
        arrays = [None if a is None else np.array(a, self._real, order="C") for a in arguments]
        function(*map(ctypes.c_long, rows), *(a if a is None else a.ctypes for a in (*arrays, x)))
        return x

    def reset(self, x=None):
        self._call(self._c.reset, x)

    def start(self, y, u=None):
        self._call(self._c.start, u, y)

    def update(self, y, u=None):
        return self._call(self._c.update, u, y)

    def predict(self, u=None, dt=None):
        return self._call(self._c.predict, u) if dt is None else self._call(self._c.over, u, [dt])

    @property
    def deviation(self):
        return self._call(self._c.deviation)

    @property
    def surprise(self):
        return self._call(self._c.surprise)[0]

    def step(self, u, y):
        return self.steps(u, [y])[0]

    def steps(self, us, ys):
        """Row k is x[k+1]."""
        return self._call(self._c.steps, us, ys, rows=[len(ys)])

    @property
    def x(self):
        """Only between samples: an update with no readings changes nothing."""
        return self.update(np.full(self._model.p, np.nan), self._model.u0)

    @property
    def rejected(self):
        return np.array([self._c.rejected(i) for i in range(self._model.p)])
