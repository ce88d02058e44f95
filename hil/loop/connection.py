"""The loop, from Python."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from os import PathLike, fspath
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qnnobs.hil.link.baud import DEFAULT
from qnnobs.hil.loop.command import Command
from qnnobs.hil.loop.interrupts import Interrupts
from qnnobs.hil.loop.loop import Loop
from qnnobs.hil.loop.session import open_loop
from qnnobs.runtime.common.arrays import Array, scalar
from qnnobs.runtime.common.errors import InputError, warn
from qnnobs.runtime.common.files import FilePath, check_outputs
from qnnobs.runtime.policy.policy import Policy


class _Signals(NamedTuple):
    time: float  # by the device's clock, in seconds since its first sample or reset
    u: Array  # u[k], which the device applies until the next sample
    y: Array  # y[k]
    x: Array  # x[k|k]
    x_next: Array  # x[k+1], the state when a command sent now takes effect


class Sample(_Signals):
    """One sample of a rig, with its estimates. The arrays are new each time.

    It unpacks to (time, u, y, x, x_next). `surprise` is `Observer.surprise`, or NaN without any.
    """

    surprise = float("nan")


class Connection:
    """The rig that `connect` gives. Iterate over it for its samples, from one thread."""

    def __init__(self, loop: Loop, interrupts: Interrupts) -> None:
        self._loop, self._interrupts, self._open = loop, interrupts, True

    def __iter__(self) -> Iterator[Sample]:
        """Leaving the `for` zeroes the command. A second one carries on from the next sample."""
        loop, interrupts = self._loop, self._interrupts
        assert loop.estimator
        try:
            while True:
                self._check_open()
                with interrupts.holding():
                    taken = loop.take(interrupts.caught)
                if taken:
                    signals = (taken.u, taken.y, loop.estimator.now, loop.estimate)
                    sample = Sample(taken.time, *map(np.array, signals))
                    sample.surprise = loop.estimator.surprise
                    yield sample
                elif loop.finished:  # and otherwise the program's own handler let a signal pass
                    return
        finally:
            if self._open:
                with interrupts.holding():
                    loop.pause()

    def drive(self, u: ArrayLike) -> None:
        """Apply u (m,), clipped to the limit, from the next sample until the next call.

        A device reset zeroes it, and so does falling 0.25 s, or five samples, behind the device.

        Raises InputError without a limit. For a wrong size, NaN or infinity, it zeroes the command
        and then raises InputError.
        """
        self._check_open()
        with self._interrupts.holding():
            try:
                self._loop.command.hold(u)
            except InputError:
                self._loop.zero()
                raise
            self._loop.answer()

    def summary(self) -> dict[str, Any]:
        """The counts so far, with the keys of `qnnobs hil --json`. It outlasts the block."""
        return self._loop.summary()

    def _check_open(self) -> None:
        if not self._open:
            raise InputError("the rig was stopped when its `with` block ended. Connect again")


@contextmanager
def connect(
    policy: Policy | FilePath,
    port: str | FilePath,
    *,
    protocol: str = "binary",
    baud: int = DEFAULT,
    samples: int | None = None,
    record: FilePath | None = None,
    drive: str | None = None,
    limit: float | None = None,
    bandwidth: float | None = None,
    feedback: ArrayLike | None = None,
    wait: float = 10.0,
) -> Iterator[Connection]:
    """Run a policy, or a policy file, against a device, a pyserial URL or sim://pendulum.

        with connect(policy, port, limit=5) as rig:
            for sample in rig:  # .time, .u, .y, .x = x[k|k], .x_next = x[k+1]
                rig.drive(-F @ (sample.x_next - target))

    The keywords are the options of `qnnobs hil`. As there, sim:// ends after 1,000 samples unless
    `samples` says otherwise, and nothing is driven without `limit`. The device is stopped, and
    the recording is whole, however the block ends.

    Raises InputError for a bad option or a device that does not fit the policy, and RunError if
    the device is lost or silent, or the recording cannot be written.
    """
    if not isinstance(policy, Policy | str | PathLike) or not isinstance(port, str | PathLike):
        raise InputError('connect takes a Policy or its file, and a port such as "sim://pendulum"')
    for name, count in (("baud", baud), ("samples", 1 if samples is None else samples)):
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"{name} must be a whole number above zero, not {count!r:.40}")
    check_outputs([record], [None if isinstance(policy, Policy) else policy])
    loaded = policy if isinstance(policy, Policy) else Policy.load(policy)
    opening = open_loop(
        loaded,
        fspath(port),
        Command(loaded.model, limit, drive, bandwidth, feedback),
        protocol=protocol,
        baud=baud,
        samples=samples,
        record=None if record is None else Path(record),
        wait=wait if wait == np.inf else scalar("wait", wait),
        current=True,
    )
    interrupts = Interrupts()
    with opening as loop, interrupts.installed(), interrupts.holding(), loop.running():
        rig = Connection(loop, interrupts)
        try:
            interrupts.let_through()
            yield rig
        finally:
            interrupts.held, rig._open = True, False
    if trouble := loop.trouble():
        warn(trouble)
