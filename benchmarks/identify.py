"""Identifying a model: the time it takes, and what it recovers of simulated linear systems."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import qnnobs
from benchmarks import rigs
from benchmarks.measure import race, row

ROWS = 10_000


def seconds(seed, lengths=(ROWS, 10 * ROWS)):
    """From a CSV file to a model, with the last state as a reference."""
    rig = rigs.gaussian_rig(seed, max(lengths))[0]
    model, run = rig.model, rig.train
    values = np.c_[np.arange(len(run.y)) * model.dt, run.u, run.y, run.x[:, -1]]
    header = ",".join(["time", *model.inputs, *model.outputs, "truth"])
    names = {"inputs": model.inputs, "outputs": model.outputs, "references": {"last": "truth"}}
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{rows}.csv") for rows in lengths]
        for path, rows in zip(paths, lengths, strict=True):
            np.savetxt(path, values[:rows], "%.10g", ",", header=header, comments="")
        return race(*(partial(qnnobs.identify, path, **names) for path in paths), rounds=2)


def response(model):
    """From the inputs to the outputs, at 60 frequencies up to a third of the sample rate."""
    z = np.exp(1j * np.geomspace(0.01, 2, 60))[:, None, None]
    return model.C @ np.linalg.solve(z * np.eye(model.n) - model.A, model.B) + model.D


def recovery(seed):
    """With no reference: the order less the true one, and the response's error over its peak."""
    rig = rigs.gaussian_rig(seed)[0]
    found = qnnobs.identify(qnnobs.Log(rig.train.u, rig.train.y), dt=rig.model.dt)
    truth = response(rig.model)
    return found.n - rig.model.n, np.abs(response(found) - truth).max() / np.abs(truth).max()


def filtered(model, L, u, y):
    """x[k|k] (N, n), by the Kalman filter whose predictor has the gain L."""
    M, x, estimates = np.linalg.solve(model.A, L), np.zeros(model.n), []
    for v, reading in zip(u - model.u0, y - model.y0, strict=True):
        estimates.append(x + M @ (reading - model.C @ x - model.D @ v))
        x = model.A @ estimates[-1] + model.B @ v
    return model.x0 + estimates


def state_error(seed):
    """The last state's error on a new run, over that of the true system's Kalman filter."""
    rig, gain = rigs.gaussian_rig(seed)
    train, test, true = rig.train, rig.test, rig.model
    found = qnnobs.identify(qnnobs.Log(train.u, train.y, {"last": train.x[:, -1]}), dt=true.dt)
    errors = []
    for model, L, state in ((found, found.start, 0), (true, gain, -1)):
        estimates = filtered(model, L, test.u, test.y)[:, state]
        errors.append(rigs.rms((estimates - test.x[:, -1])[5 * rigs.SETTLE :]))
    return errors[0] / errors[1]


def main():
    short, long = np.transpose([seconds(seed) for seed in range(3)])
    row(
        "10,000 rows: seconds, the worst of 3 rigs", f"{short.min():.2f} s at best", short.max(), 10
    )
    row("ten times the rows: time", f"{long.max():.2f} s at worst", max(long / short), 12)
    extra, errors = np.transpose([recovery(seed) for seed in range(24)])
    counts = f"{sum(extra < 0)} lower, {sum(extra > 0)} higher"
    row("24 linear rigs: with the true order", counts, sum(extra == 0))
    row("frequency response: median error", f"{errors.max():.3f} at worst", np.median(errors))
    ratios = [state_error(seed) for seed in range(24)]
    worst = f"{max(ratios):.2f} at worst"
    row("a reference's error over the true Kalman filter's", worst, rigs.geometric_mean(ratios))
