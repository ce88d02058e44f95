"""One small log, and ways to write and read it."""

import numpy as np

from qnnobs.trainer.logs.loading import load_all
from tests.support import pendulum

ROWS = np.random.default_rng(0).normal(size=(30, 2)).round(4)


def lines(row="{t},{u},{y}"):
    return [
        row.format(k=k, t=k / 10, ms=100 * k, grouped=f"{100 * k:,}", u=u, y=y)
        for k, (u, y) in enumerate(ROWS.tolist())
    ]


def csv(header="time,torque,gyro", row="{t},{u},{y}"):
    return "\n".join([header, *lines(row), ""])


def read(folder, data, time_unit=None, resample=False, **changes):
    (folder / "log").write_bytes(data if isinstance(data, bytes) else data.encode())
    model = pendulum().replace(**changes)
    return load_all(folder / "log", model, time_unit=time_unit, resample=resample)[0]
