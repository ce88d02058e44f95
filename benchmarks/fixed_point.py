"""python -m benchmarks.fixed_point: what the compiled fixed-point header adds to the state error.

It runs on simulated rigs, and on the logs with a true state in ../shared/truth if they are there.
"""

import ctypes
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import qnnobs
from benchmarks.measure import row, run
from benchmarks.rigs import random_rig, rms
from qnnobs.trainer.export.fixed.conversion import counts_of
from qnnobs.trainer.export.header import exported

TRUTH = Path(__file__).resolve().parents[2] / "shared" / "truth"
SCORED = slice(100, -10)
RIGS = 20
BAR = 5  # per cent
LOOP = """#include "obs.h"
void replay(long rows, const obs_real *u, const obs_real *y, obs_real *x)
{
    obs_state s;
    obs_real next[obs_N_STATES];
    obs_start(&s, u, y);
    for (; rows--; u += obs_N_INPUTS, y += obs_N_OUTPUTS, x += obs_N_STATES) {
        obs_update(&s, u, y, x);
        obs_predict(&s, u, next);
    }
}
"""


def added_error(policy, tests, ranges=None):
    """The bits in a word, and the most that a state's RMS error grows, in per cent.

    Each test is u, y and the true states, which are NaN where they are not known.
    """
    header, fixed = exported(policy, "fixed", "obs", ranges)
    design, observer, errors = fixed.design, qnnobs.Observer(policy), []
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "obs.h").write_text(header)
        run("gcc", "-O2", "-shared", "-fPIC", "-I.", "-xc", "-", input=LOOP, cwd=folder)
        replay = ctypes.CDLL(f"{folder}/a.out").replay
    for u, y, truth in tests:
        words = [part.astype(f"int{design.bits}") for part in counts_of(design, np.hstack([u, y]))]
        x = np.empty(truth.shape, words[1].dtype)
        replay(ctypes.c_long(len(y)), *(array.ctypes for array in (*words, x)))
        observer.start(y[0], u[0])
        both = [x / design.split(design.scales)[2], observer.run(u, y, current=True)]
        errors.append(np.stack([estimate - truth for estimate in both], axis=1)[SCORED])
    ours, exact = rms(np.vstack(errors))
    return design.bits, 100 * (np.nanmax(ours / exact) - 1)


def measured(folder, with_reference):
    """A policy trained on one set, and its tests."""
    model = qnnobs.Model.load(folder / "linear.toml")
    logs = [np.genfromtxt(log, delimiter=",", names=True) for log in sorted(folder.glob("test-*"))]
    known = {x: f"true_{x}" for x in model.states if f"true_{x}" in logs[0].dtype.names}
    model = model.replace(references=known) if with_reference else model

    def columns(log, names):
        unknown = np.full(len(log), np.nan)
        return np.reshape([log[name] if name else unknown for name in names], (-1, len(log))).T

    parts = (model.inputs, model.outputs, [*map(known.get, model.states)])
    policy = qnnobs.train(model, sorted(folder.glob("train-*"))).policy
    return policy, [[columns(log, names).copy() for names in parts] for log in logs]


def main(truth=TRUTH):
    for plant in sorted(truth.glob("*/linear.toml")):
        for with_reference in (False, True):
            label = plant.parent.name + ", with a reference" * with_reference
            try:
                bits, added = added_error(*measured(plant.parent, with_reference))
                row(f"{label}: % added", f"{bits} bits", round(added, 2) + 0, at_most=BAR)
            except qnnobs.InputError as refusal:
                print(f"{label}: {refusal}")
    results = []
    for rig in map(random_rig, range(RIGS)):
        policy = qnnobs.train(rig.model, qnnobs.Log(rig.train.u, rig.train.y)).policy
        try:
            results.append(added_error(policy, [(rig.test.u, rig.test.y, rig.test.x)]))
        except qnnobs.InputError as refusal:
            print(f"a simulated rig: {refusal}")
    bits, added = np.transpose(results)
    figure = f"{np.sum(bits == 16)} in 16 bits, {np.sum(bits == 32)} in 32"
    row(f"{RIGS} simulated rigs: most % added", figure, added.max().round(2), at_most=BAR)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*map(Path, sys.argv[1:]))
