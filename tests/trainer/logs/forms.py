"""One small log, and ways to write and read it."""

import io
import zipfile

import numpy as np

from qnnobs.trainer.logs.description import describe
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
    return load_all(
        folder / "log", model, time_unit=time_unit, resample=resample, references="optional"
    )[0]


def assert_is_the_log(log):
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), ROWS)
    np.testing.assert_allclose(np.diff(log.time), 0.1, atol=1e-6)


def facts(folder):
    """How `inspect` understands what `read` last wrote."""
    return describe(folder / "log")


def saved(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()
